"""What proxies and their probes expect: a path prefix, and HEAD wherever there is GET."""

import re

import anyio
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

PREFIX_PATTERN = r"(/[\w~-][\w.~-]*)*/?"
# Every link in a reply repeats the prefix, and a list of jobs has over a thousand.
_LONGEST_PREFIX = 256


class BehindProxy:
    def __init__(self, app: ASGIApp, root_path: str) -> None:
        self._app, self._root = app, root_path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        root = self._root or Headers(scope=scope).get("x-forwarded-prefix", "")
        is_plain = len(root) <= _LONGEST_PREFIX and re.fullmatch(PREFIX_PATTERN, root, re.ASCII)
        if is_plain and (root := root.rstrip("/")):
            # Some proxies take the prefix off the path, and some leave it on.
            is_kept = f"{scope['path']}/".startswith(f"{root}/")
            scope = {**scope, "root_path": root, "path": scope["path"] if is_kept else root + scope["path"]}
        if scope["method"] != "HEAD":
            return await self._app(scope, receive, send)

        with anyio.CancelScope() as answer:

            async def send_head(message: Message) -> None:
                if message["type"] == "http.response.start":
                    await send(message)
                    await send({"type": "http.response.body"})
                    answer.cancel()  # the body may be huge, or never end

            await self._app({**scope, "method": "GET"}, receive, send_head)
        return None
