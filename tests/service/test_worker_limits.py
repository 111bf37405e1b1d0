"""What one job may take: time, memory, room in the store, and the processes that others need."""

import asyncio
from contextlib import ExitStack, contextmanager
from datetime import datetime

import psutil
import pytest
import redis

from benchmarks.economies import ENDLESS, SMALL
from bewley.models.validation import parse_spec
from bewley_worker.broker import QUICK
from bewley_worker.jobs import Jobs
from bewley_worker.records import Submission
from tests.examples import on_grid
from tests.servers import bewley, is_alive, redis_server, until
from tests.service.replies import problem

PROMISED_SECONDS = 3


def seconds_between(earlier, later):
    """By the store's clock, so that the test's own delays do not count."""
    return (datetime.fromisoformat(later) - datetime.fromisoformat(earlier)).total_seconds()


@contextmanager
def on_its_own_store(folder, workers, **settings):
    with (
        redis_server(folder) as url,
        bewley(folder, "serve", "--workers", str(workers), "--redis-url", url, **settings) as running,
    ):
        running.store_url, running.results = url, folder / ".bewley" / "results"
        yield running


@pytest.fixture(scope="module")
def tight(tmp_path_factory):
    limits = {
        "BEWLEY_MAX_JOB_SECONDS": "4",
        "BEWLEY_MAX_JOB_BYTES": str(2**27),
        "BEWLEY_MAX_RESULT_BYTES": str(2**20),
        "BEWLEY_KEEP_SECONDS": "2",
    }
    with on_its_own_store(tmp_path_factory.mktemp("tight"), 1, **limits) as running:
        yield running


def test_a_job_may_take_only_so_long(tight):
    assert "limit of 4 s" in problem(tight.http.post("/v1/solve", json=ENDLESS), 422, "timeout")["detail"]
    following = tight.job(tight.submit(SMALL), wait=60)
    assert seconds_between(following["created_at"], following["started_at"]) < PROMISED_SECONDS


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux enforces it")
def test_a_job_may_take_only_so_much_memory(tight):
    before = tight.solvers()
    assert before
    assert (
        "memory" in problem(tight.http.post("/v1/solve", json=on_grid(900_000)), 422, "too_large")["detail"]
    )
    assert tight.http.post("/v1/solve", json=SMALL).status_code == 200
    assert tight.solvers() == before


def test_a_result_may_be_only_so_large(tight):
    refusal = problem(tight.http.post("/v1/solve", json=on_grid(30_000)), 422, "too_large")
    assert "limit is 1,048,576" in refusal["detail"]


def test_a_full_store_refuses_jobs_finishes_the_accepted_and_is_emptied_by_expiry(tight):
    store = redis.Redis.from_url(tight.store_url)
    blocker = tight.submit(ENDLESS)
    tight.wait_until_solving(blocker)
    accepted = tight.submit(SMALL)
    # Made by the server: a value that is sent stays in its buffers for a while, and counts as used memory.
    store.setrange("ballast", 40 * 2**20, "x")
    store.config_set("maxmemory", int(store.info("memory")["used_memory"] / 0.85))
    try:
        refusal = tight.http.post("/v1/jobs", json=SMALL)
        assert (refusal.status_code, "Retry-After" in refusal.headers) == (503, True)
        tight.http.delete(blocker)
        assert tight.job(accepted, wait=60)["status"] == "succeeded"
        assert list(tight.results.glob("*.npz"))
        store.delete("ballast")
        assert tight.http.post("/v1/solve", json=SMALL).status_code == 200
    finally:
        store.config_set("maxmemory", 0)
    lasting = {b"bewley:totals", b"bewley:stores", b"bewley:workers", b"bewley:folders"}
    until(lambda: all(key in lasting or b"_kombu" in key for key in store.scan_iter()))
    problem(tight.http.get(accepted), 404, "not_found")
    assert not list(tight.results.glob("*.npz"))


@pytest.fixture(scope="module")
def serving(tmp_path_factory):
    """The default processes of a machine with two cores."""
    with on_its_own_store(tmp_path_factory.mktemp("queues"), 2, BEWLEY_QUICK_WORKERS="") as running:
        running.wait_until_warm(3)
        yield running


@pytest.fixture
def long_jobs(serving):
    """Two that run, and one that waits."""
    paths = [serving.submit(ENDLESS) for _ in range(3)]
    with ExitStack() as stack:
        for path in reversed(paths):
            stack.callback(serving.http.delete, path)
        for path in paths[:2]:
            serving.wait_until_solving(path)
        yield paths


def test_long_jobs_leave_room_even_if_taken_for_quick(serving, long_jobs, monkeypatch):
    assert serving.http.post("/v1/solve?wait=10", json=SMALL).status_code == 200

    async def submit():
        jobs = Jobs(serving.store_url, None, keep_seconds=60, max_queued=10)
        async with jobs.connected():
            job = await jobs.submit(Submission.of(parse_spec(ENDLESS)), "", None)
            return f"/v1/jobs/{job.id}"

    monkeypatch.setattr("bewley_worker.jobs.queue_for", lambda _: QUICK)
    misjudged = asyncio.run(submit())
    until(lambda: serving.events(misjudged))
    assert serving.http.post("/v1/solve?wait=10", json=SMALL).status_code == 200
    states = [(job["status"], job["attempts"]) for job in map(serving.job, [*long_jobs, misjudged])]
    assert states == [("running", 1), ("running", 1), ("queued", 0), ("queued", 0)]

    for path in long_jobs[1:]:
        serving.http.delete(path)
    serving.wait_until_solving(misjudged)
    serving.http.delete(misjudged)


def test_a_cancel_makes_room_even_if_the_process_is_deaf(serving, long_jobs):
    deaf = serving.solver_of(long_jobs[0])
    deaf.suspend()
    cancelled = serving.http.post(f"{long_jobs[0]}/cancel").json()["finished_at"]
    started = until(lambda: serving.job(long_jobs[2])["started_at"])
    assert seconds_between(cancelled, started) < PROMISED_SECONDS
    assert not is_alive(deaf)


def test_a_panel_beyond_the_limit_on_results_is_not_drawn(tight):
    spec = SMALL | {"task": {"type": "panel", "agents": 10**5, "horizon": 100}}
    assert (
        problem(tight.http.post("/v1/solve", json=spec), 422, "too_large")["errors"][0]["pointer"]
        == "/task/agents"
    )
