"""Keeps web pages of other origins from using the server through their visitors' browsers."""

import ipaddress
import re

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from bewley_service.http.problems import ProblemError
from bewley_service.settings import Settings

_AUTHORITY = re.compile(r"(?:\[(?P<address>[^\]]+)\]|(?P<name>[^:]+?)\.?)(?::\d*)?")


class OriginGuard:
    def __init__(self, app: ASGIApp, settings: Settings, *, has_keys: bool) -> None:
        self._app = app
        self._names = {_name(host) for host in ("localhost", settings.host, *settings.allowed_hosts)}
        # A page that rebinds its name to this address has no key, so keys are guard enough.
        self._takes_any_name = "*" in self._names or (has_keys and not settings.allowed_hosts)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._refusal(scope["method"], Headers(scope=scope)) if scope["type"] == "http" else None
        answer = ProblemError(403, "forbidden", refusal).response() if refusal else self._app
        await answer(scope, receive, send)

    def _refusal(self, method: str, headers: Headers) -> str | None:
        name = _name(headers.get("host", "localhost"))  # a browser always sends one
        if not (self._takes_any_name or name in self._names or _is_address(name)):
            return f"this server does not answer to the name {name[:100]!r}. Add it to BEWLEY_ALLOWED_HOSTS."
        follows_a_link = method == "GET" and headers.get("sec-fetch-dest") == "document"
        if _is_foreign(headers) and not follows_a_link:
            return "a web page from another origin may not use this server."
        return None


def _name(authority: str) -> str:
    found = _AUTHORITY.fullmatch(authority)
    return (found["address"] or found["name"] if found else authority).lower()


def _is_address(name: str) -> bool:
    """DNS rebinding needs a name."""
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


def _is_foreign(headers: Headers) -> bool:
    # The browser's own verdict comes first, as it holds behind a proxy that rewrites Host.
    if site := headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    origin = headers.get("origin")
    return origin is not None and origin.lower().partition("://")[2] != headers.get("host", "").lower()
