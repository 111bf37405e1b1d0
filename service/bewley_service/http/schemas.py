"""The bodies of the API's replies."""

from typing import Any, Literal, Self

from pydantic import ConfigDict, Field

from bewley_worker.records import Failure, JobRecord, Record


class ProblemBody(Failure):
    """An error, as RFC 9457 describes it."""

    title: str
    status: int
    job: str | None = None
    """The id of the job that it is about."""


class Links(Record):
    """Paths on this server."""

    self: str
    result: str
    npz: str
    plot: str
    events: str
    cancel: str


class JobBody(JobRecord):
    """A spec on its way to a result."""

    links: Links

    @classmethod
    def of(cls, record: JobRecord, root: str) -> Self:
        path = f"{root}/v1/jobs/{record.id}"
        links = Links(
            self=path,
            result=f"{path}/result",
            npz=f"{path}/result.npz",
            plot=f"{path}/plot.png",
            events=f"{path}/events",
            cancel=f"{path}/cancel",
        )
        return cls(**dict(record), links=links)


class JobList(Record):
    jobs: list[JobBody]
    """Newest first."""
    next: str | None
    """The path of the next page, if there may be one."""


class Validation(Record):
    spec: dict[str, Any]
    """The spec as it was understood, with its defaults."""


class ModelEntry(Record):
    name: str
    description: str
    spec_schema: dict[str, Any] = Field(serialization_alias="schema")
    """The JSON Schema of its specs."""


class ModelList(Record):
    models: list[ModelEntry]


class ExampleEntry(Record):
    name: str
    description: str
    model: str
    task: str


class ExampleList(Record):
    examples: list[ExampleEntry]


class Health(Record):
    status: Literal["ok"] = "ok"
    version: str


class ResultWarning(Record):
    """A reason to distrust part of a result."""

    code: str
    message: str


def _group(description: str) -> Any:
    return Field(default_factory=dict, description=description)


class ResultBody(Record):
    """The answer to a spec. Which groups it has depends on the model, the task and `fields`.

    Arrays are nested lists, indexed in the order of `dims`. An undefined number is null.
    """

    model_config = ConfigDict(extra="allow", json_schema_serialization_defaults_required=False)

    format: int = Field(default_factory=int, description="The version of this layout.")
    version: str = Field(default_factory=str, description="The release of Bewley that solved it.")
    spec: dict[str, Any] = _group("The spec with every default filled in, enough to reproduce the result.")
    dims: list[str] = Field(default_factory=list, description="The axes of the arrays, in order.")
    grids: dict[str, list[float]] = _group("The nodes of each axis.")
    value: list[Any] = Field(default_factory=list, description="The value function.")
    policies: dict[str, list[Any]] = _group("The choices at each node, such as `consumption` and `saving`.")
    distribution: dict[str, Any] = _group("`mass`, each node's probability, and `density`.")
    prices: dict[str, float | None] = _group("Such as `r` and `w`.")
    aggregates: dict[str, float | None] = _group("Such as `assets`, `consumption` and `output`.")
    statistics: dict[str, Any] = _group("Such as `constrained_share` and `wealth_gini`.")
    grid_error: dict[str, Any] = _group("How far each scalar is from its continuum limit, by group.")
    extrapolated: dict[str, Any] = _group("The estimate of that limit, by group.")
    diagnostics: dict[str, Any] = _group("Residuals, iterations and seconds.")
    warnings: list[ResultWarning] = Field(default_factory=list)
