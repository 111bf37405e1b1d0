"""Object storage. It takes only what every S3-compatible store has: plain GET, PUT and DELETE of one object."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any
from urllib.parse import SplitResult, parse_qsl, urlsplit

import obstore.store
from obstore.exceptions import AlreadyExistsError, BaseError, PermissionDeniedError

from bewley_client.addresses import is_this_machine
from bewley_worker.result_store import ResultStore

# For each scheme, the variables in which obstore looks for an endpoint.
_AZURE = ("AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT")
_ENDPOINTS = {"s3": ("AWS_ENDPOINT_URL", "AWS_ENDPOINT"), "gs": ("GOOGLE_BASE_URL",)}
_ENDPOINTS |= dict.fromkeys(("az", "abfs", "abfss"), _AZURE)
SCHEMES = tuple(_ENDPOINTS)


class BucketStore(ResultStore):
    def __init__(self, url: SplitResult) -> None:
        """The query of `url` has obstore's options. Raises ValueError with a text that quotes no value."""
        config = {name.lower().removeprefix("aws_"): value for name, value in parse_qsl(url.query)}
        config.pop("allow_http", None)  # the endpoint says so
        if url.scheme == "s3":
            config.setdefault("disable_bulk_delete", "true")
        options: dict[str, Any] = {
            "config": config or None,
            "client_options": _client_options(_endpoint(url.scheme, config)),
            # Those who call try again themselves, and say meanwhile what they wait for.
            "retry_config": {"max_retries": 1, "retry_timeout": timedelta(seconds=5)},
        }
        try:
            self._store = obstore.store.from_url(url._replace(query="").geturl(), **options)
        except (BaseError, TypeError, ValueError) as error:
            raise ValueError(f"cannot be used: {str(error).splitlines()[0].rstrip('.')}") from None

    def put(self, name: str, data: bytes) -> None:
        # In one request, since the parts of an abandoned upload would be kept, unseen.
        self._store.put(name, data, use_multipart=False)

    def add(self, name: str, data: bytes) -> None:
        # Stores without conditional puts refuse them with 501, 400 or 403. Any other fault shows again below.
        with suppress(BaseError, NotImplementedError):
            try:
                self._store.put(name, data, mode="create")
            except AlreadyExistsError:
                raise PermissionError(f"{name} is in the bucket, but this process may not read it") from None
            return
        self.put(name, data)

    def read(self, name: str, start: int, end: int) -> bytes:
        with _denied_as_missing(name):
            return bytes(self._store.get_range(name, start=start, end=end))

    def read_whole(self, name: str) -> bytes:
        with _denied_as_missing(name):
            return bytes(self._store.get(name).bytes())

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self._store.delete(name)


@contextmanager
def _denied_as_missing(name: str) -> Iterator[None]:
    """To a caller who may not list the bucket, S3 answers 403 for a key that is not there.

    A real denial looks the same, so whoever acts on a missing file first reads one that must exist.
    """
    try:
        yield
    except PermissionDeniedError as error:
        raise FileNotFoundError(f"the bucket answers 403 to a read of {name}") from error


def _endpoint(scheme: str, config: dict[str, str]) -> str:
    """The one that obstore will call, or nothing for the provider's own."""
    overriding = os.environ.get("AWS_ENDPOINT_URL_S3") if scheme == "s3" else None
    in_url = (
        value
        for name, value in config.items()
        if name.endswith(("endpoint", "endpoint_url", "base_url"))
        and not any(other in name for other in ("sts_", "metadata_", "msi_", "identity_", "fabric_"))
    )
    return next(filter(None, (overriding, *in_url, *map(os.environ.get, _ENDPOINTS[scheme]))), "")


def _client_options(endpoint: str) -> dict[str, Any]:
    parts = urlsplit(endpoint)
    options: dict[str, Any] = {"allow_http": parts.scheme == "http", "timeout": timedelta(minutes=10)}
    if is_this_machine(parts.hostname or ""):
        # obstore leaves HTTP_PROXY aside only for a proxy that it is given, so it gets one that serves no host.
        options |= {"proxy_url": endpoint, "proxy_excludes": "*,0.0.0.0/0,::/0"}
    return options
