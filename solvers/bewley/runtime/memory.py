"""Running out of memory, as a refusal."""

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from bewley.errors import SolveError

_NO_MEMORY = re.compile(
    r"(not enough|out of|cannot allocate|insufficient) memory|malloc fail|alloc\w* fail|bad_alloc|failed to map"
    r"|can't (start new thread|allocate)|^PanicException: PyObject pointer is null"
    r"|^SystemError: .*(returned NULL without|error return without|gstrf was called)",
    re.IGNORECASE,
)


def is_lack_of_memory(error: BaseException | None) -> bool:
    """Each library has its own way to say so, and may wrap another's."""
    while error is not None:
        if isinstance(error, MemoryError) or _NO_MEMORY.search(f"{type(error).__name__}: {error}"):
            return True
        error = error.__cause__ or error.__context__
    return False


@contextmanager
def within_memory() -> Iterator[None]:
    try:
        yield
    except (SolveError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a library in Rust panics when it has no memory
        if not is_lack_of_memory(error):
            raise
        # A notebook keeps the last error, and so would keep its arrays.
        traceback.clear_frames(error.__traceback__)
        message = "there is not enough memory for this. Try a smaller grid, or fewer dates or agents."
        raise SolveError("too_large", message) from None
