"""Studies, in this process and shared among workers: a search of many rounds, and long sweeps."""

import sys
from collections import Counter
from contextlib import ExitStack

import numpy as np
import pytest

from benchmarks.economies import SMALL
from bewley import Result, solve
from bewley.example_specs import load_example
from bewley.models.validation import parse_spec
from bewley.studies.continuation import stretch_count
from tests.servers import bewley, redis_server, until
from tests.service import section_search
from tests.service.section_search import RANGE, TARGET, search_spec, started
from tests.solvers.repeating import timeless


def sweep(spec, parameter, values):
    return spec | {"task": {"type": "sweep", "parameter": parameter, "values": list(map(float, values))}}


def stretches(spec):
    checked = parse_spec(spec)
    return stretch_count(checked, checked.task)


class Cluster:
    """An API, and workers with one process each."""

    def __init__(self, folder, stack):
        self._folder, self._stack, self.workers = folder, stack, []
        self.results = folder / "results"
        self._settings = {
            "BEWLEY_REDIS_URL": stack.enter_context(redis_server(folder)),
            "BEWLEY_RESULTS_URL": str(self.results),
            "BEWLEY_LEASE_SECONDS": "3",
            "BEWLEY_DRAIN_SECONDS": "1",
        }
        self.api = stack.enter_context(bewley(folder, "api", **self._settings))

    def with_workers(self, count):
        command = [sys.executable, "-P", section_search.__file__]
        while len(self.workers) < count:
            worker = bewley(self._folder, "worker", "--workers", "1", command=command, **self._settings)
            self.workers.append(self._stack.enter_context(worker))
            self.workers[-1].wait_until_warm(1)
        return self.api

    def result(self, path):
        job = self.api.job(path, wait=120)
        assert job["status"] == "succeeded", job
        return Result.from_npz(self.api.http.get(f"{path}/result.npz").content)

    def starts(self):
        events = [each for worker in self.workers for each in worker.events() if each["message"] == "started"]
        return sorted(events, key=lambda each: each["time"])

    def checkpoints_and_batches(self):
        return list(self.results.glob("*.json"))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("cluster"), stack)


@pytest.fixture
def searched(monkeypatch):
    """Solves a search in this process."""
    monkeypatch.setattr("bewley.running.solve_task", section_search.solve_or_search)
    return solve


def held_at(folder, trial, api, spec):
    """The path of a job that has reached the `trial`, which waits until its file is removed."""
    (folder / f"hold-{trial}").touch()
    path = api.submit(spec)
    until(lambda: trial in dict(started(folder)))
    return path


@pytest.mark.parametrize(("workers", "rounds", "cuts"), [(1, 6, 3), (1, 12, 1), (2, 6, 3), (2, 1, 230)])
def test_a_search_gives_the_same_result_in_one_process_and_on_workers(
    cluster, searched, tmp_path, workers, rounds, cuts
):
    spec, api = search_spec(tmp_path, rounds, cuts), cluster.with_workers(workers)
    shared = cluster.result(api.submit(spec))
    assert len(started(tmp_path)) == rounds * cuts
    low, high = shared["aggregates.low"], shared["aggregates.high"]
    assert low < TARGET**3 < high == pytest.approx(low + RANGE / (cuts + 1) ** rounds)
    assert timeless(shared) == timeless(searched(spec))
    until(lambda: not cluster.checkpoints_and_batches())


def test_a_kill_repeats_only_the_trial_that_ran(cluster, searched, tmp_path):
    spec, api = search_spec(tmp_path, 5, 3), cluster.with_workers(2)
    path = held_at(tmp_path, "3-0", api, spec)
    until(lambda: api.job(path)["progress"]["fraction"] > (3 + 1.99 / 3) / 5)  # the other worker's two trials
    assert api.job(path)["progress"]["fraction"] <= 4 / 5
    pid = int(dict(started(tmp_path))["3-0"])
    owners = {each.pid: (worker, each) for worker in cluster.workers for each in worker.solvers()}
    worker, process = owners[pid]
    process.kill()
    (tmp_path / "hold-3-0").unlink()
    shared = cluster.result(path)
    counts = Counter(name for name, _ in started(tmp_path))
    assert (len(counts), counts.total(), counts["3-0"]) == (15, 16, 2)
    assert timeless(shared) == timeless(searched(spec))
    worker.wait_until_warm(2)  # the next tests need its new process


@pytest.mark.parametrize(("lost", "trials"), [("outcomes", 9 + 2), ("trials", 6 + 9)])
def test_a_lost_batch_is_solved_again_and_a_lost_checkpoint_starts_over(cluster, tmp_path, lost, trials):
    api = cluster.with_workers(2)
    until(lambda: not cluster.checkpoints_and_batches())
    path = held_at(tmp_path, "1-2", api, search_spec(tmp_path, 3, 3))
    until(lambda: api.job(path)["progress"]["fraction"] > (1 + 1.99 / 3) / 3)
    until(lambda: len(cluster.checkpoints_and_batches()) == 3)
    for file in cluster.checkpoints_and_batches():
        if f'"{lost}"' in file.read_text():
            file.unlink()
    (tmp_path / "hold-1-2").unlink()
    found = cluster.result(path)
    assert (
        found["aggregates.low"] < TARGET**3 < found["aggregates.high"] == found["aggregates.low"] + RANGE / 64
    )
    assert len(started(tmp_path)) == trials


def test_a_cancel_ends_every_part_and_leaves_no_file(cluster, tmp_path):
    api = cluster.with_workers(2)
    path = held_at(tmp_path, "2-1", api, search_spec(tmp_path, 5, 3))
    assert cluster.checkpoints_and_batches()
    assert api.http.post(f"{path}/cancel").json()["status"] == "cancelled"
    until(lambda: not cluster.checkpoints_and_batches())
    assert api.metric("jobs_running") == api.metric("jobs_queued") == 0


def test_the_time_limit_covers_all_rounds_together(cluster, tmp_path):
    api = cluster.with_workers(2)
    job = api.job(api.submit(search_spec(tmp_path, 10**6, 2, solver={"time_limit": 0.5})), wait=60)
    assert job["error"]["code"] == "timeout"


def with_priors(draws):
    spec = load_example("estimate")
    priors = {"parameters.phi": {"type": "uniform", "low": 0.9, "high": 1.6}}  # some of which have many paths
    return spec | {"task": spec["task"] | {"unknowns": {}, "priors": priors, "draws": draws, "chains": 4}}


def test_a_posterior_s_chains_are_shared_and_a_kill_changes_no_draw(cluster):
    spec, api = with_priors(80), cluster.with_workers(2)
    path = api.submit(spec)

    def parts():
        return [each for each in cluster.starts() if each["job"] == path[-32:]]

    until(lambda: ((api.job(path)["progress"] or {}).get("fraction") or 0) > 0.3)  # the chains have begun
    owners = {each.pid: (worker, each) for worker in cluster.workers for each in worker.solvers()}
    worker, process = owners[int(parts()[-1]["pid"])]
    warmed = sum(each["message"] == "warm" for each in worker.events())
    process.kill()
    assert timeless(cluster.result(path)) == timeless(solve(spec))
    assert len({each["pid"] for each in parts()}) >= 2
    assert sum("part" not in each for each in parts()) == 1  # it never started over
    worker.wait_until_warm(warmed + 1)


def test_a_posterior_is_cancelled_as_a_whole(cluster):
    api = cluster.with_workers(2)
    path = api.submit(with_priors(40_000))
    until(lambda: any(each["job"] == path[-32:] and "part" in each for each in cluster.starts()))
    assert api.job(path)["progress"]["fraction"] < 0.1
    assert api.http.post(f"{path}/cancel").json()["status"] == "cancelled"
    until(lambda: not cluster.checkpoints_and_batches())


def test_a_sweep_is_shared_and_others_are_served_meanwhile(cluster):
    spec, api = (
        sweep(load_example("aiyagari"), "firm.tfp", np.linspace(0.08, 0.2, 200)),
        cluster.with_workers(2),
    )
    path = api.submit(spec)
    until(lambda: any(each["job"] == path[-32:] and "part" in each for each in cluster.starts()))
    other = api.submit(SMALL)
    assert timeless(cluster.result(path)) == timeless(solve(spec))
    order = [(each["job"], each.get("part")) for each in cluster.starts()]
    assert order.index((other[-32:], None)) < order.index((path[-32:], str(stretches(spec))))
    assert len({each["pid"] for each in cluster.starts() if each["job"] == path[-32:]}) == 2
    assert not any("message was lost" in worker.log.read_text() for worker in cluster.workers)


def test_stretches_stay_on_the_branch_that_the_first_follows(cluster):
    """The roots are c - 1 and c + 1, and from its guess a search finds whichever is nearer."""
    economy = {
        "model": "economy",
        "parameters": {"c": 0},
        "variables": {"x": 1.2},
        "equations": {"e": "(x - c)^2 = 1"},
        "solver": {"estimate_error": False},
    }
    values = np.linspace(0, 3, 900)
    spec = sweep(economy, "parameters.c", values)
    assert stretches(spec) > 2
    for result in (solve(spec), cluster.result(cluster.with_workers(2).submit(spec))):
        np.testing.assert_allclose(result["sweep.aggregates.x"], values + 1, rtol=1e-6)


def best_rule():
    hank = load_example("hank")
    task = {"type": "optimize", "unknowns": {"parameters.phi": [0.5, 4]}, "of": hank["task"]}
    return hank | {"task": task | {"minimize": "moments.std.Y^2 + 0.002^2*(phi - 1)^2/4"}}


def parts_of(cluster, path):
    return [each for each in cluster.starts() if each["job"] == path[-32:] and "part" in each]


def test_an_optimum_is_the_same_on_workers_though_one_is_killed(cluster):
    spec, api = best_rule(), cluster.with_workers(2)
    path = api.submit(spec)
    until(lambda: len(parts_of(cluster, path)) > 3)
    worker = cluster.workers[0]
    warm = sum(each["message"] == "warm" for each in worker.events())
    worker.solvers()[0].kill()
    assert timeless(cluster.result(path)) == timeless(solve(spec))
    assert len({each["pid"] for each in parts_of(cluster, path)}) > 1
    worker.wait_until_warm(warm + 1)


def test_a_sweep_of_responses_and_a_fit_are_the_same_on_workers(cluster):
    api, fit = cluster.with_workers(2), load_example("matching_responses")
    parameters = {"parameters.phi": [0.5, 1.5, 2, 3], "task.of.reversion": np.linspace(0.2, 2, 12).tolist()}
    swept = fit | {
        "task": {"type": "sweep", "parameters": parameters, "of": fit["task"]["of"] | {"times": None}}
    }
    assert stretches(swept) > 1
    for spec in (swept, fit):
        assert timeless(cluster.result(api.submit(spec))) == timeless(solve(spec))


def test_a_cancel_ends_an_optimum_s_trials(cluster):
    api = cluster.with_workers(2)
    path = api.submit(load_example("optimal_progressivity"))
    until(lambda: parts_of(cluster, path))
    assert 0 < api.job(path)["progress"]["fraction"] < 1
    assert api.http.post(f"{path}/cancel").json()["status"] == "cancelled"
    until(lambda: not cluster.checkpoints_and_batches())
    assert api.metric("jobs_running") == api.metric("jobs_queued") == 0
