import json
import os
import pty
import re
import signal
import subprocess

import numpy as np
import pytest

import solvers
from benchmarks.economies import ENDLESS, SMALL
from service.cli import main
from service.cli.summary import print_summary
from solvers.examples import load_example
from tests.examples import QUICK_EXAMPLES
from tests.servers import BEWLEY, PATIENCE, clean_environment


@pytest.fixture(autouse=True)
def in_a_folder_with_a_spec(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", clean_environment(COLUMNS="30"))
    (tmp_path / "spec.json").write_text(json.dumps(SMALL))


@pytest.mark.parametrize("name", QUICK_EXAMPLES)
def test_every_example_solves_and_is_summarised(tmp_path, capsys, name):
    (tmp_path / "spec.json").write_text(json.dumps(load_example(name)))
    assert main(["solve", "spec.json", "--out", "result.npz"]) == 0
    result, printed = solvers.Result.from_npz((tmp_path / "result.npz").read_bytes()), capsys.readouterr().out
    assert printed.startswith(f"{load_example(name)['model']}, ")
    for name, value in result.headline().get("aggregates", {}).items():
        assert float(re.search(rf"aggregates\.{name} +(\S+)", printed)[1]) == pytest.approx(value, rel=1e-5)


def test_standard_input_in_utf_16_to_json(tmp_path):
    command = [*BEWLEY, "solve", "-", "--json", "--out", "result.json"]
    run = subprocess.run(command, input=json.dumps(SMALL).encode("utf-16"), capture_output=True, check=True)
    assert json.loads(run.stdout)["aggregates"] == solvers.solve(SMALL).to_dict()["aggregates"]
    assert json.loads(run.stdout) == json.loads((tmp_path / "result.json").read_bytes())
    assert run.stderr == b""


def test_the_summary_has_errors_series_and_warnings(capsys):
    tree = {
        "spec": {"model": "huggett", "task": {"type": "sweep"}},
        "prices": {"r": 0.0123456789, "w": None},
        "grid_error": {"prices": {"r": 0.000123}},
        "sweep": {"values": np.arange(10.0), "prices": {"r": np.arange(10.0) / 10}},
        "warnings": [{"code": "coarse_grid", "message": "Add [more] points."}],
    }
    print_summary(solvers.Result(tree))
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert {
        "prices.r 0.0123457 0.00012",
        "prices.w undefined",
        "sweep.values (4 of 10) 0 3 6 9",
        "prices.r 0 0.3 0.6 0.9",
        "warning (coarse_grid): Add [more] points.",
    } <= set(lines)


def test_long_work_shows_a_bar_on_a_narrow_terminal_and_ctrl_c_ends_it(tmp_path):
    (tmp_path / "spec.json").write_text(
        json.dumps(ENDLESS | {"solver": ENDLESS["solver"] | {"time_limit": PATIENCE}})
    )
    screen, terminal = pty.openpty()
    environment = clean_environment(TERM="xterm")
    with subprocess.Popen([*BEWLEY, "solve", "spec.json"], stderr=terminal, env=environment) as process:
        os.close(terminal)
        shown = b""
        # A frame of the solve itself, whose words are too long for the 30 columns.
        while not re.search(rb"hjb, resid[^\r]*\d:\d\d:\d\d", shown):
            shown += os.read(screen, 1000)
        process.send_signal(signal.SIGINT)
    os.close(screen)
    assert process.returncode == 130


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("solve nothing.json", "cannot read nothing.json"),
        ("solve faulty.json", "invalid_spec: r: is given 2 times"),
        ("solve spec.json --out result.txt", ".npz, .json, .png, .svg"),
        ("solve spec.json --out nowhere/result.npz", "no folder nowhere"),
        ("solve spec.json --out spec.json", "overwrite the spec"),
        ("serve --workers 0", "--workers"),
        ("api", "give --redis-url"),
        ("worker --redis-url localhost", "redis://"),
    ],
)
def test_a_mistake_is_one_line_on_standard_error(tmp_path, capsys, arguments, cause):
    (tmp_path / "faulty.json").write_text('{"r": 1, "r": 2}')
    assert main(arguments.split()) == 1
    printed = capsys.readouterr()
    assert cause in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)


def test_a_list_of_no_keys_does_not_turn_access_control_off(monkeypatch, capsys):
    monkeypatch.setenv("BEWLEY_API_KEYS", " , ")
    assert main(["api"]) == 1
    assert "BEWLEY_API_KEYS" in capsys.readouterr().err
