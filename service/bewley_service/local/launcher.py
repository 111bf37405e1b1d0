"""`bewley serve`: the API in this process, with a worker and, unless there is a URL, a store beside it."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing, suppress
from functools import partial

import redis

from bewley_service.http.api import ApiServer, listen, url_of
from bewley_service.http.keys import Keys, lacks_key
from bewley_service.local.embedded import embedded_store
from bewley_service.local.folder import KEY_FILE, kept_key, results_folder
from bewley_service.local.processes import Restartable, child
from bewley_service.settings import Settings, variable
from bewley_worker.run import worker_name

# Someone is waiting at the terminal, and a job that is handed back runs again at the next start.
_DRAIN_SECONDS = 1.0
_SLOW_START_SECONDS = 8


def serve(settings: Settings) -> None:
    """Start the store and the worker, run the API until it is stopped, and then stop them in reverse order."""
    if signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:  # the terminal closes, and this is not nohup
        signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGTERM))
    with ExitStack() as stack:
        listener = stack.enter_context(listen(settings))
        needs_key = lacks_key(settings, listener.getsockname()[0])
        parts: list[Restartable] = []
        if (redis_url := settings.redis_url) is None:
            store, redis_url = stack.enter_context(
                embedded_store(settings.data_dir, settings.max_store_bytes)
            )
            parts.append(store)
        else:
            settings.require_redis_url(must_answer=True)
        key = kept_key(settings.data_dir) if needs_key else None
        is_default = settings.results_url is None
        if is_default:
            settings = settings.model_copy(update={"results_url": results_folder(settings.data_dir)})
        drain = settings.drain_seconds if "drain_seconds" in settings.model_fields_set else _DRAIN_SECONDS
        handed_down = {"redis_url": redis_url, "workers": settings.workers, "drain_seconds": drain}
        handed_down["results_url"] = settings.results_url
        environment = os.environ | {variable(name): str(value) for name, value in handed_down.items()}
        # -P: no module from the user's folder
        command = [sys.executable, "-P", "-m", "bewley_service", "worker"]
        if is_default:
            command.append("--advertise")
        start = partial(child, command, patience=drain + 4, env=environment, stdin=subprocess.DEVNULL)
        worker = stack.enter_context(closing(Restartable("worker", start)))
        keys, greeting = Keys(settings.api_keys, key), _greeting(settings, listener, key)
        _Supervisor(settings, redis_url, keys, greeting, [*parts, worker]).run([listener])


def _greeting(settings: Settings, listener: socket.socket, key: str | None) -> str:
    """For standard output alone: the log never has the key."""
    url = url_of(listener)
    lines = [f"Bewley is ready at {url} (Ctrl-C stops it)"]
    if key:
        host, port = listener.getsockname()[:2]
        local = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(host)
        urls = [f"http://{name}:{port}" for name in (local, socket.gethostname())] if local else [url]
        heading = f"Callers need the API key in {settings.data_dir / KEY_FILE}. This link to the page has it:"
        lines[:0] = [heading, *(f"    {each}/#key={key}" for each in urls)]
    return "\n".join(lines)


class _Supervisor(ApiServer):
    """The API server, which also says when the worker is warm and restarts the parts that die."""

    def __init__(
        self, settings: Settings, redis_url: str, keys: Keys, greeting: str, parts: list[Restartable]
    ) -> None:
        """The last of the `parts` is the worker."""
        super().__init__(settings, redis_url, keys)
        self._greeting = greeting
        self._parts = parts
        self._worker = parts[-1]
        self._is_ready = False
        self._explain_at = time.monotonic() + _SLOW_START_SECONDS

    async def on_tick(self, counter: int) -> bool:
        if not self._is_ready:
            with suppress(redis.RedisError):
                await self._announce()
        for part in self._parts:
            part.restart_if_dead()  # in this thread, whose end is what kills a child
        return await super().on_tick(counter)

    async def _announce(self) -> None:
        self._is_ready = worker_name(self._worker.process.pid) in (await self.jobs.census()).workers
        if self._is_ready:
            print(self._greeting, flush=True)
        elif time.monotonic() > self._explain_at:
            print("Compiling the solvers. Only the first start takes this long.", flush=True)
            self._explain_at = float("inf")
