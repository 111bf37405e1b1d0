"""Limits on a caller's connection: how long its request's head may be, and no work once it has closed."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio
from fastapi import Request
from starlette.requests import ClientDisconnect
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

# The address and the headers. Proxies allow 8 to 64 KiB.
_HEAD_BYTES = 128 * 1024


@asynccontextmanager
async def while_caller_waits(request: Request) -> AsyncIterator[None]:
    """Cancels the block if the caller leaves. The request's body must have been read, if it is wanted."""

    async def watch() -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass
        scope.cancel()

    with anyio.CancelScope() as scope:
        watcher = asyncio.create_task(watch())
        try:
            yield
        finally:
            watcher.cancel()
    if scope.cancelled_caught:
        raise ClientDisconnect


class LimitedHeaderProtocol(HttpToolsProtocol):
    """Uvicorn's fast parser would hold a head or a trailer of any length, before any key is asked for."""

    _head_bytes = 0

    def data_received(self, data: bytes) -> None:
        self._head_bytes += len(data)
        super().data_received(data)
        if self._head_bytes > _HEAD_BYTES and not self.transport.is_closing():
            self.send_400_response(f"The address and the headers are longer than {_HEAD_BYTES:,} bytes.")

    def on_body(self, body: bytes) -> None:
        self._head_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._head_bytes = 0
        super().on_message_complete()
