"""Settings, from command-line flags or BEWLEY_* environment variables."""

import logging
import os
import re
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    ByteSize,
    Field,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from bewley.runtime.cores import usable_cores
from bewley_client.text import suggest
from bewley_service.errors import CommandError
from bewley_service.http.proxies import PREFIX_PATTERN
from bewley_worker.connections import fault_of, options_of
from bewley_worker.limits import Limits
from bewley_worker.results import result_store_at

_DEFAULT_PORT = 8000
# Kubernetes sets these for each service whose name starts with "bewley".
_OF_KUBERNETES = re.compile(
    r".*_(SERVICE_(HOST|PORT)(_.*)?|PORT_\d+_(TCP|UDP|SCTP)(_.*)?)=.*|.*_PORT=\w+://.*"
)

log = logging.getLogger("bewley.settings")


def _bytes(size: Any) -> int:
    try:
        return int(TypeAdapter(ByteSize).validate_python(size))
    except ValidationError:
        raise ValueError("must be a size such as 4GiB, 500MB or 1048576") from None


Size = Annotated[int, BeforeValidator(_bytes)]


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="BEWLEY_", env_ignore_empty=True, frozen=True, use_attribute_docstrings=True
    )

    host: str = "127.0.0.1"
    """The address to listen on."""
    port: int = Field(default=_DEFAULT_PORT, ge=0, le=65535)
    """The port to listen on; 0 takes a free one."""
    workers: int = Field(default=min(usable_cores(), 8), ge=1)
    """How many jobs to solve at once, each in its own process."""
    quick_workers: int = Field(default=1, ge=0)
    """How many further processes are kept free of long jobs."""
    data_dir: Path = Path(".bewley")
    """The folder where the embedded server keeps jobs, and by default results."""
    redis_url: str | None = Field(default=None, repr=False)
    """The job store, as redis://[:password@]host:port/db or rediss://..."""
    results_url: str | None = Field(default=None, repr=False)
    """Where results are kept: a folder, or a URL such as s3://bucket/prefix."""
    root_path: str = ""
    """The path under which a proxy serves the API, such as /bewley."""
    api_keys: Annotated[tuple[str, ...], NoDecode] = Field(default=(), repr=False)
    """Comma-separated. With any, a request needs one as its bearer token."""
    open_access: bool = False
    """Listen beyond loopback without a key, so that whoever reaches the port sees every job."""
    allowed_hosts: Annotated[tuple[str, ...], NoDecode] = ()
    """Comma-separated. Further names by which callers may address the API."""
    keep_seconds: int = Field(default=86_400, ge=1, le=10**9)
    """How long a job and its result are kept after the job ends."""
    max_body_bytes: Size = Field(default=16 * 2**20, ge=1)
    """The largest spec that the API reads."""
    max_cost_seconds: float = Field(default=3600, gt=0, allow_inf_nan=False)
    """The API refuses a spec whose estimated time is above this."""
    max_queued: int = Field(default=10_000, ge=1)
    """How many jobs may wait in each queue."""
    max_job_seconds: float = Field(default=14_400, gt=0, allow_inf_nan=False)
    """How long a job may run."""
    max_job_bytes: Size = Field(default=8 * 2**30, ge=2**26, le=2**60)
    """How much memory a solving process may allocate beyond what it holds when idle."""
    max_result_bytes: Size = Field(default=500 * 2**20, ge=1, le=4 * 2**30)
    """The largest result, as npz."""
    max_store_bytes: Size = Field(default=4 * 2**30, ge=2**23, le=2**60)
    """How much memory the embedded server may use."""
    lease_seconds: float = Field(default=10, ge=2, allow_inf_nan=False)
    """How long a job's worker may be silent before the job is given to another."""
    drain_seconds: float = Field(default=25, ge=0, allow_inf_nan=False)
    """How long a worker that is told to stop lets its jobs run on."""

    @field_validator("api_keys", mode="before")
    @classmethod
    def _split_keys(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        keys = tuple(key.strip() for key in value.split(",") if key.strip())
        if not keys or not value.isascii():
            raise ValueError("must hold one or more keys, in ASCII and separated by commas")
        return keys

    @field_validator("allowed_hosts", mode="before")
    @classmethod
    def _split_hosts(cls, value: Any) -> Any:
        return tuple(value.lower().replace(",", " ").split()) if isinstance(value, str) else value

    @field_validator("port", mode="before")
    @classmethod
    def _own_port(cls, value: Any) -> Any:
        return _DEFAULT_PORT if _OF_KUBERNETES.fullmatch(f"_PORT={value}") else value

    @field_validator("root_path")
    @classmethod
    def _plain_path(cls, path: str) -> str:
        if not re.fullmatch(PREFIX_PATTERN, path, re.ASCII):
            raise ValueError("must be a path such as /bewley")
        return path

    @field_validator("redis_url", "results_url")
    @classmethod
    def _usable_url(cls, url: str | None, info: ValidationInfo) -> str | None:
        if url is not None:
            (options_of if info.field_name == "redis_url" else result_store_at)(url)
        return url

    @classmethod
    def load(cls, flags: dict[str, Any]) -> Self:
        try:
            settings = cls(**flags)
        except ValidationError as error:
            fault = error.errors()[0]
            name = str(fault["loc"][0])
            source = flag(name) if name in flags else variable(name)
            raise CommandError(f"{source}: {fault['msg'].removeprefix('Value error, ')}.") from None
        if "redis_url" in flags and "password" in options_of(flags["redis_url"]):
            raise CommandError(
                "--redis-url: other users can read a command's arguments. "
                "Give a URL with a password as BEWLEY_REDIS_URL."
            )
        for name in unknown_variables():
            nearest = suggest(name[7:], (each.upper() for each in cls.model_fields))
            log.warning("%s is no setting, and is ignored. %s", name, nearest.replace(" '", " 'BEWLEY_"))
        return settings

    @property
    def worker_limits(self) -> Limits:
        return Limits(**{each.name: getattr(self, each.name) for each in fields(Limits)})

    def require_redis_url(self, *, must_answer: bool = False) -> str:
        if self.redis_url is None:
            raise CommandError(
                "give --redis-url or BEWLEY_REDIS_URL, or use 'bewley serve', which needs neither."
            )
        if fault := fault_of(self.redis_url, must_answer=must_answer):
            raise CommandError(f"cannot use the Redis server: {fault}")
        return self.redis_url


def unknown_variables() -> list[str]:
    known = set(map(variable, Settings.model_fields))
    return [
        name
        for name, value in os.environ.items()
        if name.upper().startswith("BEWLEY_")
        and value
        and name.upper() not in known
        and not _OF_KUBERNETES.fullmatch(f"{name}={value}")
    ]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def variable(name: str) -> str:
    return f"BEWLEY_{name.upper()}"
