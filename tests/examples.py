"""The examples that tests solve. The one that takes half a minute has a test of its own."""

from solvers.examples import example_names, load_example

QUICK_EXAMPLES = [name for name in example_names() if name != "kmv"]


def _kinds(name):
    spec = load_example(name)
    return {spec["model"], spec.get("task", {"type": "stationary"})["type"]}


# One for each model and each task, where the command line and the page solve them all.
EACH_KIND = sorted({*{kind: name for name in reversed(QUICK_EXAMPLES) for kind in _kinds(name)}.values()})
