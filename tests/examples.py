"""The examples that every way in solves. Those that take half a minute have one test each of their own."""

from solvers.examples import example_names

QUICK_EXAMPLES = [name for name in example_names() if name != "kmv"]
