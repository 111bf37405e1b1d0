"""What every spec has, whatever its model."""

from abc import abstractmethod
from typing import Annotated, Any, ClassVar

from pydantic import Field

from bewley.errors import Place
from bewley.specs.base import Name, Number, Part, fresh
from bewley.specs.options import Solver
from bewley.specs.repeats import MinimumDistance, Optimize, SingleTask, Sweep
from bewley.specs.tasks import Calibration, Stationary

TaskSpec = Annotated[SingleTask | Sweep | Optimize | MinimumDistance, Field(discriminator="type")]


class Request(Part):
    """An economy and a task."""

    follows_a_branch: ClassVar[bool] = False
    """Whether the equilibrium that a search finds can depend on where it starts."""

    model: str
    description: Annotated[str, Field(max_length=2000)] | None = None
    """What the economy is, in your own words. Its first line is the title of its pictures."""
    parameters: Annotated[dict[Name, Number], Field(max_length=1000)] = fresh({})
    """Named numbers for use in formulas."""
    calibration: Calibration | None = None
    """Met in the stationary equilibrium from which the task starts."""
    task: TaskSpec = Stationary()
    solver: Solver = Solver()

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)

    @property
    @abstractmethod
    def default_accuracy(self) -> float: ...

    @property
    def accuracy(self) -> float:
        return self.solver.accuracy or self.default_accuracy

    def place_of_unknown(self, path: str) -> Place:
        field = next(field for field, part in self.calibrations.items() if path in part.unknowns)
        return field, "unknowns", path

    @property
    def calibrations(self) -> dict[str, Calibration]:
        """The spec's own calibration, and the task if it is one, by their fields."""
        parts = {"task": self.task, "calibration": self.calibration}
        return {field: part for field, part in parts.items() if isinstance(part, Calibration)}
