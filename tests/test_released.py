"""What earlier releases stored still opens, whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from bewley import Result, parse_spec, read_result, solve
from bewley_client.results.tree import leaves
from tests.servers import bewley

RELEASED = Path(__file__).parent / "released"


def released(pattern):
    found = sorted(RELEASED.glob(pattern))
    assert found, f"nothing matches {pattern}, and pytest would only skip its test"
    return found


def holds(whole, part):
    """Whether `whole` is `part` with, at most, more fields."""
    if isinstance(part, dict):
        return all(name in whole and holds(whole[name], value) for name, value in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(holds, whole, part))
    return whole == part


def read(path):
    return json.loads(path.read_text())


@pytest.mark.parametrize("folder", released("*/appendonlydir"))
def test_a_data_folder(folder, tmp_path):
    for each in filter(Path.is_dir, folder.parent.iterdir()):
        shutil.copytree(each, tmp_path / ".bewley" / each.name)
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


@pytest.mark.parametrize("file", released("*/*.npz"))
def test_an_npz_file(file):
    result = Result.from_npz(file.read_bytes())
    assert Result.from_npz(result.to_npz()).to_json() == result.to_json()
    with np.load(file) as archive:
        for path, stored in archive.items():
            np.testing.assert_equal(
                result[path], json.loads(stored.item()) if stored.dtype.kind == "U" else stored
            )
    again = solve(result["spec"])
    assert {path for path, _ in leaves(dict(result))} <= {path for path, _ in leaves(dict(again))}


@pytest.mark.parametrize("file", released("*/jobs.json"))
def test_a_json_result(file, tmp_path):
    stored = read(file)["result"]
    (tmp_path / "result.json").write_text(json.dumps(stored))
    result = read_result(tmp_path / "result.json")
    assert result.to_dict() == stored
    np.testing.assert_array_equal(result["value"], read_result(file.with_name("huggett.npz"))["value"])


@pytest.mark.parametrize("file", released("*/specs.json"))
def test_specs_keep_every_value(file):
    specs = read(file)
    assert specs
    for name, spec in specs.items():
        assert holds(parse_spec(spec).to_dict(), spec), name
