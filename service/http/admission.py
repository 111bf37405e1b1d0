"""From a posted body to a spec that this server takes, without stalling other requests.

Parsing holds the interpreter's lock, so a long body is read by a process of its own: this module, run as a
program. That also bounds its time and memory.
"""

import asyncio
import os
import sys
from contextlib import suppress
from typing import cast

from anyio import to_thread
from pydantic import TypeAdapter

from service.reading import read_spec
from solvers import SolveError
from solvers.errors import ErrorCode
from worker.records import Failure, Submission

_LONG_BYTES = 128 * 1024
_READERS = 2
_READER_SECONDS = 30
_READER_BYTES = 2**30
# Each BLAS thread's buffer counts as memory, and Rust hangs if it has none left for a backtrace.
_READER_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "RUST_BACKTRACE": "0"}
_OUTCOME = TypeAdapter[Submission | Failure](Submission | Failure)


class Admission:
    def __init__(self, max_cost_seconds: float) -> None:
        self._max_cost_seconds = max_cost_seconds
        self._readers = asyncio.Semaphore(_READERS)

    async def admit(self, body: bytes) -> Submission:
        if len(body) <= _LONG_BYTES:
            return await to_thread.run_sync(_affordable, body, self._max_cost_seconds)
        async with self._readers:
            outcome = await self._read_apart(body)
        if isinstance(outcome, Failure):
            raise SolveError(cast(ErrorCode, outcome.code), outcome.detail, map(dict, outcome.errors))
        return outcome

    async def _read_apart(self, body: bytes) -> Submission | Failure:
        reader = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", __name__, str(self._max_cost_seconds)),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=os.environ | _READER_ENVIRONMENT,
            start_new_session=True,  # out of reach of Ctrl-C
        )
        try:
            reply, _ = await asyncio.wait_for(reader.communicate(body), _READER_SECONDS)
        except TimeoutError:
            raise _too_large(f"takes more than {_READER_SECONDS} s to check.") from None
        finally:
            with suppress(ProcessLookupError):
                reader.kill()
        status = await reader.wait()
        if status < 0:  # compiled code aborts where Python would raise MemoryError
            raise _out_of_memory()
        if status:
            raise RuntimeError("the reader of a long spec has failed")
        return _OUTCOME.validate_json(reply)


def _affordable(body: bytes, max_cost_seconds: float) -> Submission:
    spec = read_spec(body)
    if (cost := spec.cost_seconds) > max_cost_seconds:
        raise _too_large(
            f"would take roughly {cost:,.3g} s to solve, and this server's limit is {max_cost_seconds:,g} s. "
            "Use fewer nodes, dates or values, or solve it with 'bewley solve'."
        )
    return Submission.of(spec)


def _too_large(message: str) -> SolveError:
    return SolveError.at((), message, "too_large")


def _out_of_memory() -> SolveError:
    return _too_large(f"takes more than {_READER_BYTES // 2**20:,} MiB of memory to check.")


def _main() -> None:
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with suppress(ValueError):  # there is a lower limit already
            resource.setrlimit(resource.RLIMIT_DATA, (_READER_BYTES, _READER_BYTES))
    outcome: Submission | Failure
    try:
        outcome = _affordable(sys.stdin.buffer.read(), float(sys.argv[1]))
    except SolveError as error:
        outcome = Failure.of(error)
    except BaseException as error:
        # Pydantic's core panics when an allocation fails, and its exception cannot be imported.
        if not isinstance(error, MemoryError) and type(error).__name__ != "PanicException":
            raise
        outcome = Failure.of(_out_of_memory())
    sys.stdout.buffer.write(_OUTCOME.dump_json(outcome))


if __name__ == "__main__":
    _main()
