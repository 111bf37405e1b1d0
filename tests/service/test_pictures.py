from xml.etree import ElementTree

import psutil
import pytest

from benchmarks.economies import SMALL
from tests.service.replies import problem

PNG = b"\x89PNG\r\n\x1a\n"


def test_a_job_links_to_its_picture(server, solved):
    response = server.http.get(server.job(solved)["links"]["plot"])
    assert response.headers["Content-Type"] == "image/png"
    assert response.content.startswith(PNG)


@pytest.mark.skipif(not psutil.LINUX, reason="reads the process's memory map")
def test_the_api_itself_loads_neither_matplotlib_nor_numba(guarded):
    key = {"Authorization": "Bearer first-key"}
    path = guarded.http.post("/v1/solve", json=SMALL, headers=key).headers["Content-Location"]
    plot = path.replace("/result", "/plot.svg")
    response = guarded.http.get(plot, headers=key)
    assert response.headers["Content-Type"] == "image/svg+xml"
    assert ElementTree.fromstring(response.content).tag.endswith("svg")
    problem(guarded.http.get(plot), 401, "unauthorized")
    loaded = " ".join(part.path for part in psutil.Process(guarded.process.pid).memory_maps())
    assert "numpy" in loaded and "matplotlib" not in loaded and "numba" not in loaded


def test_a_snapshot_must_exist(http, solved):
    response = http.get(f"{solved}/plot.png?snapshot=0")
    problem(response, 422, "invalid_request")
    assert "task.snapshots" in response.json()["detail"]
    problem(http.get(f"{solved}/plot.png?snapshot=-1"), 422, "invalid_request")


def test_there_is_no_picture_without_a_result(http, endless):
    problem(http.get(f"{endless}/plot.png"), 409, "not_ready")
    problem(http.get(f"/v1/jobs/{'0' * 32}/plot.svg"), 404, "not_found")
