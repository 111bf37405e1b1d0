"""Large specs and results: the same answers as small ones, and no stall for other callers."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from benchmarks.economies import SMALL
from bewley import Result
from bewley_service.http.streaming import StreamedResult
from bewley_worker.results import Reader
from tests.service.replies import problem

JSON = {"Content-Type": "application/json"}
PADDING = " " * 200_000


def while_others_are_served(http, action):
    """In an API that blocked, one of the other requests would wait for most of the time that the action takes."""
    waits, started = [], time.monotonic()
    with ThreadPoolExecutor(1) as thread:
        outcome = thread.submit(action)
        while not outcome.done():
            waits.append(http.post("/v1/validate", json=SMALL).raise_for_status().elapsed.total_seconds())
    assert max(waits) < 0.6 * (time.monotonic() - started)
    return outcome.result()


@pytest.mark.parametrize("shape", [(), (0,), (3, 2), (100_000,), (40_000, 3), (2, 40_000), (2, 300, 200)])
def test_a_streamed_result_is_the_same_as_a_whole_one(shape):
    array = np.random.default_rng(0).random(shape) if shape else 1.5
    tree = {
        "spec": {"a.b": [1]},
        "none": {},
        "x": {"c": array, "f": np.transpose(array) if shape else 2, "nan": np.nan},
    }
    whole = Result({"format": 1, "text": "long" * 10_000} | tree)
    data = whole.to_npz()
    streamed = StreamedResult.open(Reader(lambda start, end: data[start:end], len(data)))
    assert b"".join(streamed.json_chunks()) == whole.to_json()
    assert Result.from_npz(b"".join(streamed.npz_chunks())).to_json() == whole.to_json()


def test_a_large_result_is_made_only_as_fast_as_it_is_read(server, http):
    path = server.submit(SMALL | {"grid": {"a": {"max": 25, "points": 400_000}}})
    assert server.job(path, wait=60)["status"] == "succeeded"
    api = psutil.Process(server.process.pid)
    before = api.memory_info().rss
    with http.stream("GET", f"{path}/result") as response:
        first = next(pieces := response.iter_bytes())
        assert http.post("/v1/validate", json=SMALL).status_code == 200
        grown, content = api.memory_info().rss - before, b"".join([first, *pieces])
    assert grown < len(content) / 3
    stored = Result.from_npz(http.get(f"{path}/result.npz").content)
    assert content == stored.to_json()
    part = Result.from_npz(http.get(f"{path}/result.npz?fields=value").content)
    np.testing.assert_array_equal(part["value"], stored["value"])
    problem(http.get(f"{path}/result?fields=nothing"), 422, "invalid_request")
    http.delete(path)


def test_a_picture_stalls_nobody(http, solved):
    response = while_others_are_served(http, lambda: http.get(f"{solved}/plot.png"))
    assert response.headers["Content-Type"] == "image/png"


def test_a_long_spec_stalls_nobody(http):
    nodes = np.linspace(-1, 25, 100_000).tolist()
    body = json.dumps(SMALL | {"grid": {"a": {"nodes": nodes}}})
    response = while_others_are_served(http, lambda: http.post("/v1/validate", content=body, headers=JSON))
    assert response.json()["spec"]["grid"]["a"]["nodes"] == nodes


def test_a_long_body_has_the_same_faults(http):
    text = json.dumps(SMALL | {"rho": True})
    short, long = (http.post("/v1/jobs", content=text + tail, headers=JSON) for tail in ("", PADDING))
    assert problem(long, 422, "invalid_spec") == short.json()


def test_a_long_body_is_the_same_job(http):
    text, headers = json.dumps(SMALL), JSON | {"Idempotency-Key": "long or short"}
    long, short = (http.post("/v1/solve", content=text + tail, headers=headers) for tail in (PADDING, ""))
    assert long.headers["Content-Location"] == short.headers["Content-Location"]
    assert long.json()["aggregates"] == http.post("/v1/solve", json=SMALL).json()["aggregates"]


def test_very_many_faults_cost_the_api_no_memory(server, http):
    api = psutil.Process(server.process.pid)
    before = api.memory_info().rss
    body = json.dumps(SMALL | {"grid": {"a": {"nodes": [None] * 200_000}}})
    response = while_others_are_served(http, lambda: http.post("/v1/jobs", content=body, headers=JSON))
    assert response.status_code == 422
    assert api.memory_info().rss - before < 50 * 2**20


@pytest.mark.parametrize("route", ["/v1/solve", "/v1/jobs", "/v1/validate"])
def test_a_costly_spec_is_refused_at_once(http, route):
    spec = SMALL | {"grid": {"a": {"max": 25, "points": 10**6}}, "solver": {"method": "explicit"}}
    refusal = problem(http.post(route, json=spec), 422, "too_large")
    assert "would take roughly" in refusal["detail"]
    assert refusal["job"] is None


def test_json_is_compressed_for_callers_who_ask(http, solved):
    packed, plain = (http.get(f"{solved}/result", headers={"Accept-Encoding": way}) for way in ("gzip", ""))
    assert (packed.headers["Content-Encoding"], plain.headers.get("Content-Encoding")) == ("gzip", None)
    assert packed.content == plain.content
    assert packed.num_bytes_downloaded < 0.6 * plain.num_bytes_downloaded
    for tail in ("result.npz", "events"):
        assert "Content-Encoding" not in http.get(f"{solved}/{tail}").headers
