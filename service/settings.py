"""Settings, from command-line flags or BEWLEY_* environment variables."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, ValidationError, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict
from redis.connection import parse_url

from service.errors import CommandError
from worker.limits import Limits


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="BEWLEY_", env_ignore_empty=True, frozen=True, use_attribute_docstrings=True
    )

    host: str = "127.0.0.1"
    """The address to listen on."""
    port: int = Field(default=8000, ge=0, le=65535)
    """The port to listen on; 0 takes a free one."""
    workers: int = Field(default=min(os.cpu_count() or 1, 8), ge=1)
    """How many jobs to solve at once, each in its own process."""
    quick_workers: int = Field(default=1, ge=0)
    """How many further processes are kept free of long jobs."""
    data_dir: Path = Path(".bewley")
    """The folder where the embedded server keeps jobs and results."""
    redis_url: str | None = Field(default=None, repr=False)
    """The job store, as redis://[:password@]host:port/db or rediss://..."""
    api_keys: Annotated[tuple[str, ...], NoDecode] = Field(default=(), repr=False)
    """Comma-separated. With any, a request needs one as its bearer token."""
    allowed_hosts: Annotated[tuple[str, ...], NoDecode] = ()
    """Comma-separated. Further names by which callers may address the API."""
    keep_seconds: int = Field(default=86_400, ge=1, le=10**9)
    """How long a job and its result are kept after the job ends."""
    max_body_bytes: int = Field(default=16 * 2**20, ge=1)
    """The largest spec that the API reads."""
    max_cost_seconds: float = Field(default=3600, gt=0, allow_inf_nan=False)
    """The API refuses a spec whose estimated time is above this."""
    max_queued: int = Field(default=10_000, ge=1)
    """How many jobs may wait in each queue."""
    max_job_seconds: float = Field(default=14_400, gt=0, allow_inf_nan=False)
    """How long a job may run."""
    max_job_bytes: int = Field(default=8 * 2**30, ge=2**26, le=2**60)
    """How much memory a solving process may allocate beyond what it holds when idle."""
    # Redis drops the connection at a value of 512 MiB, which would look like an outage.
    max_result_bytes: int = Field(default=500 * 2**20, ge=1, le=500 * 2**20)
    """The largest result, as npz."""
    max_store_bytes: int = Field(default=4 * 2**30, ge=2**23, le=2**60)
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

    @field_validator("redis_url")
    @classmethod
    def _readable_url(cls, url: str | None) -> str | None:
        if url is not None:
            if not url.startswith(("redis://", "rediss://")):
                raise ValueError("must start with redis:// or rediss://")
            try:
                parse_url(url)  # type: ignore[no-untyped-call]
            except ValueError:  # whose text may quote a password
                raise ValueError("is not a valid URL; percent-encode any punctuation in a password") from None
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
        if "redis_url" in flags and "password" in parse_url(flags["redis_url"]):  # type: ignore[no-untyped-call]
            raise CommandError(
                "--redis-url: other users can read a command's arguments. "
                "Give a URL with a password as BEWLEY_REDIS_URL."
            )
        return settings

    @property
    def worker_limits(self) -> Limits:
        return Limits(**{each.name: getattr(self, each.name) for each in fields(Limits)})

    def require_redis_url(self) -> str:
        if self.redis_url is None:
            raise CommandError(
                "give --redis-url or BEWLEY_REDIS_URL, or use 'bewley serve', which needs neither."
            )
        return self.redis_url


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def variable(name: str) -> str:
    return f"BEWLEY_{name.upper()}"
