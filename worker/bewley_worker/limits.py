"""What a worker allows its jobs."""

import re
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Limits:
    """Each is the setting of the same name."""

    workers: int
    quick_workers: int
    lease_seconds: float
    drain_seconds: float
    max_job_seconds: float
    max_job_bytes: int
    max_result_bytes: int


def cap_memory(more_bytes: int) -> None:
    """Let this process allocate only so much beyond what it has. Only Linux counts mapped memory."""
    status = Path("/proc/self/status")
    if held := status.exists() and re.search(r"VmData:\s*(\d+) kB", status.read_text()):
        import resource  # not on Windows, where a server's --help loads this module

        cap = int(held[1]) * 1024 + more_bytes
        present, hard = resource.getrlimit(resource.RLIMIT_DATA)
        if present == resource.RLIM_INFINITY or cap < present:
            resource.setrlimit(resource.RLIMIT_DATA, (cap, hard))
