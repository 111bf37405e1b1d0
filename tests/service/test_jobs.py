import io
import json
import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import numpy as np
import psutil
import pytest
import redis

from benchmarks.economies import ENDLESS, SMALL
from bewley import solve
from tests.examples import on_grid
from tests.servers import bewley, redis_server
from tests.service.replies import problem


def events(lines):
    for line in lines:
        if line.startswith("event: "):
            yield line.removeprefix("event: "), json.loads(next(lines).removeprefix("data: "))


@pytest.mark.parametrize("points", [200, 20_000])  # with and without a stored JSON copy
def test_solve_gives_what_the_library_gives(http, points):
    spec = on_grid(points)
    response = http.post("/v1/solve", json=spec)
    expected = solve(spec).to_dict()
    assert response.json() | {"diagnostics": None} == expected | {"diagnostics": None}
    assert http.get(response.headers["Content-Location"]).json() == response.json()


def test_a_finished_job_has_times_headline_and_working_links(server, solved):
    job = server.job(solved)
    names = ("created_at", "started_at", "finished_at", "expires_at")
    times = [datetime.fromisoformat(job[name]) for name in names]
    assert times == sorted(times)
    assert timedelta(days=1) <= times[3] - times[2] <= timedelta(days=1, seconds=1)
    assert (job["attempts"], job["error"], job["progress"]) == (1, None, None)
    assert job["headline"]["aggregates"] == server.http.get(job["links"]["result"]).json()["aggregates"]
    assert all(server.http.get(job["links"][name]).status_code == 200 for name in ("self", "npz", "events"))


def test_the_headline_carries_the_warnings(server):
    job = server.job(server.submit(SMALL | {"grid": {"a": {"max": 1, "points": 200}}}), wait=60)
    assert "upper_bound_binds" in [warning["code"] for warning in job["headline"]["warnings"]]


def test_everything_about_a_finished_job_expires(server, redis_url):
    job = server.http.post("/v1/jobs", json=SMALL, headers={"Idempotency-Key": "expiring"}).json()
    assert server.job(job["links"]["self"], wait=60)["status"] == "succeeded"
    store = redis.Redis.from_url(redis_url)
    keys = [*store.keys(f"*{job['id']}*"), store.hget(f"bewley:job:{job['id']}", "repeat_key")]
    assert len(keys) == 2
    assert all(0 < store.ttl(key) <= 86_401 for key in keys)


def test_npz_holds_the_same_numbers_as_json(http, solved):
    result = http.get(f"{solved}/result").json()
    archive = np.load(io.BytesIO(http.get(f"{solved}/result.npz").content), allow_pickle=False)
    assert archive["policies.saving"].tolist() == result["policies"]["saving"]
    assert json.loads(archive["spec"].item()) == result["spec"]


def test_fields_select(http, solved):
    fields = {"fields": "aggregates, policies.saving"}
    result = http.get(f"{solved}/result", params=fields).json()
    assert (list(result), list(result["policies"])) == (["aggregates", "policies"], ["saving"])
    assert http.post("/v1/solve", json=SMALL, params=fields).json() == result
    assert http.get(f"{solved}/result?fields=aggregates&fields=policies.saving").json() == result
    archive = np.load(io.BytesIO(http.get(f"{solved}/result.npz?fields=value").content))
    assert archive.files == ["format", "value"]


def test_an_unknown_field_names_the_nearest(http, solved):
    assert (
        "'saving'"
        in problem(http.get(f"{solved}/result?fields=policies.savng"), 422, "invalid_request")["detail"]
    )


def test_solve_answers_202_when_its_wait_ends_first(server, endless):
    response = server.http.post("/v1/solve?wait=0.1", json=SMALL)
    assert (response.status_code, response.json()["status"]) == (202, "queued")
    problem(server.http.get(response.json()["links"]["result"]), 409, "not_ready")
    server.http.post(f"{endless}/cancel")
    assert server.job(response.headers["Location"], wait=60)["status"] == "succeeded"


def test_a_failed_solve_is_a_422_and_its_result_a_409(http):
    refusal = problem(
        http.post("/v1/solve", json=SMALL | {"solver": {"max_iterations": 1}}), 422, "not_converged"
    )
    job = http.get(f"/v1/jobs/{refusal['job']}").json()
    assert (job["status"], job["error"]["detail"]) == ("failed", refusal["detail"])
    problem(http.get(job["links"]["npz"]), 409, "not_converged")


def test_cancel_frees_the_process_without_killing_it(server, endless):
    before = server.solvers()
    assert server.solver_of(endless) in before
    assert server.http.post(f"{endless}/cancel").json()["status"] == "cancelled"
    problem(server.http.get(f"{endless}/result"), 409, "cancelled")
    assert server.http.post("/v1/solve", json=SMALL).status_code == 200
    assert server.solvers() == before


def test_a_job_cancelled_in_the_queue_never_starts(server, endless):
    queued = server.submit(SMALL)
    for path in (queued, endless):
        server.http.post(f"{path}/cancel")
    assert server.http.post("/v1/solve", json=SMALL).status_code == 200
    assert (server.job(queued)["status"], server.job(queued)["attempts"]) == ("cancelled", 0)


def test_cancel_leaves_a_finished_job_alone(server, solved):
    before = server.job(solved)
    assert server.http.post(f"{solved}/cancel").json() == before


def test_delete_stops_and_forgets(http, solved, endless, redis_url):
    def keys(path):
        return redis.Redis.from_url(redis_url).keys(f"*{path[-32:]}*")

    for path in (solved, endless):
        assert keys(path)
        assert http.delete(path).status_code == 204
        problem(http.get(path), 404, "not_found")
    assert http.post("/v1/solve", json=SMALL).status_code == 200
    assert keys(solved) == keys(endless) == []


def test_time_limit(http):
    spec = ENDLESS | {"solver": ENDLESS["solver"] | {"time_limit": 0.2}}
    assert "time_limit" in problem(http.post("/v1/solve", json=spec), 422, "timeout")["detail"]


def test_events_follow_a_job_from_the_queue_to_its_end(server, endless):
    path = server.submit(ENDLESS)
    with server.http.stream("GET", f"{path}/events") as response:
        stream = events(response.iter_lines())
        name, first = next(stream)
        server.http.post(f"{endless}/cancel")
        solving = next(job for _, job in stream if job["progress"])
        server.http.post(f"{path}/cancel")
        last_name, last = list(stream)[-1]
    assert response.headers["Content-Type"].startswith("text/event-stream")
    assert (name, last_name) == ("progress", "end")
    assert [job["status"] for job in (first, solving, last)] == ["queued", "running", "cancelled"]
    assert solving["progress"]["stage"]


def test_events_stop_when_the_job_is_deleted(http, endless):
    with http.stream("GET", f"{endless}/events") as response:
        stream = events(response.iter_lines())
        next(stream)
        assert http.delete(endless).status_code == 204
        assert {name for name, _ in stream} <= {"progress"}


def test_an_idempotency_key_gives_the_first_job_until_that_is_deleted(http):
    def post(spec):
        return http.post("/v1/jobs", json=spec, headers=headers)

    headers = {"Idempotency-Key": uuid.uuid4().hex}
    reordered = dict(reversed(SMALL.items()))
    with ThreadPoolExecutor(4) as threads:
        (path,) = {response.headers["Location"] for response in threads.map(post, [SMALL, reordered] * 4)}
    problem(post(SMALL | {"r": 0.02}), 409, "idempotency_conflict")
    http.delete(path)
    assert post(SMALL | {"r": 0.02}).headers["Location"] != path


def test_the_list_is_newest_first_in_pages_and_by_status(server, http, solved, endless):
    def paths(page):
        return [job["links"]["self"] for job in page["jobs"]]

    first = http.get("/v1/jobs?limit=1").json()
    assert paths(first) + paths(http.get(first["next"]).json()) == [endless, solved]
    running = http.get("/v1/jobs?status=running").json()
    assert (paths(running), running["next"]) == ([endless], None)
    assert "status=succeeded" in http.get("/v1/jobs?status=succeeded&limit=1").json()["next"]
    problem(http.get("/v1/jobs?status=done"), 422, "invalid_request")
    problem(http.get("/v1/jobs?before=nothing"), 404, "not_found")


def test_a_full_queue_takes_only_repeats(tmp_path):
    def post(key):
        return api.http.post("/v1/jobs", json=SMALL, headers={"Idempotency-Key": key})

    with (
        redis_server(tmp_path) as url,
        bewley(tmp_path, "api", BEWLEY_REDIS_URL=url, BEWLEY_MAX_QUEUED="1") as api,
    ):
        first, refused = post("first").headers["Location"], post("second")
        problem(refused, 429, "queue_full")
        assert int(refused.headers["Retry-After"]) > 0
        assert post("first").headers["Location"] == first
        api.http.post(f"{first}/cancel")
        assert post("second").status_code == 202
        assert len(api.http.get("/v1/jobs").json()["jobs"]) == 2


def test_callers_at_once_each_get_their_own_answer(http):
    rates = [step / 1000 for step in range(30)]
    with ThreadPoolExecutor(len(rates)) as threads:
        replies = threads.map(lambda r: http.post("/v1/solve", json=SMALL | {"r": r}).json(), rates)
    assert [reply["spec"]["r"] for reply in replies] == rates


def test_a_record_from_a_later_release_is_not_misread(http, solved, redis_url):
    redis.Redis.from_url(redis_url).hset(f"bewley:job:{solved[-32:]}", "format", 3)
    assert "format 3" in problem(http.get(solved), 503, "unavailable")["detail"]
    assert solved[-32:] not in {job["id"] for job in http.get("/v1/jobs").json()["jobs"]}


@pytest.mark.skipif(not psutil.LINUX, reason="reads the process's memory map")
def test_the_api_process_never_loads_numba(server, solved):
    def has_numba(process):
        return any("/numba/" in mapping.path for mapping in process.memory_maps())

    for path in (f"{solved}/result?fields=value", "/v1/models", "/v1/examples", "/openapi.json"):
        server.http.get(path).raise_for_status()
    for example in server.http.get("/v1/examples").json()["examples"]:
        spec = server.http.get(f"/v1/examples/{example['name']}").json()
        server.http.post("/v1/validate", json=spec).raise_for_status()
    assert has_numba(server.solvers()[0])
    assert not has_numba(psutil.Process(server.process.pid))
