"""Run every benchmark, or the named ones: `python -m benchmarks [stationary accuracy ...]`."""

import importlib
import sys

NAMES = (
    "stationary",
    "transition",
    "nonconvex",
    "two_asset",
    "control",
    "accuracy",
    "peers",
    "service",
    "load",
    "faults",
)

for name in sys.argv[1:] or NAMES:
    importlib.import_module(f"benchmarks.{name}").main()
