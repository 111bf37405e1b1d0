"""Connections to Redis: what its URL may hold, and what the server must allow."""

import logging
import re
from typing import Any

import redis
import redis.asyncio
from redis.asyncio.retry import Retry as AsyncRetry
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.exceptions import AuthenticationError, ReadOnlyError
from redis.retry import Retry

from solvers.errors import suggest
from worker.records import PREFIX, SCRIPT

_ADDRESS = ("host", "port", "db", "username", "password")
_TLS = ("ssl_ca_certs", "ssl_ca_path", "ssl_cert_reqs", "ssl_certfile", "ssl_check_hostname", "ssl_keyfile")
_TUNING = (
    "client_name",
    "health_check_interval",
    "socket_connect_timeout",
    "socket_keepalive",
    "socket_timeout",
)
# A URL that other programs share may have these, which Bewley decides for itself.
_OVERRIDDEN = (
    "connection_class",
    "decode_responses",
    "encoding",
    "max_connections",
    "protocol",
    "retry_on_timeout",
)
# After a failover the old primary refuses writes. A new connection finds whoever has the address now.
_RECONNECT_ON = (redis.ConnectionError, redis.TimeoutError, ReadOnlyError)
_COMMANDS = {*re.findall(r"redis\.call\('([A-Z]+)'", SCRIPT), "BRPOP", "GETRANGE", "STRLEN"} - {"TIME"}
_FORBIDDEN = """
local key, found = ARGV[1], {}
for index = 2, redis.acl_check_cmd and #ARGV or 0 do
  for count = 1, 3 do  -- whichever number of arguments the command takes
    local is_known, is_allowed = pcall(redis.acl_check_cmd, ARGV[index], unpack({key, key, key}, 1, count))
    if is_known then
      if not is_allowed then table.insert(found, ARGV[index]) end
      break
    end
  end
end
return found
"""

log = logging.getLogger("bewley.redis")


def options_of(url: str) -> dict[str, Any]:
    """Raises ValueError with a text that quotes no password."""
    if not url.startswith(("redis://", "rediss://")):
        raise ValueError("must start with redis:// or rediss://")
    try:
        given: dict[str, Any] = parse_url(url)  # type: ignore[no-untyped-call]
    except ValueError:
        raise ValueError("is not a valid URL. Percent-encode any punctuation in a password") from None
    known = (*_ADDRESS, *_TUNING, *_TLS * is_encrypted(url))
    for name in given.keys() - {*known, *_OVERRIDDEN}:
        hint = "It needs rediss://" if name in _TLS else suggest(name, known).rstrip(".")
        raise ValueError(f"has the unknown option '{name[:40]}'. {hint}")
    return {"host": "localhost", "port": 6379, "db": 0} | {
        name: given[name] for name in known if name in given
    }


def is_encrypted(url: str) -> bool:
    return url.startswith("rediss:")


def connect(url: str) -> redis.Redis:
    return redis.Redis(**options_of(url), ssl=is_encrypted(url), retry=Retry(NoBackoff(), 1, _RECONNECT_ON))


def connect_async(url: str) -> redis.asyncio.Redis:
    kind = redis.asyncio.SSLConnection if is_encrypted(url) else redis.asyncio.Connection
    pool = redis.asyncio.BlockingConnectionPool(
        connection_class=kind, retry=AsyncRetry(NoBackoff(), 1, _RECONNECT_ON), **options_of(url)
    )
    return redis.asyncio.Redis.from_pool(pool)


def fault_of(url: str, *, must_answer: bool) -> str | None:
    """Why the server cannot be used. What only costs speed or safety, or may pass, is logged."""
    with connect(url) as server:
        try:
            if forbidden := server.eval(_FORBIDDEN, 0, f"{PREFIX}job:", *sorted(_COMMANDS)):
                return f"its user may not run {b', '.join(forbidden).decode()} on the keys {PREFIX}*."
        except (redis.ConnectionError, redis.TimeoutError) as error:
            if must_answer or isinstance(error, AuthenticationError):
                return str(error)
            log.warning("Redis does not answer yet: %s", error)
            return None
        except redis.RedisError as error:
            return str(error)
        try:
            server.publish(f"{PREFIX}changes", "")
        except redis.RedisError:
            log.warning("Redis's user lacks the channel, so waits are slower. Give it &%s* +@pubsub.", PREFIX)
        try:
            facts = server.info()
        except redis.RedisError:
            return None
    if facts.get("cluster_enabled"):
        return "it is a cluster, and Bewley needs a single primary."
    if facts.get("role") == "slave":
        log.warning("Redis is a replica. Nothing runs until its address leads to a primary.")
    if facts.get("maxmemory") and facts.get("maxmemory_policy") != "noeviction":
        log.warning("Redis may drop jobs when it is full. Set its maxmemory-policy to noeviction.")
    return None
