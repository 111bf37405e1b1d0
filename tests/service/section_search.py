"""A study of many rounds, and the `bewley` command with that study in it. Nothing in the worker knows of it.

It looks for the c in [0, 16] at which the economy x^3 = c has x = 2.1. A round cuts the range at `cuts` values.
"""

import os
import runpy
import time
from pathlib import Path

import numpy as np

import bewley.running
from bewley.models.validation import parse_spec
from bewley.studies.study import run_study
from bewley.tasks import solve_task

TARGET, RANGE = 2.1, 16.0
CUBE = {"model": "economy", "variables": {"x": 1}, "equations": {"e": "x^3 = c"}}


def search_spec(folder, rounds, cuts, **more):
    """Each trial is noted in the `folder`, and waits while that has a file `hold-ROUND-CUT`."""
    parameters = {"c": 1, "rounds": rounds, "cuts": cuts}
    return CUBE | {"description": str(folder), "parameters": parameters} | more


def started(folder):
    """The (name, pid) of each start of a trial."""
    file = folder / "trials"
    return [tuple(line.split()) for line in file.read_text().splitlines()] if file.exists() else []


class SectionSearch:
    def __init__(self, spec, monitor):
        self.spec, self.monitor = spec, monitor
        self.rounds, self.cuts = int(spec.parameters["rounds"]), int(spec.parameters["cuts"])
        # A random generator's state has 128 bits, and a log likelihood can be infinite.
        self.state = {"round": 0, "low": 0.0, "high": RANGE, "odd": [2**127 + 1, -np.inf]}

    def ask(self):
        if self.state["round"] == self.rounds:
            return []
        values = np.linspace(self.state["low"], self.state["high"], self.cuts + 2)[1:-1]
        return [{"name": f"{self.state['round']}-{cut}", "c": c} for cut, c in enumerate(values)]

    def expected_progress(self):
        return (self.state["round"] + 1) / self.rounds

    def solve(self, trial):
        folder = Path(self.spec.description)
        with (folder / "trials").open("a") as file:
            file.write(f"{trial['name']} {os.getpid()}\n")
        while (folder / f"hold-{trial['name']}").exists():
            self.monitor.pulse()
            time.sleep(0.02)
        economy = CUBE | {"parameters": {"c": trial["c"]}, "solver": {"estimate_error": False}}
        return {"c": trial["c"], "x": solve_task(parse_spec(economy), self.monitor)["aggregates"]["x"]}

    def tell(self, outcomes):
        self.state["low"] = max([self.state["low"]] + [each["c"] for each in outcomes if each["x"] < TARGET])
        self.state["high"] = min(
            [self.state["high"]] + [each["c"] for each in outcomes if each["x"] >= TARGET]
        )
        self.state["round"] += 1

    def result(self):
        assert self.state["odd"] == [2**127 + 1, -np.inf]
        ends = {end: self.state[end] for end in ("low", "high")}
        return {"spec": self.spec, "aggregates": ends, "diagnostics": {}, "warnings": []}


def solve_or_search(spec, monitor):
    if "cuts" in spec.parameters:
        return run_study(SectionSearch(spec, monitor), monitor)
    return solve_task(spec, monitor)


if __name__ in ("__main__", "__mp_main__"):  # the second in a process of the worker's pool
    bewley.running.solve_task = solve_or_search
if __name__ == "__main__":
    runpy.run_module("bewley_service", run_name="__main__")
