"""The two clients, which differ only in how they carry out a call's steps."""

import asyncio
import inspect
import time
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, Self, get_args

import httpx

from bewley_client._calls import Calls, Steps, T

P = ParamSpec("P")


def _document(method: Any, call: Callable[..., Any]) -> None:
    """Make `help` show the call's public name and what the method returns, not the generator's."""
    signature = inspect.signature(call)
    method.__signature__ = signature.replace(return_annotation=get_args(signature.return_annotation)[-1])
    method.__name__ = method.__qualname__ = call.__name__.lstrip("_")
    method.__doc__ = call.__doc__


def _perform(client: Calls, step: httpx.Request | float, sleep: Callable[[float], Any]) -> Any:
    """Send a request, or sleep for that many seconds."""
    return client._http.send(step) if isinstance(step, httpx.Request) else sleep(step)


def _blocking(call: Callable[Concatenate[Calls, P], Steps[T]]) -> Callable[Concatenate[Calls, P], T]:
    """The method that carries out a call's steps in turn, and sends each reply or error back into it."""

    def method(client: Calls, /, *arguments: P.args, **options: P.kwargs) -> T:
        steps = call(client, *arguments, **options)
        try:
            step = next(steps)
            while True:
                try:
                    reply = _perform(client, step, time.sleep)
                except BaseException as error:
                    step = steps.throw(error)
                else:
                    step = steps.send(reply)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]

    _document(method, call)
    return method


def _awaitable(
    call: Callable[Concatenate[Calls, P], Steps[T]],
) -> Callable[Concatenate[Calls, P], Coroutine[Any, Any, T]]:
    """As `_blocking`, for asyncio."""

    async def method(client: Calls, /, *arguments: P.args, **options: P.kwargs) -> T:
        steps = call(client, *arguments, **options)
        try:
            step = next(steps)
            while True:
                try:
                    reply = await _perform(client, step, asyncio.sleep)
                except BaseException as error:
                    step = steps.throw(error)
                else:
                    step = steps.send(reply)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]

    _document(method, call)
    return method


class Client(Calls):
    """A connection to a Bewley service. Threads may share it."""

    _HTTP, _TRANSPORT = httpx.Client, httpx.HTTPTransport

    solve = _blocking(Calls._solve)
    submit = _blocking(Calls._submit)
    job = _blocking(Calls._job)
    jobs = _blocking(Calls._jobs)
    wait = _blocking(Calls._wait)
    result = _blocking(Calls._result)
    plot = _blocking(Calls._plot)
    download = _blocking(Calls._download)
    cancel = _blocking(Calls._cancel)
    delete = _blocking(Calls._delete)

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(Calls):
    """`Client` for asyncio."""

    _HTTP, _TRANSPORT = httpx.AsyncClient, httpx.AsyncHTTPTransport

    solve = _awaitable(Calls._solve)
    submit = _awaitable(Calls._submit)
    job = _awaitable(Calls._job)
    jobs = _awaitable(Calls._jobs)
    wait = _awaitable(Calls._wait)
    result = _awaitable(Calls._result)
    plot = _awaitable(Calls._plot)
    download = _awaitable(Calls._download)
    cancel = _awaitable(Calls._cancel)
    delete = _awaitable(Calls._delete)

    async def aclose(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()
