"""What goes to the service and what comes back."""

import io
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Self

import numpy as np

from bewley_client._errors import BewleyError, InvalidSpecError, error_from
from bewley_client._html import summary
from bewley_client._tables import dataset, frame

_RESULT_FORMAT = 1


def encode_spec(spec: Mapping[str, Any]) -> bytes:
    """NaN is sent as it is, so that the service can name its field."""
    try:
        return json.dumps(spec, default=_plain).encode()
    except (TypeError, ValueError) as error:
        raise InvalidSpecError("invalid_spec", f"the spec cannot be written as JSON: {error}") from None


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, np.floating):
        return float(value)
    if isinstance(value, range | np.generic) or hasattr(value, "__array__"):
        array = np.asanyarray(value)
        if array.dtype.kind in "biufUO":
            return array.tolist()
    raise TypeError(f"it holds a value of type {type(value).__name__}.")


@dataclass(frozen=True)
class Progress:
    """The stage of a solve, the share of the work that is done, and the stage's latest residual."""

    stage: str
    fraction: float | None = None
    iteration: int | None = None
    residual: float | None = None


@dataclass(frozen=True, kw_only=True)
class Job:
    """A job as it was when the service last answered."""

    id: str
    status: str
    model: str
    task: str
    attempts: int
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    expires_at: datetime | None
    progress: Progress | None
    headline: dict[str, Any] | None
    error: BewleyError | None


def decode_job(body: dict[str, Any]) -> Job:
    """Fields that a later service adds are passed over."""
    fields = _known(Job, body)
    fields |= {
        name: datetime.fromisoformat(text) for name, text in fields.items() if name.endswith("_at") and text
    }
    fields["progress"] = body["progress"] and Progress(**_known(Progress, body["progress"]))
    fields["error"] = body["error"] and error_from(body["error"], body["id"])
    return Job(**fields)


def _known(kind: type, body: dict[str, Any]) -> dict[str, Any]:
    return {name: body[name] for name in kind.__annotations__}


@dataclass(frozen=True)
class Plot:
    """A result's picture. A notebook shows it."""

    png: bytes = field(repr=False)

    def _repr_png_(self) -> bytes:
        return self.png


class Result(Mapping[str, Any]):
    """Groups of numbers and NumPy arrays. `result["prices.r"]` and `result["prices"]["r"]` are the same."""

    def __init__(self, groups: dict[str, Any]) -> None:
        self._groups = groups
        self.job_id: str | None = None

    @classmethod
    def from_npz(cls, data: bytes) -> Self:
        """Read the bytes of a downloaded result."""
        groups: dict[str, Any] = {}
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            if (found := int(archive["format"])) > _RESULT_FORMAT:
                raise BewleyError("newer_format", f"the result has format {found}. Upgrade bewley-client.")
            for path, array in archive.items():
                *parents, name = path.split(".")
                group = groups
                for parent in parents:
                    group = group.setdefault(parent, {})
                leaf = array if array.ndim else array.item()
                group[name] = json.loads(leaf) if isinstance(leaf, str) else leaf
        return cls(groups)

    def __getitem__(self, path: str) -> Any:
        found: Any = self._groups
        for name in path.split("."):
            known = found if isinstance(found, dict) else {}
            if name not in known:
                raise KeyError(
                    f"the result has no field '{path}'. Known here: {', '.join(known) or 'nothing'}."
                )
            found = known[name]
        return found

    def __iter__(self) -> Iterator[str]:
        return iter(self._groups)

    def __len__(self) -> int:
        return len(self._groups)

    # By identity: a mapping's own comparison fails on arrays.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __repr__(self) -> str:
        warnings = "".join(f"; warning: {warning['code']}" for warning in self.get("warnings", ()))
        return f"<Result with {', '.join(self)}{warnings}>"

    def _repr_html_(self) -> str:
        return summary(self)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of every number and array, by dotted path, with the grids and dates as coordinates."""
        return dataset(self)

    def to_pandas(self, group: str | None = None) -> Any:
        """A `pandas.DataFrame` of one group, such as `paths`, or of `states`: the arrays over the grid.

        By default that is the task's own series, or else `states`. An economy's agent has its own, as `agents.hh`
        and `agents.hh.paths`.
        """
        return frame(self, group)
