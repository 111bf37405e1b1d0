"""The API on a socket: `bewley api`, and the middle of `bewley serve`."""

import socket

import uvicorn

from bewley_service.errors import CommandError
from bewley_service.http.app import create_app
from bewley_service.http.callers import LimitedHeaderProtocol
from bewley_service.http.keys import Keys, lacks_key
from bewley_service.settings import Settings
from bewley_worker.jobs import Jobs


class ApiServer(uvicorn.Server):
    def __init__(self, settings: Settings, redis_url: str, keys: Keys) -> None:
        self.jobs = Jobs(
            redis_url,
            settings.results_url,
            keep_seconds=settings.keep_seconds,
            max_queued=settings.max_queued,
        )
        app = create_app(settings, self.jobs, keys)
        config = uvicorn.Config(
            app, http=LimitedHeaderProtocol, log_config=None, access_log=False, timeout_graceful_shutdown=5
        )
        super().__init__(config)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self.jobs.release_waiters()
        await super().shutdown(sockets)


def listen(settings: Settings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        listener = socket.create_server((settings.host, settings.port), family=family)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (")[0]
        raise CommandError(f"cannot listen on {settings.host}, port {settings.port}: {cause}.") from None
    # Connections inherit this. Without it the last packet of a reply can wait 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def run_api(settings: Settings) -> None:
    with listen(settings) as listener:
        if lacks_key(settings, listener.getsockname()[0]):
            raise CommandError(
                f"on {settings.host} with no key, whoever reaches the port could read every job. Set BEWLEY_API_KEYS, "
                "as to the output of 'openssl rand -hex 24', or choose an open server with --open-access."
            )
        server = ApiServer(settings, settings.require_redis_url(), Keys(settings.api_keys))
        print(f"The Bewley API is listening at {url_of(listener)}", flush=True)
        server.run([listener])
