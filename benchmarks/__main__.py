"""Run the benchmarks, or the named ones: `python -m benchmarks [stationary ...]`."""

import importlib
import sys

NAMES = (
    "automatic",
    "cores",
    "kernels",
    "jumps",
    "stationary",
    "transition",
    "mixes",
    "nonconvex",
    "two_asset",
    "control",
    "accuracy",
    "honesty",
    "verdicts",
    "aiyagari_1994",
    "peers",
    "hank",
    "estimation",
    "posterior",
    "searches",
    "service",
    "load",
    "faults",
)

if __name__ == "__main__":
    for name in sys.argv[1:] or NAMES:
        importlib.import_module(f"benchmarks.{name}").main()
