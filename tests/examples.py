"""The specs that tests solve."""

from benchmarks.economies import SMALL
from bewley.example_specs import example_names, load_example

# These take seconds each, so they are solved just once, by 'make slow'.
SLOW_EXAMPLES = [
    "buera_shin",
    "golosov_lucas",
    "hank_housing",
    "khan_thomas",
    "optimal_progressivity",
    "shakeout",
    "sovereign_default",
]
# kmv takes half a minute, and has a test of its own.
QUICK_EXAMPLES = [name for name in example_names() if name not in ("kmv", *SLOW_EXAMPLES)]


def on_grid(points):
    return SMALL | {"grid": {"a": {"max": 25, "points": points}}}


def _kinds(name):
    spec = load_example(name)
    return {spec["model"], spec.get("task", {"type": "stationary"})["type"]}


# One example of each model and of each task. The tests of the command line and the page solve all the others.
EACH_KIND = sorted({*{kind: name for name in reversed(QUICK_EXAMPLES) for kind in _kinds(name)}.values()})
