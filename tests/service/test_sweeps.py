"""A long sweep on several workers."""

from collections import Counter

import numpy as np
import orjson
import pytest

from benchmarks.economies import SMALL
from bewley import Result, solve
from bewley.example_specs import load_example
from bewley.models.validation import parse_spec
from bewley.result import leaves
from bewley.running import run
from bewley.runtime.progress import Share
from tests.servers import bewley, until


def sweep(spec, parameter, values):
    return spec | {"task": {"type": "sweep", "parameter": parameter, "values": list(map(float, values))}}


def assert_same(found, expected):
    assert [each["code"] for each in found["warnings"]] == [each["code"] for each in expected["warnings"]]
    assert [each["index"] for each in found["sweep.errors"]] == [
        each["index"] for each in expected["sweep.errors"]
    ]
    groups = {"prices", "aggregates"} & expected["sweep"].keys()
    assert groups
    for group in groups:
        for path, column in leaves(expected["sweep"][group]):
            np.testing.assert_allclose(
                found[f"sweep.{group}.{path}"], column, rtol=1e-6, atol=1e-7, err_msg=path
            )


def in_parts(spec, count):
    spec = parse_spec(spec)
    parts = {k: orjson.loads(run(spec, None, Share(k, count, {})).to_json())["points"] for k in range(count)}
    return run(spec, None, Share(count, count, parts))


@pytest.mark.parametrize(
    "spec",
    [
        sweep(load_example("household"), "r", np.linspace(0.01, 0.055, 400)),
        sweep(load_example("aiyagari"), "firm.tfp", np.linspace(0.08, 0.2, 200)),
        sweep(load_example("public_debt"), "agents.hh.rho", np.linspace(0.04, 0.06, 50)),
    ],
)
def test_parts_join_to_the_whole(spec):
    count = parse_spec(spec).parts
    assert count > 1
    assert_same(in_parts(spec, count), solve(spec))


def test_parts_stay_on_the_branch_that_one_process_follows():
    """The roots are c - 1 and c + 1, and from its guess a search finds whichever is nearer."""
    economy = {
        "model": "economy",
        "parameters": {"c": 0},
        "variables": {"x": 1.2},
        "equations": {"e": "(x - c)^2 = 1"},
    }
    spec = sweep(economy, "parameters.c", np.linspace(0, 3, 30))
    np.testing.assert_allclose(in_parts(spec, 3)["sweep.aggregates.x"], np.linspace(1, 4, 30), rtol=1e-6)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with bewley(
        tmp_path_factory.mktemp("pair"), "serve", "--workers", "2", BEWLEY_LEASE_SECONDS="3"
    ) as running:
        running.wait_until_warm(2)
        yield running


LONG = sweep(load_example("aiyagari"), "firm.tfp", np.linspace(0.08, 0.2, 400))


def test_a_kill_repeats_only_the_part_that_ran_and_others_are_served_meanwhile(pair):
    def parts(message):
        return [each for each in pair.events(path) if each["message"] == message]

    path, count = pair.submit(LONG), parse_spec(LONG).parts
    other = pair.submit(SMALL)
    until(lambda: len(parts("ended")) >= count / 2)
    assert 0.3 < pair.job(path)["progress"]["fraction"] <= 1
    pair.solver_of(path).kill()
    assert pair.job(path, wait=120)["status"] == "succeeded"
    starts = Counter(each["part"] for each in parts("started"))
    assert len(starts) == count + 1  # the last one joins the parts
    assert starts.total() <= len(starts) + 1
    assert pair.job(other)["status"] == "succeeded"
    order = [(each["job"], each.get("part")) for each in pair.events() if each["message"] == "started"]
    assert order.index((other[-32:], None)) < order.index((path[-32:], str(count - 1)))
    assert len({each["pid"] for each in parts("started")}) > 1
    assert_same(Result.from_npz(pair.http.get(f"{path}/result.npz").content), solve(LONG))
    assert "message was lost" not in pair.log.read_text()


def test_a_cancel_ends_every_part_and_leaves_no_file(pair):
    def files():
        return list(pair.log.parent.glob(".bewley/results/*.json"))

    path = pair.submit(LONG)
    until(lambda: any(each["message"] == "ended" for each in pair.events(path)))
    assert files()
    assert pair.http.post(f"{path}/cancel").json()["status"] == "cancelled"
    until(lambda: not files())
    assert pair.metric("jobs_running") == pair.metric("jobs_queued") == 0
