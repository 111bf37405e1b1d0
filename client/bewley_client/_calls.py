"""Each call, written once and without I/O.

A call is a generator. It yields a request and is sent the response, or yields a number of seconds to sleep.
"""

import math
import os
import random
import time
import uuid
from collections.abc import Generator, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

import httpx

from bewley_client._jobs import Job, Plot, decode_job, encode_spec
from bewley_client.addresses import is_this_machine
from bewley_client.errors import BewleyError, NotFoundError, UnavailableError, WaitTimeoutError, error_from
from bewley_client.progress import Listener, Progress, listener_for
from bewley_client.results import SUFFIXES, Result, suffix_of
from bewley_client.results.saving import save_whole

T = TypeVar("T")
Steps = Generator[httpx.Request | float, Any, T]

# Well within the 30 or 60 s after which proxies give up.
_HOLD_SECONDS = 15.0
_HOLD_SECONDS_WITH_PROGRESS = 0.25
# Longer than the service is ever asked to hold a request. A solve itself has no limit.
_TIMEOUT = httpx.Timeout(_HOLD_SECONDS + 90, connect=10, pool=None)
_RETRIED_STATUSES = {429, 502, 503, 504}
_PAGE = 200
_RESULT_PATHS = {suffix: f"/plot{suffix}" for suffix in SUFFIXES}
_RESULT_PATHS |= {".npz": "/result.npz", ".json": "/result", ".csv": "/result.csv"}


class Calls:
    """What `Client` and `AsyncClient` share. Each makes its public methods of the generators here."""

    _HTTP: type[httpx.Client | httpx.AsyncClient]
    _TRANSPORT: type[httpx.HTTPTransport | httpx.AsyncHTTPTransport]

    def __init__(
        self, url: str = "http://127.0.0.1:8000", *, api_key: str | None = None, retries: int = 6
    ) -> None:
        """`retries` is how often a request is sent again while the service is away; 6 covers about 15 s."""
        if not url.startswith(("http://", "https://")):
            raise ValueError(f"the URL must start with http:// or https://, but is {url!r}.")
        self._url = url
        self._retries = retries
        headers = {"Authorization": f"Bearer {api_key.strip()}"} if api_key else {}
        # Given a transport, httpx takes no proxy from the environment, but still its certificates.
        transport: Any = self._TRANSPORT() if is_this_machine(httpx.URL(url).host) else None
        self._http: Any = self._HTTP(transport=transport, base_url=url, headers=headers, timeout=_TIMEOUT)

    def _solve(
        self,
        spec: Mapping[str, Any],
        *,
        fields: Iterable[str] | None = None,
        progress: Listener | bool | None = None,
        timeout: float | None = None,
    ) -> Steps[Result]:
        """Submit `spec`, wait, and return its result. Interrupting the call cancels the job."""
        job = yield from self._submit(spec)
        try:
            yield from self._wait(job, progress=progress, timeout=timeout)
        except (BewleyError, GeneratorExit):
            raise
        except BaseException:
            with suppress(httpx.HTTPError):
                yield self._http.build_request("POST", _path(job, "/cancel"), timeout=2)
            raise
        return (yield from self._result(job, fields=fields))

    def _submit(self, spec: Mapping[str, Any], *, idempotency_key: str | None = None) -> Steps[Job]:
        """Queue `spec`. There is always an idempotency key, so a retry never makes a second job."""
        headers = {"Content-Type": "application/json", "Idempotency-Key": idempotency_key or uuid.uuid4().hex}
        response = yield from self._request("POST", "/v1/jobs", content=encode_spec(spec), headers=headers)
        return decode_job(response.json())

    def _job(self, job: Job | str) -> Steps[Job]:
        """The job as it is now."""
        return decode_job((yield from self._request_for_job(job, "GET")).json())

    def _jobs(self, *, status: str | None = None, limit: int = 100) -> Steps[list[Job]]:
        """The caller's newest jobs, up to `limit`, or only those with this `status`."""
        found: list[Job] = []
        query: dict[str, Any] = {"limit": min(limit, _PAGE)} | ({"status": status} if status else {})
        while len(found) < limit:
            page = (yield from self._request("GET", "/v1/jobs", params=query)).json()
            found += map(decode_job, page["jobs"])
            if not page["next"]:
                break
            query["before"] = found[-1].id
        return found[:limit]

    def _wait(
        self, job: Job | str, *, progress: Listener | bool | None = None, timeout: float | None = None
    ) -> Steps[Job]:
        """The job once it has ended, well or not. `progress` is a function to call, or True for a bar."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        hold = _HOLD_SECONDS_WITH_PROGRESS if progress else _HOLD_SECONDS
        with listener_for(progress) as listener:
            while True:
                seconds = max(0.0, min(hold, deadline - time.monotonic()))
                response = yield from self._request_for_job(job, "GET", params={"wait": seconds})
                state = decode_job(response.json())
                if state.finished_at:
                    return state
                if listener:
                    listener(state.progress or Progress(state.status))
                if time.monotonic() >= deadline:
                    detail = f"job {state.id} is still {state.status} after {timeout:g} s, and goes on."
                    raise WaitTimeoutError("wait_timeout", detail, job_id=state.id)

    def _result(self, job: Job | str, *, fields: Iterable[str] | None = None) -> Steps[Result]:
        """The result of a job that has ended, or only its `fields`. Raises the job's error if it failed."""
        result = Result.from_npz((yield from self._fetch(job, ".npz", fields)))
        result.job_id = _id(job)
        return result

    def _plot(
        self, job: Job | Result | str, *, snapshot: int | None = None, panel: int | str | None = None
    ) -> Steps[Plot]:
        """The server's picture of the result, which a notebook shows; or of one of its snapshots or panels."""
        return Plot((yield from self._fetch(job, ".png", None, snapshot=snapshot, panel=panel)))

    def _download(
        self,
        job: Job | Result | str,
        path: str | os.PathLike[str],
        *,
        fields: Iterable[str] | None = None,
        snapshot: int | None = None,
        panel: int | str | None = None,
        table: str | None = None,
    ) -> Steps[Path]:
        """Save the result (.npz, .json), one of its tables (.csv) or its picture (.pdf, .png, .svg) as `path`."""
        file = Path(path)
        suffix = suffix_of(file)
        data = yield from self._fetch(job, suffix, fields, snapshot=snapshot, panel=panel, table=table)
        save_whole(file, [data])
        return file

    def _cancel(self, job: Job | str) -> Steps[Job]:
        """Stop the job. One that has already ended stays as it is."""
        return decode_job((yield from self._request_for_job(job, "POST", "/cancel")).json())

    def _delete(self, job: Job | Result | str) -> Steps[None]:
        """Stop the job, and have the service forget it and its result. One that is already gone is no error."""
        with suppress(NotFoundError):  # a retry may follow a deletion whose reply was lost
            yield from self._request_for_job(job, "DELETE")

    def _fetch(
        self, job: Job | Result | str, suffix: str, fields: Iterable[str] | None, **choices: object
    ) -> Steps[bytes]:
        query = {} if fields is None else {"fields": fields if isinstance(fields, str) else ",".join(fields)}
        query |= {name: str(choice) for name, choice in choices.items() if choice is not None}
        return (yield from self._request_for_job(job, "GET", _RESULT_PATHS[suffix], params=query)).content

    def _request_for_job(
        self, job: Job | Result | str, method: str, tail: str = "", **options: Any
    ) -> Steps[httpx.Response]:
        try:
            return (yield from self._request(method, _path(job, tail), **options))
        except BewleyError as error:
            error.job_id = _id(job)  # by which the caller can come back for the work
            raise

    def _request(self, method: str, path: str, **options: Any) -> Steps[httpx.Response]:
        """Send a request, and again after growing pauses while the service is away or full. Raises BewleyError."""
        request = self._http.build_request(method, path, **options)
        attempt = 0
        while True:
            pause = min(0.25 * 2**attempt, 10) * random.uniform(0.8, 1.2)
            try:
                response: httpx.Response = yield request
            except (httpx.TransportError, httpx.DecodingError) as error:
                if attempt >= self._retries:
                    detail = f"no answer from {self._url} ({error!r}). Is 'bewley serve' running there?"
                    raise UnavailableError("unavailable", detail) from error
            else:
                if response.is_success:
                    return response
                if response.status_code not in _RETRIED_STATUSES or attempt >= self._retries:
                    raise _refusal(response)
                asked = response.headers.get("Retry-After", "")
                pause = max(pause, min(int(asked), 60) if asked.isdecimal() else 0)
            yield pause
            attempt += 1


def _id(job: Job | Result | str) -> str:
    if not isinstance(job, Result):
        return job if isinstance(job, str) else job.id
    if job.job_id is None:
        raise ValueError(
            "this result did not come from a client, so it names no job. Give the job or its id."
        )
    return job.job_id


def _path(job: Job | Result | str, tail: str = "") -> str:
    return f"/v1/jobs/{quote(_id(job), safe='')}{tail}"


def _refusal(response: httpx.Response) -> BewleyError:
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        problem = response.json()
        return error_from(problem, problem.get("job"))
    code = "unavailable" if response.status_code in _RETRIED_STATUSES else "unexpected_reply"
    detail = f"{response.url} answered {response.status_code}, not in Bewley's form: {response.text[:200]!r}"
    return error_from({"code": code, "detail": detail}, None)
