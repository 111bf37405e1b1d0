"""The jobs that an earlier release left queued or running, when it was killed, end with the right results."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.servers import bewley, until

RELEASED = Path(__file__).parent / "released"


def test_the_jobs_of_format_2_are_finished(tmp_path):
    """Huggett's economy was running. The others solve x^3 = c, and one sweep had stored the first of three parts."""
    folder = RELEASED / "unfinished" / "2"
    shutil.copytree(folder, tmp_path / ".bewley")
    then = json.loads((folder / "jobs.json").read_text())
    with bewley(tmp_path, "serve", "--workers", "1", BEWLEY_LEASE_SECONDS="2") as server:
        results = {}
        for name, job in then.items():
            assert server.job(job["links"]["self"], wait=120)["status"] == "succeeded", name
            results[name] = server.http.get(job["links"]["result"]).json()
        until(lambda: not list(tmp_path.glob(".bewley/results/*.json")))
        assert server.metric("jobs_running") == server.metric("jobs_queued") == 0
    # That release's own rate and error.
    assert results["running"]["prices"]["r"] == pytest.approx(0.0414085, abs=6.7e-05)
    assert results["queued"]["aggregates"]["x"] == pytest.approx(2)
    for name, first in (("half_done_sweep", 1), ("queued_sweep", 1001)):
        roots = np.cbrt(np.arange(first, first + 900))
        np.testing.assert_allclose(results[name]["sweep"]["aggregates"]["x"], roots, rtol=1e-6)
