"""From a posted body to a spec that this server takes, without stalling other requests.

Parsing holds the interpreter's lock, so a long body is read by a process of its own: this module, run as a
program. That also bounds its time and memory.
"""

import asyncio
import os
import pickle
import sys
from contextlib import suppress

from anyio import to_thread

from service.reading import read_spec
from solvers import SolveError
from solvers.specs import Spec

_LONG_BYTES = 128 * 1024
_READERS = 2
_READER_SECONDS = 30
_READER_BYTES = 2**30
# Each BLAS thread's buffer counts as memory, and Rust hangs if it has none left for a backtrace.
_READER_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "RUST_BACKTRACE": "0"}


class Admission:
    def __init__(self, max_cost_seconds: float) -> None:
        self._max_cost_seconds = max_cost_seconds
        self._readers = asyncio.Semaphore(_READERS)

    async def admit(self, body: bytes) -> Spec:
        if len(body) <= _LONG_BYTES:
            return await to_thread.run_sync(_affordable_spec, body, self._max_cost_seconds)
        async with self._readers:
            outcome = await self._read_apart(body)
        if isinstance(outcome, SolveError):
            raise outcome
        return outcome

    async def _read_apart(self, body: bytes) -> Spec | SolveError:
        reader = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", __name__, str(self._max_cost_seconds)),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=os.environ | _READER_ENVIRONMENT,
            start_new_session=True,  # out of reach of Ctrl-C
        )
        try:
            pickled, _ = await asyncio.wait_for(reader.communicate(body), _READER_SECONDS)
        except TimeoutError:
            return _too_large(f"takes more than {_READER_SECONDS} s to check.")
        finally:
            with suppress(ProcessLookupError):
                reader.kill()
        status = await reader.wait()
        if status < 0:  # compiled code aborts where Python would raise MemoryError
            return _out_of_memory()
        if status:
            raise RuntimeError("the reader of a long spec has failed")
        outcome: Spec | SolveError = await to_thread.run_sync(pickle.loads, pickled)
        return outcome


def _affordable_spec(body: bytes, max_cost_seconds: float) -> Spec:
    spec = read_spec(body)
    if (cost := spec.cost_seconds) > max_cost_seconds:
        raise _too_large(
            f"would take roughly {cost:,.3g} s to solve, and this server's limit is {max_cost_seconds:,g} s. "
            "Use fewer nodes, dates or values, or solve it with 'bewley solve'."
        )
    return spec


def _too_large(message: str) -> SolveError:
    return SolveError("too_large", f"spec: {message}", [{"pointer": "", "message": message}])


def _out_of_memory() -> SolveError:
    return _too_large(f"takes more than {_READER_BYTES // 2**20:,} MiB of memory to check.")


def _main() -> None:
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with suppress(ValueError):  # there is a lower limit already
            resource.setrlimit(resource.RLIMIT_DATA, (_READER_BYTES, _READER_BYTES))
    outcome: Spec | SolveError
    try:
        outcome = _affordable_spec(sys.stdin.buffer.read(), float(sys.argv[1]))
    except SolveError as error:
        outcome = error
    except BaseException as error:
        # Pydantic's core panics when an allocation fails, and its exception cannot be imported.
        if not isinstance(error, MemoryError) and type(error).__name__ != "PanicException":
            raise
        outcome = _out_of_memory()
    pickle.dump(outcome, sys.stdout.buffer)


if __name__ == "__main__":
    _main()
