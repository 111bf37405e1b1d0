"""Large specs and results: the same answers as small ones, and no stall for other callers."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from benchmarks.economies import SMALL
from service.http.streaming import StreamedResult
from solvers import Result
from tests.service.replies import problem

JSON = {"Content-Type": "application/json"}
PADDING = " " * 200_000


def while_others_are_served(http, action):
    """An API that blocked would answer a request or two before the work began, and the next only after it."""
    served = 0
    with ThreadPoolExecutor(1) as thread:
        outcome = thread.submit(action)
        while not outcome.done():
            http.post("/v1/validate", json=SMALL).raise_for_status()
            served += 1
    assert served >= 4
    return outcome.result()


@pytest.mark.parametrize("shape", [(), (0,), (3, 2), (100_000,), (40_000, 3), (2, 40_000), (2, 300, 200)])
def test_streamed_json_is_the_same_as_whole(shape):
    array = np.random.default_rng(0).random(shape) if shape else 1.5
    tree = {"spec": {"a.b": [1]}, "none": {}, "x": {"c": array, "f": np.transpose(array), "nan": np.nan}}
    assert b"".join(StreamedResult(tree).json_chunks()) == Result(tree).to_json()


def test_a_large_result_stalls_nobody(server, http):
    path = server.submit(SMALL | {"grid": {"a": {"max": 25, "points": 100_000}}})
    assert server.job(path, wait=60)["status"] == "succeeded"
    response = while_others_are_served(http, lambda: http.get(f"{path}/result"))
    assert response.headers["Transfer-Encoding"] == "chunked"
    stored = Result.from_npz(http.get(f"{path}/result.npz").content)
    assert response.content == stored.to_json()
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
