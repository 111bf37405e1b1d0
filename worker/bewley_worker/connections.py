"""Connections to Redis: what its URL may hold, and what the server must allow."""

import logging
import re
import secrets
from contextlib import suppress
from typing import Any

import redis
import redis.asyncio
from redis.asyncio.retry import Retry as AsyncRetry
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.exceptions import AuthenticationError, ReadOnlyError
from redis.retry import Retry

from bewley_client.text import suggest
from bewley_worker.records import PREFIX, SCRIPT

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
# The check itself runs these two.
_LOADING = {"SCRIPT|LOAD", "EVALSHA"}
# What reads results and names a store, and what Kombu uses.
_OUTSIDE_THE_SCRIPT = {"BRPOP", "EXEC", "GETRANGE", "HKEYS", "MULTI", "PING", "SMEMBERS", "STRLEN"}
COMMANDS = {*re.findall(r"redis\.call\('([A-Z]+)'", SCRIPT), *_LOADING, *_OUTSIDE_THE_SCRIPT}
# Returns the commands that the user may not run. ARGV has a key, and then the commands. Recent servers want a number
# of arguments that the command takes. The most comes first, since Redis 7.0 crashes if it is asked with too few.
_FORBIDDEN = """
local key, found = ARGV[1], {}
for index = 2, redis.acl_check_cmd and #ARGV or 0 do
  for count = 3, 0, -1 do
    local is_known, is_allowed = pcall(redis.acl_check_cmd, ARGV[index], unpack({key, key, key}, 1, count))
    if is_known then
      if not is_allowed then table.insert(found, ARGV[index]) end
      break
    end
  end
end
return found
"""
# As jobs.lua does, it uses keys that it has not declared.
_UNDECLARED = f"return redis.call('ZCARD', '{PREFIX}leases') + redis.call('ZCARD', '{PREFIX}workers')"
# A server may allow INFO, but not to scripts.
_MEMORY = "return redis.call('INFO', 'memory')"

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
            fault = _fault_in_rights(server) or _fault_in_scripts(server)
            if not fault:
                _warn_of_lacks(server)
            return fault
        except (redis.ConnectionError, redis.TimeoutError) as error:
            if must_answer or isinstance(error, AuthenticationError):
                return str(error)
            log.warning("Redis does not answer yet: %s", error)
            return None
        except redis.RedisError as error:
            return str(error)


def _run(server: redis.Redis, script: str, *arguments: str) -> Any:
    """By the two commands that jobs.lua needs too."""
    return server.evalsha(str(server.script_load(script)), 0, *arguments)


def _fault_in_rights(server: redis.Redis) -> str | None:
    # Only a pattern for all of our keys can match one that is new.
    if forbidden := _run(server, _FORBIDDEN, f"{PREFIX}{secrets.token_hex(4)}", *sorted(COMMANDS - _LOADING)):
        return f"its user may not run {b', '.join(forbidden).decode()} on the keys {PREFIX}*."
    return None


def _fault_in_scripts(server: redis.Redis) -> str | None:
    with suppress(redis.ResponseError):
        # Unlike INFO, this is open to every user.
        facts = server.execute_command("HELLO")  # type: ignore[no-untyped-call]
        if b"cluster" in (facts.values() if isinstance(facts, dict) else facts):
            return "it is a cluster, and Bewley needs a single primary."
    try:
        _run(server, _UNDECLARED)
    except redis.ResponseError as error:
        return (
            "it does not let a script use keys that it has not declared. "
            f"Bewley needs a single primary of Redis or Valkey. It answered: {error}"
        )
    return None


def _warn_of_lacks(server: redis.Redis) -> None:
    try:
        server.publish(f"{PREFIX}changes", "")
    except redis.ResponseError:
        log.warning("Redis's user lacks the channel, so waits are slower. Give it &%s* +@pubsub.", PREFIX)
    try:
        _run(server, _MEMORY)
        facts = server.info()
    except redis.ResponseError:
        log.warning(
            "Redis forbids INFO, so the memory guard is off: new jobs are accepted until it is full, and accepted "
            "ones may then find no room. Give its user +info, or watch its memory yourself."
        )
        return
    if facts.get("role") == "slave":
        log.warning("Redis is a replica. Nothing runs until its address leads to a primary.")
    if not facts.get("maxmemory"):
        log.warning("Redis has no maxmemory, so the memory guard is off, and jobs may fill its machine.")
    elif facts.get("maxmemory_policy") != "noeviction":
        log.warning("Redis may drop jobs when it is full. Set its maxmemory-policy to noeviction.")
