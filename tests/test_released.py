"""What earlier releases stored still opens, whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import bewley_client
import solvers
from solvers.result import leaves
from solvers.specs import parse_spec
from tests.servers import bewley

RELEASED = Path(__file__).parent / "released"


def read(path):
    return json.loads(path.read_text())


@pytest.mark.parametrize("folder", sorted(RELEASED.glob("*/appendonlydir")))
def test_a_data_folder(folder, tmp_path):
    shutil.copytree(folder, tmp_path / ".bewley" / folder.name)
    then = read(folder.parent / "jobs.json")
    with bewley(tmp_path, "serve", "--workers", "1") as server:
        links = then["succeeded"]["links"]
        assert server.job(links["self"]) == then["succeeded"]
        assert server.http.get(links["result"]).json() == then["result"]
        assert server.http.get(links["npz"]).content == (folder.parent / "huggett.npz").read_bytes()
        assert server.http.get(links["plot"]).status_code == 200
        repeated = server.http.post("/v1/jobs", json=then["spec"], headers={"Idempotency-Key": "kept"})
        assert repeated.json()["id"] == then["succeeded"]["id"]
        waited = server.job(then["queued"]["links"]["self"], wait=60)
        assert waited["headline"]["prices"] == pytest.approx(then["result"]["prices"], rel=1e-6)
        assert server.http.delete(links["self"]).status_code == 204
        assert len(server.http.get("/v1/jobs").json()["jobs"]) == 1


@pytest.mark.parametrize("file", sorted(RELEASED.glob("*/*.npz")))
@pytest.mark.parametrize("kind", [solvers.Result, bewley_client.Result])
def test_an_npz_file(file, kind):
    result = kind.from_npz(file.read_bytes())
    with np.load(file) as archive:
        for path, stored in archive.items():
            np.testing.assert_equal(
                result[path], json.loads(stored.item()) if stored.dtype.kind == "U" else stored
            )
    again = solvers.solve(result["spec"])
    assert {path for path, _ in leaves(dict(result))} <= {path for path, _ in leaves(dict(again))}


@pytest.mark.parametrize("file", sorted(RELEASED.glob("*/specs.json")))
def test_specs(file):
    for spec in read(file).values():
        assert parse_spec(spec).model == spec["model"]
