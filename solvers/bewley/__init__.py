"""Continuous-time heterogeneous-agent economies: `bewley.solve("hank").save("hank.pdf")`.

A solve goes from `api.py` through `running.py` to `tasks.py`. There `models/` compiles the spec to a system, which
`engine/` solves. The agents are in `blocks/`, and the numerical methods in `numerics/`.
"""

from bewley.api import example, examples, read_spec, solve
from bewley.errors import SolveError
from bewley.models.validation import parse_spec
from bewley.version import __version__
from bewley_client.progress import Progress
from bewley_client.results import Result, read_result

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
