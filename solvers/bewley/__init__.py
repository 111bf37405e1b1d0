"""Continuous-time heterogeneous-agent economies: `bewley.solve("hank").save("hank.pdf")`."""

from bewley.api import Result, example, examples, read_result, read_spec, solve
from bewley.errors import SolveError
from bewley.models.validation import parse_spec
from bewley.runtime.progress import Progress
from bewley.version import __version__

__all__ = [
    "Progress",
    "Result",
    "SolveError",
    "__version__",
    "example",
    "examples",
    "parse_spec",
    "read_result",
    "read_spec",
    "solve",
]
