"""Ctrl-C, the time limit and a lack of memory each end a solve cleanly, wherever they find it."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Event, Timer, main_thread

import numpy as np
import pytest

from bewley import SolveError, solve
from bewley.example_specs import load_example
from bewley.numerics.linalg import block_many_states, bordered, kalman_filter
from bewley.numerics.markov.kolmogorov_forward import expected_total
from bewley.numerics.threads import parts_for
from bewley.runtime.progress import Monitor, Stopped

# Whenever a kernel returns an array, numba calls this function. A signal that came during the kernel is handled there.
AS_A_KERNEL_RETURNS = """
import signal, sys
import bewley
from bewley.example_specs import load_example

def alarm(*_):
    raise TimeoutError

def send(frame, event, _):
    global calls
    if event == "call" and frame.f_code.co_name == "_numba_unpickle" and not (calls := calls - 1):
        sys.setprofile(None)
        signal.raise_signal(number)

signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGALRM, alarm)
spec = load_example("aiyagari")
before = bewley.solve(spec)["prices.r"]
for number in (signal.SIGINT, signal.SIGALRM):
    for calls in range(1, 200, 20):
        sys.setprofile(send)
        try:
            bewley.solve(spec)
        except BaseException as error:
            print(type(error).__name__)
assert bewley.solve(spec)["prices.r"] == before
assert (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGALRM)) == (signal.default_int_handler, alarm)
"""


def test_a_signal_during_a_kernel_raises_what_its_handler_raises_and_spoils_no_later_solve():
    run = subprocess.run([sys.executable, "-c", AS_A_KERNEL_RETURNS], capture_output=True, text=True)
    assert (run.returncode, run.stdout.split()) == (0, ["KeyboardInterrupt"] * 10 + ["TimeoutError"] * 10)


def test_ctrl_c_reaches_a_listener_that_waits():
    woke = []

    def listener(_):
        Timer(0.05, signal.pthread_kill, (main_thread().ident, signal.SIGINT)).start()
        woke.append(Event().wait(10))

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(load_example("household"), listener)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert woke == []


def test_a_thread_that_cannot_handle_signals_solves_too():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(solve, load_example("household")).result()["aggregates.assets"] > 0


def filter_of(dates):
    shock = kalman_filter.Sampled(
        np.array([[0.9], [0.9]]), np.ones((2, 2)), np.full((2, 2), 1 / (1 - 0.9**2))
    )
    return kalman_filter.filtered(shock, np.array([0.3]), np.random.default_rng(0).normal(size=(dates, 1)))


def factors_of(nodes, states, parts):
    down, up, rates = (
        np.random.default_rng(k).random((n, states)) for k, n in enumerate((nodes, nodes, states))
    )
    down[0] = up[-1] = 0
    np.fill_diagonal(rates, 0)
    inverses = block_many_states.factorise(parts, down, up, rates, 0.1, np.zeros((0, 0)))
    return block_many_states.solve(parts, inverses, down, up, np.ones(down.shape) + up, False)


def test_a_filter_in_stretches_gives_the_same_numbers(monkeypatch):
    whole = filter_of(50)
    monkeypatch.setattr(kalman_filter, "PULSE_PRODUCTS", 7 * 2**3)
    for found, expected in zip(filter_of(50), whole, strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("parts", [1, 4])
@pytest.mark.parametrize(("nodes", "stretch"), [(2, 1), (11, 1), (11, 5), (12, 3), (12, 7)])
def test_so_does_a_factorisation(monkeypatch, nodes, stretch, parts):
    whole = factors_of(nodes, 5, parts)
    monkeypatch.setattr(block_many_states, "PULSE_PRODUCTS", stretch * 5**3)
    np.testing.assert_allclose(factors_of(nodes, 5, parts), whole, rtol=1e-14)


class Still:
    """The generator of agents who never move."""

    def factorise(self, shift):
        self.solve = lambda right: right / shift
        return self


@pytest.mark.parametrize(
    "work",
    [
        lambda: filter_of(5),
        lambda: factors_of(5, 400, 1),
        lambda: parts_for(10**6),
        lambda: expected_total(Still(), np.ones((2, 2)), 1.0, 2),
    ],
)
def test_work_that_counts_no_iterations_still_meets_the_time_limit(work):
    work()
    with Monitor(time_limit=1e-9).running(), pytest.raises(Stopped) as caught:
        work()
    assert caught.value.reason.code == "timeout"


def test_a_lack_of_memory_is_a_refusal(monkeypatch):
    monkeypatch.setattr("bewley.running.solve_task", lambda *_: np.empty(2**58))
    with pytest.raises(SolveError, match="not enough memory") as caught:
        solve(load_example("household"))
    assert caught.value.code == "too_large"


def test_superlu_s_lack_of_memory_is_not_taken_for_a_singular_matrix(monkeypatch):
    def splu(_):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    monkeypatch.setattr(bordered, "splu", splu)
    monkeypatch.setattr("bewley.running.solve_task", lambda *_: bordered.solver_of(np.eye(2), 2))
    with pytest.raises(SolveError, match="not enough memory"):
        solve(load_example("household"))
