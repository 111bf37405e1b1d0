"""The job record as Python sees it. jobs.lua writes it."""

import hashlib
from datetime import datetime
from importlib.resources import files
from typing import Any, Literal, Self

import orjson
from pydantic import BaseModel, ConfigDict, Field
from pydantic.json_schema import SkipJsonSchema

from bewley import SolveError
from bewley.models.cost import cost_seconds
from bewley.specs import Request

SCRIPT = files(__package__).joinpath("jobs.lua").read_text()
PREFIX = "bewley:"
FORMAT = 2

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]


class NewerFormatError(Exception):
    """A later release wrote the record."""


class Record(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True, json_schema_serialization_defaults_required=True)


class Fault(Record):
    """One faulty field of a spec."""

    pointer: str
    """A JSON pointer (RFC 6901) into the spec; empty for the spec as a whole."""
    message: str


class Failure(Record):
    """Why there is no result."""

    code: str
    """The kind of failure, for programs. Later releases may add codes."""
    detail: str
    """The cause, for people."""
    errors: list[Fault] = []

    @classmethod
    def of(cls, error: SolveError) -> Self:
        return cls.model_validate(error, from_attributes=True)


class Submission(Record):
    """A checked spec, as the store takes it."""

    spec: str
    """JSON, with the defaults, and in the caller's order, which a solver may follow."""
    fingerprint: str
    """The same for specs that differ only in that order."""
    model: str
    task: str
    time_limit: float | None
    cost_seconds: float

    @classmethod
    def of(cls, spec: Request) -> Self:
        fields = spec.to_dict()
        return cls(
            spec=orjson.dumps(fields).decode(),
            fingerprint=hashlib.sha256(orjson.dumps(fields, option=orjson.OPT_SORT_KEYS)).hexdigest(),
            model=spec.model,
            task=spec.task.type,
            time_limit=spec.solver.time_limit,
            cost_seconds=cost_seconds(spec),
        )


class JobProgress(Record):
    stage: str
    fraction: float | None = None
    """The share of the work that is done, from 0 to 1."""
    iteration: int | None = None
    residual: float | None = None


class JobRecord(Record):
    id: str
    status: Status
    model: str
    task: str
    attempts: int
    """How often a worker has started it."""
    created_at: datetime
    started_at: datetime | None = None
    finished_at: datetime | None = None
    expires_at: datetime | None = None
    """When the job and its result are forgotten. It is set when the job ends."""
    progress: JobProgress | None = None
    """While it runs, from a tenth of a second on."""
    headline: dict[str, Any] | None = None
    """The result's main scalars, nested by group, and its `warnings`."""
    error: Failure | None = None
    file: SkipJsonSchema[str | None] = Field(default=None, exclude=True)
    """Where its result lies, which is no caller's concern."""

    @property
    def has_ended(self) -> bool:
        return self.finished_at is not None

    @classmethod
    def decode(cls, stored: bytes) -> Self:
        fields = orjson.loads(stored)
        if int(fields["format"]) > FORMAT:
            raise NewerFormatError(
                f"the job has format {fields['format']}; this release reads up to {FORMAT}."
            )
        nested = {
            name: orjson.loads(fields[name]) for name in fields.keys() & {"progress", "headline", "error"}
        }
        return cls.model_validate(fields | nested)
