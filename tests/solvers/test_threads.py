"""A solve may use idle cores, and nothing but its time shows whether it did."""

import multiprocessing
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bewley import SolveError, solve
from bewley.example_specs import load_example
from bewley.numerics import threads
from bewley.numerics.work_sharing import shared
from bewley_client.results.tree import leaves

PLANE = load_example("two_asset") | {"grid": {"b": {"max": 5, "points": 50}, "a": {"max": 40, "points": 50}}}
RARE = {"type": "poisson", "levels": [0.7, 1.0, 1.4], "rates": [[0, 0.01, 0], [0.01, 0, 0.01], [0, 0.01, 0]]}
SHOCKS = [{"parameter": "w", "size": -0.05, "reversion": 0.5}]
LARGE = {
    "two assets": PLANE,
    "a path with slow income": PLANE
    | {"income": RARE, "task": {"type": "transition", "horizon": 50, "steps": 8, "shocks": SHOCKS}},
    "two assets' Jacobians": PLANE | {"task": {"type": "jacobians", "inputs": ["w"], "outputs": ["liquid"]}},
    "many incomes": load_example("aiyagari_1994"),
    "hank": load_example("hank") | {"solver": {"accuracy": 1e-5}},
}


def figures(spec):
    return {path: x for path, x in leaves(dict(solve(spec))) if not path.startswith("diagnostics")}


@pytest.fixture(autouse=True)
def however_busy(monkeypatch):
    monkeypatch.setattr(threads, "_OWN_CORE", 0.0)


@pytest.fixture
def helpers(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")


@pytest.mark.parametrize("name", LARGE)
def test_a_result_does_not_depend_on_the_number_of_threads(monkeypatch, name):
    found, pools = [], []
    monkeypatch.setattr(
        threads, "ThreadPoolExecutor", lambda size: pools.append(size) or ThreadPoolExecutor(size)
    )
    for count in "125":
        monkeypatch.setenv("NUMBA_NUM_THREADS", count)
        found.append(figures(LARGE[name]))
        np.testing.assert_equal(found[-1], found[0])
    assert pools == [1, 4]


def in_turn(names):
    return {name: figures(load_example(name)) for name in names}


def test_a_result_does_not_depend_on_what_its_process_solved_before():
    names = ["control", "entrepreneurs", "household", "hank", "life_cycle", "two_asset"]
    with multiprocessing.get_context("spawn").Pool(2, maxtasksperchild=1) as pool:
        np.testing.assert_equal(*pool.map(in_turn, [names, names[::-1]], chunksize=1))


def test_solves_in_several_threads_at_once_leave_one_another_alone(helpers):
    specs = [PLANE | {"rho": rho} for rho in (0.055, 0.06, 0.065)]
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_equal(list(pool.map(figures, specs)), list(map(figures, specs)))


@pytest.mark.parametrize("stage", ["agents", "jacobian"])
def test_no_thread_outlives_a_solve_that_is_stopped(helpers, monkeypatch, stage):
    monkeypatch.setattr("bewley.runtime.progress._SILENCE", 0.0)
    before, counts = set(threading.enumerate()), []

    def stop(_):
        counts.append(len(set(threading.enumerate()) - before))
        if counts[-1] >= (1 if stage == "agents" else 2):
            raise KeyError(stage)

    with pytest.raises(KeyError, match=stage):
        solve(LARGE["two assets' Jacobians"], progress=stop)
    assert set(threading.enumerate()) <= before


def test_a_time_limit_ends_a_solve_that_has_helpers(helpers):
    with pytest.raises(SolveError, match="time_limit"):
        solve(load_example("kmv") | {"solver": {"time_limit": 0.3}})


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")
def test_a_process_can_fork_after_a_solve_and_solve_again(helpers):
    own = figures(PLANE)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_equal(pool.apply_async(figures, [PLANE]).get(120), own)


def test_a_solve_that_has_to_wait_for_its_own_core_takes_no_other(helpers, monkeypatch):
    monkeypatch.setattr(threads, "_OWN_CORE", 0.8)
    monkeypatch.setattr(threads, "_BUSY_SECONDS", 3600)
    before = set(threading.enumerate())
    with threads.own_threads():
        time.sleep(0.2)
        assert threads.parts_for(10**6) > 1
        assert set(threading.enumerate()) <= before


@shared
def _tally(part, parts, tallies, wanted):
    tallies[part] += len(np.empty(wanted[part]))


@numba.njit(nogil=True)
def tallied(wanted, rounds):
    tallies = np.zeros(len(wanted), np.int64)
    for _ in range(rounds):
        _tally(len(wanted), tallies, wanted)
    return tallies


def test_each_part_runs_once_however_many_threads_post_and_stand_by(helpers):
    def post(parts):
        with threads.own_threads():
            threads.parts_for(10**6)
            return tallied(np.arange(1, parts + 1), 20_000).tolist()

    tallied(np.arange(2), 1)
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(post, (1, 2, 7))) == [[20_000 * (k + 1) for k in range(n)] for n in (1, 2, 7)]


@pytest.mark.parametrize("place", [0, 3])
def test_a_part_that_runs_out_of_memory_fails_its_kernel_and_no_later_one(helpers, place):
    wanted = np.ones(4, np.int64)
    with threads.own_threads():
        threads.parts_for(10**6)
        with pytest.raises(MemoryError):
            tallied(np.where(np.arange(4) == place, 2**58, wanted), 1)
        assert tallied(wanted, 100).tolist() == [100] * 4


def test_a_solve_turns_the_threads_of_blas_off_and_on_again():
    def counts():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    inside = set()
    with threadpool_limits(2, "blas"):
        solve(load_example("household"), progress=lambda _: inside.update(counts()))
        assert (inside, counts()) == ({1}, {2})
