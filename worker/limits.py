"""What a worker allows its jobs."""

import re
import resource
from dataclasses import dataclass
from pathlib import Path

_NO_MEMORY = re.compile(
    r"(not enough|out of|cannot allocate|insufficient) memory|malloc fail|alloc\w* fail|bad_alloc|failed to map"
    r"|can't (start new thread|allocate)|^PanicException: PyObject pointer is null"
    r"|^SystemError: .*(returned NULL without|error return without|gstrf was called)",
    re.IGNORECASE,
)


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
        cap = int(held[1]) * 1024 + more_bytes
        present, hard = resource.getrlimit(resource.RLIMIT_DATA)
        if present == resource.RLIM_INFINITY or cap < present:
            resource.setrlimit(resource.RLIMIT_DATA, (cap, hard))


def is_lack_of_memory(error: BaseException | None) -> bool:
    """Each library has its own way to say so, and may wrap another's."""
    while error is not None:
        if isinstance(error, MemoryError) or _NO_MEMORY.search(f"{type(error).__name__}: {error}"):
            return True
        error = error.__cause__ or error.__context__
    return False
