"""No accepted job is lost, whichever process is killed."""

import time
from contextlib import suppress

import psutil
import pytest

from benchmarks.economies import ENDLESS, SMALL
from benchmarks.faults import BATCH, S3, VICTIMS, trial
from benchmarks.s3 import NO_WEED, WEED
from bewley.example_specs import load_example
from bewley_service.local.embedded import free_port
from tests.servers import PATIENCE, bewley, redis_server, slow, until
from tests.service.replies import problem

LEASE = 3
SHORT = {"BEWLEY_WORKERS": "1", "BEWLEY_LEASE_SECONDS": str(LEASE)}


def part(server, word):
    (found,) = (each for each in psutil.Process(server.process.pid).children() if word in each.cmdline())
    return found


def store_of(server):
    (found,) = (each for each in psutil.Process(server.process.pid).children() if "-m" not in each.cmdline())
    return found


def test_serve_restarts_its_parts_and_recovers_from_its_own_death(tmp_path):
    with bewley(tmp_path, "serve", **SHORT) as first:
        solved = first.http.post("/v1/solve", json=SMALL)
        running = first.submit(ENDLESS)
        first.wait_until_solving(running)
        queued = first.submit(SMALL)

        store_of(first).kill()
        until(lambda: "embedded server ended" in first.log.read_text())
        until(lambda: first.http.get("/readyz").status_code == 200)
        time.sleep(2 * LEASE)  # long enough for a lease that is not renewed to be reclaimed
        assert (first.job(running)["status"], first.job(running)["attempts"]) == ("running", 1)

        part(first, "worker").kill()
        first.wait_until_solving(running, attempt=2)

        password = part(first, "worker").environ()["BEWLEY_REDIS_URL"].split(":")[2].partition("@")[0]
        assert password not in first.log.read_text() + (tmp_path / ".bewley/store.log").read_text()
        assert not any(password in " ".join(each.cmdline()) for each in first.descendants())

        last = first.submit(SMALL)
        for process in [first.process, *first.descendants()]:
            with suppress(psutil.NoSuchProcess):
                process.kill()

    with bewley(tmp_path, "serve", **SHORT) as second:
        assert second.http.get(solved.headers["Content-Location"]).json() == solved.json()
        second.wait_until_solving(running, attempt=3)

        second.solver_of(running).kill()
        lost = second.job(running, wait=60)
        assert (lost["error"]["code"], lost["attempts"]) == ("worker_lost", 3)
        assert second.job(last, wait=60)["status"] == second.job(queued, wait=60)["status"] == "succeeded"
        assert 'ended_total{outcome="succeeded"} 3.0' in second.http.get("/metrics").text
        assert second.http.post("/v1/solve", json=SMALL).status_code == 200


def test_a_job_outlives_its_api_and_sigterm_lets_it_end(tmp_path):
    settings = SHORT | {"BEWLEY_DRAIN_SECONDS": str(PATIENCE)}  # or a slow machine would hand the job back
    with redis_server(tmp_path) as url, bewley(tmp_path, "worker", "--redis-url", url, **settings) as worker:
        with bewley(tmp_path, "api", "--redis-url", url) as api:
            running = api.submit(
                load_example("two_asset") | {"grid": {"b": {"points": 200}, "a": {"points": 200}}}
            )
            until(lambda: worker.events(running), PATIENCE)
            solver = worker.solver_of(running)
            solver.suspend()  # or a fast machine could end the job before the signal
            queued = api.submit(SMALL)
            api.process.kill()
        worker.process.terminate()
        with bewley(tmp_path, "api", "--redis-url", url) as api:
            solver.resume()
            assert worker.process.wait(PATIENCE / 2) == 0
            assert (api.job(running)["status"], api.job(running)["attempts"]) == ("succeeded", 1)
            assert (api.job(queued)["status"], api.job(queued)["attempts"]) == ("queued", 0)
        started, ended = worker.events(running)
        assert (started["message"], ended["outcome"]) == ("started", "succeeded")


@slow
def test_work_goes_on_promptly_after_a_long_outage(tmp_path):
    port = free_port()
    store = {"BEWLEY_REDIS_URL": f"redis://127.0.0.1:{port}/0"}
    with bewley(tmp_path, "api", **store) as api, bewley(tmp_path, "worker", **SHORT | store):
        with redis_server(tmp_path, port):
            assert api.http.post("/v1/solve", json=SMALL).status_code == 200
        time.sleep(44)  # Celery by itself would try at 42 s, and then at 56 s
        problem(api.http.post("/v1/jobs", json=SMALL), 503, "unavailable")
        with redis_server(tmp_path, port):
            assert api.http.post("/v1/solve?wait=5", json=SMALL).status_code == 200


@pytest.mark.parametrize(
    ("victims", "in_s3"),
    [
        (VICTIMS[:2], False),
        pytest.param(VICTIMS, False, marks=slow),
        pytest.param((S3, *VICTIMS), True, marks=[slow, pytest.mark.skipif(not WEED, reason=NO_WEED)]),
    ],
)
def test_jobs_under_kills_end_once_and_leave_only_their_results(victims, in_s3):
    report = trial(BATCH * len(victims), victims, in_s3=in_s3, lease_seconds=LEASE)
    assert (report.lost, report.committed_twice, report.wrong, report.stray_files) == (0, 0, 0, 0)
    assert set(report.outcomes) <= {"succeeded", "worker_lost"}
    # A kill costs an attempt only to the few jobs that are running.
    assert report.outcomes["succeeded"] > 0.9 * report.outcomes.total()
    assert len(report.kills) == len(victims)
