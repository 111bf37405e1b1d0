"""The two clients, which differ only in how they carry out a call's steps."""

import asyncio
import inspect
import time
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, Self, get_args

import httpx

from bewley_client._calls import Calls, Step, Steps, T

P = ParamSpec("P")


def _documented_as(call: Callable[..., Any], method: T) -> T:
    """Make `help` show the call's public name and what the method returns, not the generator's."""
    signature, name = inspect.signature(call), call.__name__.lstrip("_")
    signature = signature.replace(return_annotation=get_args(signature.return_annotation)[-1])
    for attribute, value in {
        "name": name,
        "qualname": name,
        "doc": call.__doc__,
        "signature": signature,
    }.items():
        setattr(method, f"__{attribute}__", value)
    return method


def _blocking(call: Callable[Concatenate[Calls, P], Steps[T]]) -> Callable[Concatenate[Calls, P], T]:
    """The method that carries out a call's steps in turn, and sends each reply or error back into it."""

    def method(client: Calls, /, *arguments: P.args, **options: P.kwargs) -> T:
        steps = call(client, *arguments, **options)
        try:
            step = next(steps)
            while True:
                try:
                    reply = client._perform(step)
                except BaseException as error:
                    step = steps.throw(error)
                else:
                    step = steps.send(reply)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]

    return _documented_as(call, method)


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
                    reply = await client._perform(step)
                except BaseException as error:
                    step = steps.throw(error)
                else:
                    step = steps.send(reply)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]

    return _documented_as(call, method)


class Client(Calls):
    """A connection to a Bewley service. Threads may share it."""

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

    def _connect(self, is_direct: bool, **options: Any) -> httpx.Client:
        return httpx.Client(transport=httpx.HTTPTransport() if is_direct else None, **options)

    def _perform(self, step: Step) -> Any:
        if isinstance(step, httpx.Request):
            return self._http.send(step)
        time.sleep(step)
        return None

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(Calls):
    """`Client` for asyncio."""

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

    def _connect(self, is_direct: bool, **options: Any) -> httpx.AsyncClient:
        return httpx.AsyncClient(transport=httpx.AsyncHTTPTransport() if is_direct else None, **options)

    def _perform(self, step: Step) -> Any:
        return self._http.send(step) if isinstance(step, httpx.Request) else asyncio.sleep(step)

    async def aclose(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()
