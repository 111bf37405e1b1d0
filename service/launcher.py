"""`bewley serve`: the API in this process, with a worker and, unless there is a URL, a store beside it."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import redis

from service.api import ApiServer, listen, url_of
from service.embedded import embedded_store
from service.errors import CommandError
from service.processes import Process, child
from service.settings import Settings, variable
from worker.run import worker_name

# Someone is waiting at the terminal, and a job that is handed back runs again at the next start.
_DRAIN_SECONDS = 1.0
_SLOW_START_SECONDS = 8


def serve(settings: Settings) -> None:
    if signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:  # the terminal closes, and this is not nohup
        signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGTERM))
    with ExitStack() as stack:
        listener = stack.enter_context(listen(settings))
        parts: dict[str, Process] = {}
        if (redis_url := settings.redis_url) is None:
            parts["embedded server"], redis_url = stack.enter_context(embedded_store(settings.data_dir))
        else:
            _check_store(redis_url)
        drain = settings.drain_seconds if "drain_seconds" in settings.model_fields_set else _DRAIN_SECONDS
        handed_down = {"redis_url": redis_url, "workers": settings.workers, "drain_seconds": drain}
        environment = os.environ | {variable(name): str(value) for name, value in handed_down.items()}
        command = [sys.executable, "-P", "-m", "service", "worker"]  # -P: not the user's own service.py
        worker = child(command, patience=drain + 4, env=environment, stdin=subprocess.DEVNULL)
        parts["worker"] = stack.enter_context(worker)
        _Supervisor(settings, redis_url, listener, parts).supervise()


def _check_store(url: str) -> None:
    try:
        with redis.Redis.from_url(url) as connection:
            connection.ping()
    except redis.RedisError as error:
        raise CommandError(f"cannot use the Redis server: {error}") from None


class _Supervisor(ApiServer):
    """The API server, which also says when the worker is warm and stops when a part dies."""

    def __init__(
        self, settings: Settings, redis_url: str, listener: socket.socket, parts: dict[str, Process]
    ) -> None:
        super().__init__(settings, redis_url)
        self._listener = listener
        self._parts = parts
        self._dead: list[str] = []
        self._is_ready = False
        self._explain_at = time.monotonic() + _SLOW_START_SECONDS

    def supervise(self) -> None:
        self.run([self._listener])
        if self._dead:
            raise CommandError(f"the {self._dead[0]} has died. Accepted jobs go on at the next start.")

    async def on_tick(self, counter: int) -> bool:
        if not self._is_ready:
            with suppress(redis.RedisError):
                await self._announce()
        self._dead = [name for name, process in self._parts.items() if process.poll() is not None]
        return await super().on_tick(counter) or bool(self._dead)

    async def _announce(self) -> None:
        self._is_ready = worker_name(self._parts["worker"].pid) in (await self.jobs.census()).workers
        if self._is_ready:
            print(f"Bewley is ready at {url_of(self._listener)} (Ctrl-C stops it)", flush=True)
        elif time.monotonic() > self._explain_at:
            print("Compiling the solvers. Only the first start takes this long.", flush=True)
            self._explain_at = float("inf")
