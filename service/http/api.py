"""The API on a socket: `bewley api`, and the middle of `bewley serve`."""

import ipaddress
import logging
import re
import socket

import uvicorn

from service.errors import CommandError
from service.http.app import create_app
from service.settings import Settings, unknown_variables
from worker.jobs import Jobs

_MEANT_AS_KEYS = re.compile("KEY|KYE|TOKEN|SECRET|PASS|AUTH|API_?K", re.IGNORECASE)

log = logging.getLogger("bewley.api")


class ApiServer(uvicorn.Server):
    def __init__(self, settings: Settings, redis_url: str) -> None:
        self.jobs = Jobs(
            redis_url,
            settings.results_url,
            keep_seconds=settings.keep_seconds,
            max_queued=settings.max_queued,
        )
        app = create_app(settings, self.jobs)
        super().__init__(uvicorn.Config(app, log_config=None, access_log=False, timeout_graceful_shutdown=5))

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
    warn_if_open(settings, listener.getsockname()[0])
    return listener


def warn_if_open(settings: Settings, address: str) -> None:
    if not settings.api_keys and not ipaddress.ip_address(address).is_loopback:
        if slips := [name for name in unknown_variables() if _MEANT_AS_KEYS.search(name)]:
            raise CommandError(
                f"{slips[0]} is no setting, so the server would be open to the network. Did you mean BEWLEY_API_KEYS?"
            )
        log.warning(
            "OPEN TO THE NETWORK: listening on %s with no API key. Whoever reaches the port can run jobs, and "
            "read or delete everyone's. Set BEWLEY_API_KEYS, or listen on 127.0.0.1.",
            address,
        )


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def run_api(settings: Settings) -> None:
    server = ApiServer(settings, settings.require_redis_url())
    with listen(settings) as listener:
        print(f"The Bewley API is listening at {url_of(listener)}", flush=True)
        server.run([listener])
