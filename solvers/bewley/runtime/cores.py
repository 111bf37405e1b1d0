"""How many processors this process may use."""

import math
import os
from contextlib import suppress
from pathlib import Path


def usable_cores(groups: Path = Path("/sys/fs/cgroup")) -> int:
    """The cores that it may run on, or a container's limit if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        # With no limit, the quota is "max" or -1.
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((groups / name).read_text() for name in files).split())
            cores = min(cores, math.ceil(quota / period)) if quota > 0 else cores
    return cores


def idle_cores() -> int:
    """How many of the machine's cores have nothing to run. Linux says so of this instant, others of the last minute."""
    cores = os.cpu_count() or 1
    with suppress(OSError, ValueError, IndexError):
        # The thread that asks is among those that run.
        return max(cores + 1 - int(Path("/proc/loadavg").read_text().split()[3].partition("/")[0]), 0)
    return max(cores - round(os.getloadavg()[0]), 0) if hasattr(os, "getloadavg") else cores - 1
