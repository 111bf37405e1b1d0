"""Spare processes solve some of a study's trials, and change nothing but the time."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import bewley
from bewley.studies import idle_cores
from bewley.studies.study import solve_trials
from tests.solvers.repeating import timeless

SPEC = bewley.example("aiyagari") | {
    "task": {"type": "sweep", "parameter": "firm.tfp", "values": np.linspace(0.08, 0.2, 36).tolist()}
}


@pytest.fixture
def spares(monkeypatch):
    """The processes that were started, on a machine that seems to have one idle core, for a sweep cut in six."""
    started, start = [], idle_cores._started
    monkeypatch.setattr(idle_cores, "_started", lambda: started.append(start()) or started[-1])
    monkeypatch.setattr(idle_cores, "thread_count", lambda: 2)
    monkeypatch.setattr(idle_cores, "idle_cores", lambda: 1)
    monkeypatch.setattr("bewley.studies.continuation.stretch_count", lambda *_: 6)
    return started


def with_first_trial_held(monkeypatch, until):
    """This process's trials, of which the first waits `until` something is so."""
    own = []

    def held(study, trials, monitor):
        deadline = time.monotonic() + 120
        while not until():
            assert time.monotonic() < deadline
            time.sleep(0.02)
        own.extend(trials)
        return solve_trials(study, trials, monitor)

    monkeypatch.setattr(idle_cores, "_START_SECONDS", 0.0)
    monkeypatch.setattr(idle_cores, "solve_trials", held)
    return own


def test_a_spare_gives_the_same_digits_and_its_death_loses_nothing(spares, monkeypatch):
    monkeypatch.setattr(idle_cores, "_START_SECONDS", 1e6)
    alone, replies, exchange = timeless(bewley.solve(SPEC)), [], idle_cores._exchange
    assert not spares

    def killed_in_its_third_trial(process, message):
        if len(replies) == 3:
            os.kill(process.pid, signal.SIGKILL)
            process.wait()
        replies.append(exchange(process, message))
        return replies[-1]

    monkeypatch.setattr(idle_cores, "_exchange", killed_in_its_third_trial)
    own = with_first_trial_held(monkeypatch, lambda: spares and spares[0].returncode is not None)
    assert timeless(bewley.solve(SPEC)) == alone
    assert (len(spares), len(own)) == (1, 4)


def test_an_interrupt_ends_the_spares(spares, monkeypatch):
    def interrupt():
        if spares:
            raise KeyboardInterrupt

    with_first_trial_held(monkeypatch, interrupt)
    with pytest.raises(KeyboardInterrupt):
        bewley.solve(SPEC)
    assert spares[0].poll() is not None


def test_a_spare_leaves_once_its_parent_is_gone():
    ended = subprocess.run([sys.executable, "-P", "-m", "bewley.spare"], input=b"", timeout=120, check=False)
    assert ended.returncode == 0
