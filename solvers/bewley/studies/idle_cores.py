"""The runner of `bewley.solve`: it solves trials in this process, and in spare processes on cores that are idle.

A spare is a new interpreter that reads the spec, runs the task as far as its study, and then solves the trials that
it is sent. It never imports the caller's `__main__`, as `multiprocessing` would. This process does not wait for one
to start, and solves whatever one fails to, so spares change nothing but the time.
"""

import json
import os
import subprocess
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from bewley.numerics.threads import thread_count
from bewley.runtime.cores import idle_cores
from bewley.runtime.progress import Monitor
from bewley.specs import Request
from bewley.studies.study import Outcome, Study, Trial, encode, run_rounds, solve_trials
from bewley.version import __version__
from bewley_client.results.tree import Tree

# A process takes about a second to start, so a study that ends sooner starts none.
_START_SECONDS = 1.0
# Handing a trial over takes up to two of Python's switches between threads, of 5 ms each. Shorter work is kept.
_LEAST_SECONDS = 0.03
# Each spare holds its own copy of the library, of about 250 MB.
_MOST_SPARES = 15
_LOOK_SECONDS = 0.05


@dataclass
class _SharedRound:
    trials: Sequence[Trial] = ()
    waiting: deque[int] = field(default_factory=deque)
    solved: dict[int, Tree] = field(default_factory=dict)
    """By a trial's index, what a spare sent back: its `outcome` and `iterations`."""
    shared_from: float = 0.0
    """The time from which spares may take its trials."""


class IdleCores:
    """The `Runner` for one solve of the `spec`. Each spare process has a thread here, which feeds it trials."""

    def __init__(self, spec: Request) -> None:
        self._spec, self._round, self._pace = spec, _SharedRound(), 0.0
        self._changed, self._has_ended = threading.Condition(), False
        self._processes: list[subprocess.Popen[bytes]] = []
        self._starting = 0

    def __call__(self, study: Study, monitor: Monitor) -> Tree:
        # In a program that embeds Python, the executable is that program.
        is_python = Path(sys.executable or "").name.lower().startswith("python")
        if is_python and thread_count() > 1:
            threading.Thread(target=self._recruit, daemon=True).start()
        try:
            run_rounds(study, monitor, self._solve)
        finally:
            with self._changed:
                self._has_ended = True
                self._changed.notify_all()
            for process in self._processes:
                process.kill()
                process.wait()
        return study.result()

    def _solve(self, study: Study, trials: Sequence[Trial], monitor: Monitor) -> list[Outcome]:
        delay = 0.0 if self._pace > _LEAST_SECONDS else _LEAST_SECONDS
        own, round_ = dict[int, Outcome](), _SharedRound(trials, deque(range(len(trials))))
        round_.shared_from = time.perf_counter() + delay
        while (done := len(own.keys() | round_.solved.keys())) < len(trials):
            with self._changed:
                self._round = round_
                index = round_.waiting.popleft() if round_.waiting else None
                self._changed.notify_all()
                if index is None and len(own.keys() | round_.solved.keys()) == done:
                    self._changed.wait(_LOOK_SECONDS)
            with monitor.part(done / len(trials), (done + 1) / len(trials)):
                monitor.keep_alive()
                if index is not None and index not in own and index not in round_.solved:
                    start = time.perf_counter()
                    (own[index],) = solve_trials(study, [trials[index]], monitor)
                    self._pace = time.perf_counter() - start
        others = {index: round_.solved[index] for index in range(len(trials)) if index not in own}
        for stage, count in sum((Counter(x["iterations"]) for x in others.values()), Counter[str]()).items():
            monitor.iterations[stage] += count
        return [own[index] if index in own else others[index]["outcome"] for index in range(len(trials))]

    def _on_offer(self) -> int:
        return len(self._round.waiting) if time.perf_counter() >= self._round.shared_from else 0

    def _recruit(self) -> None:
        """Start spares while trials wait and cores are idle."""
        most = min(thread_count() - 1, _MOST_SPARES)
        with self._changed, suppress(OSError, RuntimeError):  # no more processes, or threads, can be had
            self._changed.wait_for(lambda: self._has_ended, _START_SECONDS)
            while not self._has_ended and len(self._processes) < most:
                if self._on_offer() > self._starting and idle_cores():
                    self._processes.append(process := _started())
                    self._starting += 1
                    threading.Thread(target=self._feed, args=(process,), daemon=True).start()
                self._changed.wait_for(lambda: self._has_ended, _LOOK_SECONDS)

    def _feed(self, process: "subprocess.Popen[bytes]") -> None:
        with suppress(OSError, ValueError), process:  # it has died, or has been killed
            _exchange(process, {"version": __version__, "spec": self._spec.to_dict()})
            with self._changed:
                self._starting -= 1
            # A spare's first trial loads its kernels. If trials are short, the main process need not wait for that.
            is_first = True
            while taken := self._take(is_left_too=is_first and 0 < self._pace < _START_SECONDS):
                (round_, index), is_first = taken, False
                try:
                    round_.solved[index] = _exchange(process, round_.trials[index])
                finally:
                    with self._changed:
                        if index not in round_.solved:
                            round_.waiting.append(index)
                        elif index in round_.waiting:
                            round_.waiting.remove(index)
                        self._changed.notify_all()

    def _take(self, *, is_left_too: bool) -> tuple[_SharedRound, int] | None:
        with self._changed:
            while not (self._has_ended or self._on_offer()):
                self._changed.wait(_LEAST_SECONDS)
            if self._has_ended:
                return None
            waiting = self._round.waiting
            return self._round, waiting[-1] if is_left_too else waiting.popleft()


def _started() -> "subprocess.Popen[bytes]":
    """In a session of its own, so that Ctrl-C reaches only this process, which then ends it."""
    paths = os.pathsep.join(str(Path(path).resolve()) for path in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "bewley.spare"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": paths, "NUMBA_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        start_new_session=True,
    )


def _exchange(process: "subprocess.Popen[bytes]", message: Tree) -> Tree:
    assert process.stdin and process.stdout
    process.stdin.write(encode(message) + b"\n")
    process.stdin.flush()
    reply: Tree = json.loads(process.stdout.readline())
    return reply
