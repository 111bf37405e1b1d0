"""Run the benchmarks, or the named ones: `python -m benchmarks [stationary ...]`. `honesty` runs only by name."""

import importlib
import sys

NAMES = (
    "automatic",
    "stationary",
    "transition",
    "mixes",
    "nonconvex",
    "two_asset",
    "control",
    "accuracy",
    "aiyagari_1994",
    "peers",
    "hank",
    "estimation",
    "service",
    "load",
    "faults",
)

for name in sys.argv[1:] or NAMES:
    importlib.import_module(f"benchmarks.{name}").main()
