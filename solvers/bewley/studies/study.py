"""A study: a task that solves trials in rounds, in this process or on many workers, with the same result.

A task builds a `Study` and calls `run_study`. `bewley.solve` has the trials solved here and on idle cores. A worker
puts its own runner in place with `shared_through`, and that hands each round's trials to all the workers.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

from bewley.runtime.progress import Monitor
from bewley_client.results.tree import Tree

# Both are plain data, which `encode` can write: dicts with text for keys, lists, text, numbers and None.
Trial = Tree
Outcome = Tree


class Study(Protocol):
    """A search by ask and tell, such as a sweep, an optimiser or a set of Markov chains.

    A round is one `ask`, a `solve` of each trial, and one `tell`. Each of these may run in another process, which
    builds the study afresh by running the task up to `run_study`. So what a task does before that call is repeated,
    and costly preparation belongs in a first round.
    """

    state: Tree
    """All that `ask` and `tell` have changed, as plain data. A runner stores it, and sets it in a new study."""

    def ask(self) -> list[Trial]:
        """The next round's trials, which do not depend on each other. With none, the study has ended."""

    def expected_progress(self) -> float:
        """The share of the whole work, from 0 to 1, that will be done once the trials just asked for are solved."""

    def solve(self, trial: Trial) -> Outcome:
        """Solve one trial. The outcome may depend on the spec and the trial alone, and not on `state`.

        So a trial carries its own starting point and random seed. An exception ends the whole study: where the
        economy has no answer at a trial value, return an outcome that says so.
        """

    def tell(self, outcomes: list[Outcome]) -> None:
        """Take the outcomes of the last round, in the order of its trials."""

    def result(self) -> Tree:
        """The groups of the task's result, once `ask` has no more trials."""


Runner = Callable[[Study, Monitor], Tree]


def encode(data: object) -> bytes:
    """JSON that keeps NaN, infinities and long integers, such as a random generator's state. Arrays become lists."""
    return json.dumps(data, separators=(",", ":"), default=lambda array: array.tolist()).encode()


def solve_trials(study: Study, trials: Sequence[Trial], monitor: Monitor) -> list[Outcome]:
    """Trials and outcomes pass through JSON, so that a study sees the same data wherever they are solved."""
    outcomes = []
    for index, trial in enumerate(trials):
        with monitor.part(index / len(trials), (index + 1) / len(trials)):
            monitor.keep_alive()
            outcome = study.solve(json.loads(encode(trial)))
        outcomes.append(json.loads(encode(outcome)))
    return outcomes


def run_rounds(
    study: Study, monitor: Monitor, solve: Callable[[Study, Sequence[Trial], Monitor], list[Outcome]]
) -> None:
    progress = 0.0
    while trials := study.ask():
        start, progress = progress, study.expected_progress()
        with monitor.part(start, progress):
            study.tell(solve(study, trials, monitor))


def run_in_process(study: Study, monitor: Monitor) -> Tree:
    """The runner that solves every trial here, in order."""
    run_rounds(study, monitor, solve_trials)
    return study.result()


_runner = ContextVar[Runner | None]("runner", default=None)


@contextmanager
def shared_through(runner: Runner) -> Iterator[None]:
    """Have the `runner` run the first study that a task starts inside this block, unless an outer block has one."""
    outer = _runner.set(_runner.get() or runner)
    try:
        yield
    finally:
        _runner.reset(outer)


def run_study(study: Study, monitor: Monitor) -> Tree:
    """Run a study to its end, and return its result.

    Only a task's first study is shared among workers. One inside a trial, or after the first, runs in its process.
    """
    if (runner := _runner.get()) is None:
        return run_in_process(study, monitor)
    _runner.set(run_in_process)
    return runner(study, monitor)
