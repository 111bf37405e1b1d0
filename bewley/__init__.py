"""Continuous-time heterogeneous-agent economies: `bewley.solve("hank").save("hank.pdf")`."""

import bewley._beside  # noqa: F401
from service.local.results import Result, example, examples, read_result, read_spec, solve
from solvers import Progress, SolveError, __version__

__all__ = [
    "Progress",
    "Result",
    "SolveError",
    "__version__",
    "example",
    "examples",
    "read_result",
    "read_spec",
    "solve",
]
