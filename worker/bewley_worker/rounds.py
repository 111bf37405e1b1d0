"""The runner that shares a study's rounds among all the workers.

Every attempt at a job runs its task from the start. When the task reaches its study, the attempt does one step, and
then leaves the task by raising `Suspended`:

1. The job's first attempt asks for trials, and stores them with the study's state as a checkpoint.
2. jobs.lua queues one part of the job for each batch of those trials. Each solves its batch and stores the outcomes.
3. When all have, a last part tells the study the outcomes. It stores the next checkpoint, which leads to step 2
   again, or else it lets the task go on to its result.
"""

import hashlib
import json
import time
from collections import Counter
from functools import cache
from pathlib import Path

import bewley
from bewley.runtime.progress import Monitor
from bewley.studies.study import Outcome, Study, Trial, encode, run_in_process, solve_trials
from bewley_client.results.tree import Tree
from bewley_worker.job_store import Attempt, Claim, Output
from bewley_worker.result_store import STORE_ERRORS
from bewley_worker.results import File, Results

# One call of jobs.lua goes through all the parts of a round, and Redis does nothing else meanwhile.
_MOST_BATCHES = 200
# A round of one trial gains nothing from other workers. It is solved on the spot, with a checkpoint this often.
_CHECKPOINT_SECONDS = 1.0
# One start over may be an upgrade's. After a second, the workers evidently cannot read each other's checkpoints.
_MOST_RESTARTS = 2
# How long a result store may be away before a file in it counts as lost.
_PATIENCE_SECONDS, _RETRY_SECONDS = 30, 0.5


class Suspended(BaseException):
    """This attempt has done its step of the study. No handler in the task may take that for an error."""

    def __init__(self, output: Output) -> None:
        self.output = output


class CheckpointLostError(Exception):
    """The study cannot go on from its checkpoint, which is gone or was written by other code."""


@cache
def _library_digest() -> str:
    """Tells one release's code from another's, whose states and outcomes need not fit this one's."""
    digest = hashlib.sha256()
    for file in sorted(Path(bewley.__file__).parent.rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()


class Rounds:
    """The `Runner` of one attempt. Making it reads the job's checkpoint, and may raise `CheckpointLostError`."""

    def __init__(self, results: Results, attempt: Attempt, claim: Claim) -> None:
        self._results, self._attempt, self._claim = results, attempt, claim
        self._patience_left: float = _PATIENCE_SECONDS
        self._checkpoint: Tree = {}
        if claim.checkpoint:
            self._checkpoint = self._read(claim.checkpoint)
            if self._checkpoint.get("library") != _library_digest():
                raise CheckpointLostError
        self.earlier_seconds = 0.0
        """The time that other attempts spent on the work that this one goes on from."""

    def __call__(self, study: Study, monitor: Monitor) -> Tree:
        if self._claim.restarts >= _MOST_RESTARTS:
            return run_in_process(study, monitor)
        # Every attempt repeats what comes before the study. The result counts those iterations once.
        repeated = Counter(monitor.iterations)

        def work() -> Tree:
            iterations = Counter(monitor.iterations) - repeated
            return {"iterations": iterations, "seconds": self.earlier_seconds + monitor.seconds}

        part = self._attempt.part
        if part is not None and part < self._claim.batches:
            outcomes = solve_trials(study, self._batch(part), monitor)
            raise Suspended(Output.of_batch(encode({"outcomes": outcomes, **work()})))
        if self._checkpoint:
            self._resume(study, monitor)

        progress, due = 0.0, monitor.seconds + _CHECKPOINT_SECONDS
        while trials := study.ask():
            start, progress = progress, study.expected_progress()
            if len(trials) > 1 or monitor.seconds > due:
                checkpoint = {"library": _library_digest(), "state": study.state, "trials": trials, **work()}
                raise Suspended(
                    Output.of_round(encode(checkpoint), min(len(trials), _MOST_BATCHES), progress)
                )
            with monitor.part(start, progress):
                study.tell(solve_trials(study, trials, monitor))
        return study.result()

    def _batch(self, index: int) -> list[Trial]:
        trials: list[Trial] = self._checkpoint["trials"]
        count = self._claim.batches
        return trials[len(trials) * index // count : len(trials) * (index + 1) // count]

    def _resume(self, study: Study, monitor: Monitor) -> None:
        """Bring the study to the end of the checkpoint's round. A batch whose file is lost is solved again."""
        study.state = self._checkpoint["state"]
        self._count(self._checkpoint, monitor)
        outcomes: list[Outcome] = []
        for index, file in enumerate(self._claim.outcomes):
            if batch := self._read(file):
                self._count(batch, monitor)
                outcomes += batch["outcomes"]
            else:
                outcomes += solve_trials(study, self._batch(index), monitor)
        study.tell(outcomes)

    def _count(self, work: Tree, monitor: Monitor) -> None:
        self.earlier_seconds += work["seconds"]
        for stage, count in work["iterations"].items():
            monitor.iterations[stage] += count

    def _read(self, file: File) -> Tree:
        """What the file holds, or nothing if it is lost, or in a store that this worker cannot reach."""
        while True:
            try:
                found: Tree = json.loads(self._results.open(self._attempt.job_id, file).read())
            except STORE_ERRORS as error:
                if isinstance(error, FileNotFoundError) or self._patience_left <= 0:
                    return {}
                time.sleep(_RETRY_SECONDS)
                self._patience_left -= _RETRY_SECONDS
            else:
                return found
