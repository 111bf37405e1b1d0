"""The result store: full, away, or not the API's."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from benchmarks.economies import ENDLESS, SMALL
from bewley import Result
from tests.examples import on_grid
from tests.servers import PATIENCE, bewley, redis_server, until
from tests.service.replies import problem


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """A worker with a folder, and a Redis of 8 MiB."""
    folder = tmp_path_factory.mktemp("small")
    with redis_server(folder, None, "--maxmemory", "8mb") as url:
        settings = {"BEWLEY_REDIS_URL": url, "BEWLEY_RESULTS_URL": (folder / "my results").as_uri()}
        with bewley(folder, "serve", "--workers", "1", **settings) as running:
            running.store_url, running.results = url, folder / "my results"
            yield running


def test_results_outgrow_redis_and_leave_with_their_jobs(small):
    paths = [small.submit(on_grid(40_000)) for _ in range(10)]
    assert {small.job(path, wait=60)["status"] for path in paths} == {"succeeded"}
    sizes = [len(small.http.get(f"{path}/result.npz").raise_for_status().content) for path in paths]
    assert small.metric("result_store_bytes") == sum(sizes) > 4 * 8 * 2**20
    assert len(list(small.results.glob("*.npz"))) == len(paths)
    for path in paths:
        small.http.delete(path)
    assert not list(small.results.glob("*.npz"))
    until(lambda: small.metric("result_store_files") == 0)


def test_solved_work_waits_for_an_absent_store_beyond_its_time_limit(small):
    kept = small.http.post("/v1/solve", json=SMALL).headers["Content-Location"]
    away = small.results.rename(small.results.with_name("away"))
    try:
        path = small.submit(SMALL | {"solver": {"time_limit": 2}})
        # At about two tries a second, that is past the time limit.
        until(lambda: small.metric("result_store_errors_total") > 8)
        assert (small.job(path)["progress"]["stage"], small.metric("result_store_waiting")) == ("storing", 1)
        for route in ("/readyz", kept):
            assert "result store" in problem(small.http.get(route), 503, "unavailable")["detail"]
    finally:
        away.rename(small.results)
    job = small.job(path, wait=60)
    assert (job["status"], job["attempts"]) == ("succeeded", 1)
    assert small.http.get(kept).status_code == 200


def test_it_is_not_ready_while_its_store_can_be_read_but_not_written(small):
    blocker = small.submit(ENDLESS)
    small.wait_until_solving(blocker)
    path = small.submit(SMALL)
    (message,) = redis.Redis.from_url(small.store_url).lrange("bewley:celery:quick", 0, -1)
    # No permission stops root, but a folder in the place of the file does.
    (obstacle := small.results / f"{json.loads(message)['headers']['id']}.npz").mkdir()
    try:
        small.http.delete(blocker)
        until(lambda: small.http.get("/readyz").status_code != 200)
        assert "stuck at 'storing'" in problem(small.http.get("/readyz"), 503, "unavailable")["detail"]
        assert small.metric("result_store_up") == small.metric("workers") == 1
    finally:
        obstacle.rmdir()
    assert small.job(path, wait=60)["status"] == "succeeded"
    until(lambda: small.http.get("/readyz").status_code == 200)


def test_an_api_with_another_store_is_not_ready(small, tmp_path):
    result = small.http.post("/v1/solve", json=SMALL).headers["Content-Location"]
    with bewley(tmp_path, "api", "--redis-url", small.store_url, "--results-url", "copy") as api:
        for route in ("/readyz", result):
            assert "BEWLEY_RESULTS_URL" in problem(api.http.get(route), 503, "unavailable")["detail"]
        assert api.metric("result_store_up") == 0
        shutil.copytree(small.results, tmp_path / "copy")
        assert api.http.get(result).status_code == api.http.get("/readyz").status_code == 200


def test_redis_alone_holds_results_above_its_largest_value_and_waits_for_room(tmp_path):
    with (
        redis_server(tmp_path, None, "--maxmemory", "24mb", "--proto-max-bulk-len", "1mb") as url,
        bewley(tmp_path, "api", "--redis-url", url) as api,
        bewley(tmp_path, "worker", "--redis-url", url, "--workers", "2"),
    ):
        paths = [api.submit(on_grid(80_000)) for _ in range(5)]
        until(lambda: api.metric("result_store_errors_total"), PATIENCE)

        assert redis.Redis.from_url(url).keys("bewley:file:*")

        def take(path):
            assert api.job(path, wait=PATIENCE / 2)["attempts"] == 1
            found = Result.from_npz(api.http.get(f"{path}/result.npz").raise_for_status().content)
            api.http.delete(path)
            return found["value"].shape

        with ThreadPoolExecutor(5) as callers:
            assert set(callers.map(take, paths)) == {(80_000, 2)}
        assert not redis.Redis.from_url(url).keys("bewley:file:*")
        problem(api.http.post("/v1/solve", json=on_grid(250_000)), 422, "too_large")
        long = SMALL | {"grid": {"a": {"nodes": [n / 7 - 1 for n in range(100_000)]}}}
        assert "Redis takes" in problem(api.http.post("/v1/jobs", json=long), 422, "too_large")["detail"]
