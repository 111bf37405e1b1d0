"""`bewley serve`: the API in this process, with a worker and, unless there is a URL, a store beside it."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

import redis

from service.errors import CommandError
from service.http.api import ApiServer, listen, url_of
from service.local.embedded import embedded_store
from service.local.processes import Part, child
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
        parts: list[Part] = []
        if (redis_url := settings.redis_url) is None:
            store, redis_url = stack.enter_context(
                embedded_store(settings.data_dir, settings.max_store_bytes)
            )
            parts.append(store)
        else:
            settings.require_redis_url(must_answer=True)
        if is_default := settings.results_url is None:
            settings = settings.model_copy(update={"results_url": _results_folder(settings.data_dir)})
        drain = settings.drain_seconds if "drain_seconds" in settings.model_fields_set else _DRAIN_SECONDS
        handed_down = {"redis_url": redis_url, "workers": settings.workers, "drain_seconds": drain}
        handed_down["results_url"] = settings.results_url
        environment = os.environ | {variable(name): str(value) for name, value in handed_down.items()}
        # -P: not the user's own service.py
        command = [sys.executable, "-P", "-m", "service", "worker", *["--advertise"] * is_default]
        start = partial(child, command, patience=drain + 4, env=environment, stdin=subprocess.DEVNULL)
        worker = stack.enter_context(closing(Part("worker", start)))
        _Supervisor(settings, redis_url, listener, worker, [*parts, worker]).run([listener])


def _results_folder(data_dir: Path) -> str:
    try:
        data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        (data_dir / "results").mkdir(exist_ok=True)
    except OSError as error:
        raise CommandError(f"cannot keep data in {data_dir}: {error.strerror}.") from None
    return str((data_dir / "results").absolute())


class _Supervisor(ApiServer):
    """The API server, which also says when the worker is warm and restarts the parts that die."""

    def __init__(
        self, settings: Settings, redis_url: str, listener: socket.socket, worker: Part, parts: list[Part]
    ) -> None:
        super().__init__(settings, redis_url)
        self._listener = listener
        self._parts = parts
        self._worker = worker
        self._is_ready = False
        self._explain_at = time.monotonic() + _SLOW_START_SECONDS

    async def on_tick(self, counter: int) -> bool:
        if not self._is_ready:
            with suppress(redis.RedisError):
                await self._announce()
        for part in self._parts:
            part.revive()  # in this thread, whose end is what kills a child
        return await super().on_tick(counter)

    async def _announce(self) -> None:
        self._is_ready = worker_name(self._worker.process.pid) in (await self.jobs.census()).workers
        if self._is_ready:
            print(f"Bewley is ready at {url_of(self._listener)} (Ctrl-C stops it)", flush=True)
        elif time.monotonic() > self._explain_at:
            print("Compiling the solvers. Only the first start takes this long.", flush=True)
            self._explain_at = float("inf")
