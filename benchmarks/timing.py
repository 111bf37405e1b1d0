"""Clocks and tables for the benchmarks."""

import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import bewley
from bewley.numerics.processes.discrete_time import embed


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The median time of `work`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def solve_seconds(spec: dict, repeats: int = 9) -> float:
    """The median time of a solve with warm kernels, from validation to result. Nothing is remembered between solves."""
    bewley.solve(spec)
    return seconds(lambda: (embed.cache_clear(), bewley.solve(spec)), repeats)


def paired(
    first: Callable[[], object], second: Callable[[], object], repeats: int
) -> tuple[float, float, float]:
    """The median time of each, and the median of the second's over the first's. Taking turns evens out the load."""
    first(), second()
    pairs = [(seconds(first, 1), seconds(second, 1)) for _ in range(repeats)]
    return *map(statistics.median, zip(*pairs, strict=True)), statistics.median(b / a for a, b in pairs)


def peak_megabytes() -> float:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux, getrusage also counts the peak of the process that started this one.
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def alone(spec: dict) -> tuple[float, float]:
    """The seconds of a solve, and the peak megabytes of a new process that does nothing else."""
    program = (
        "import benchmarks.timing, bewley.warmup; bewley.warmup.warm_up();"
        f"print(bewley.solve({spec!r})['diagnostics.seconds'], benchmarks.timing.peak_megabytes())"
    )
    taken, peak = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    return float(taken), float(peak)


def table(title: str, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    names = list(header)
    print(f"\n{title}\n\n| {' | '.join(names)} |\n|{'---|' * len(names)}")
    for row in rows:
        print(
            f"| {' | '.join(f'{cell:.3g}' if isinstance(cell, float) else str(cell) for cell in row)} |",
            flush=True,
        )


def race(label: str, baseline: float, product: float) -> tuple[str, str, str, str]:
    return label, f"{1e3 * baseline:,.0f}", f"{1e3 * product:,.1f}", f"{baseline / product:.1f}x"


RACE = ("problem", "baseline, ms", "Bewley, ms", "ratio")
