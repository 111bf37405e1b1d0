import json
import os
import pty
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bewley
from benchmarks.economies import ENDLESS, SMALL
from bewley.example_specs import load_example
from bewley_service.cli import main
from tests.examples import QUICK_EXAMPLES
from tests.servers import BEWLEY, PATIENCE, clean_environment, script_with_own_modules
from tests.servers import bewley as serving


@pytest.fixture(autouse=True)
def in_a_folder_with_a_spec(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", clean_environment(COLUMNS="30"))
    (tmp_path / "spec.json").write_text(json.dumps(SMALL))


# Skiba's model is there to show that where an economy settles depends on where it starts.
# With a lower bound on the policy rate there is also a liquidity trap, in which pi is about -r.
WARNS = {"skiba": {"multiple_distributions"}, "deficit": {"multiple_equilibria"}}


@pytest.mark.parametrize("name", QUICK_EXAMPLES)
def test_every_example_solves_by_name_into_a_sound_economy(tmp_path, capsys, name):
    assert main(["solve", name, "--out", "result.npz", "--out", "result.csv"]) == 0
    result, printed = bewley.read_result("result.npz"), capsys.readouterr().out
    assert printed.startswith(f"{load_example(name)['description']}\n")
    assert {each["code"] for each in result["warnings"]} == WARNS.get(name, set())
    assert np.min(result.get("policies.consumption", 1)) > 0
    assert len((tmp_path / "result.csv").read_text().splitlines()) > 1
    for field, value in result.headline().get("aggregates", {}).items():
        shown = float(re.search(rf"aggregates\.{field} +(\S+)", printed)[1])
        assert shown == pytest.approx(value, rel=1e-5, abs=result[f"grid_error.aggregates.{field}"])


def test_examples_are_listed_and_printed(capsys):
    assert main(["examples"]) == 0
    assert re.search(r"^hank +A one-asset HANK", capsys.readouterr().out, re.MULTILINE)
    assert main(["examples", "hank"]) == 0
    assert json.loads(capsys.readouterr().out) == load_example("hank")


def test_set_changes_numbers_lists_formulas_and_groups_that_are_not_there(capsys):
    changes = ["firm.tfp=0.11", "income.levels.0=0.9", "\u03c1=0.04", "means.rich=a > 1", "grid.a.points=50"]
    assert main(["solve", "aiyagari", "--json", *(f"--set={each}" for each in changes)]) == 0
    spec = json.loads(capsys.readouterr().out)["spec"]
    assert (spec["firm"]["tfp"], spec["income"]["levels"], spec["rho"]) == (0.11, [0.9, 2], 0.04)
    assert (spec["means"], spec["grid"]["a"]["points"]) == ({"rich": "a > 1"}, 50)


def test_set_reaches_a_key_that_is_itself_a_path(capsys):
    assert main(["solve", "estimate", "--json", "--set", "task.unknowns.parameters.kappa=[0.1, 1]"]) == 0
    assert json.loads(capsys.readouterr().out)["spec"]["task"]["unknowns"]["parameters.kappa"] == [0.1, 1]


def test_a_saved_result_gives_other_files_without_a_solve(tmp_path, monkeypatch):
    assert main(["solve", "spec.json", "--out", "first.npz"]) == 0
    monkeypatch.setattr("bewley.running.run", lambda *_, **__: pytest.fail("it was solved again"))
    assert (
        main(["solve", "first.npz", "--out", "one.pdf", "--panel", "saving", "--compare", "first.npz"]) == 0
    )
    assert main(["solve", "first.npz", "--out", "one.csv", "--table", "aggregates"]) == 0
    assert (tmp_path / "one.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "one.csv").read_text().startswith("name,value,grid_error,extrapolated\nassets,")


def test_the_user_s_own_files_take_the_place_of_no_package(tmp_path):
    for name in ("solvers", "worker", "service"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong file')")
    with serving(
        tmp_path, "serve", "--workers", "1", command=[Path(sys.executable).with_name("bewley")]
    ) as server:
        result = server.http.post("/v1/solve", json=SMALL).raise_for_status().headers["Content-Location"]
        assert server.http.get(f"{result}.csv").status_code == 200
    for arguments in (["-m", "bewley", "solve", "huggett"], ["-c", "import bewley; bewley.solve('huggett')"]):
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


def test_the_user_imports_their_own_files_beside_bewley(tmp_path):
    subprocess.run([sys.executable, script_with_own_modules(tmp_path)], check=True)


def test_standard_input_in_utf_16_to_json(tmp_path):
    command = [*BEWLEY, "solve", "-", "--json", "--out", "result.json"]
    run = subprocess.run(command, input=json.dumps(SMALL).encode("utf-16"), capture_output=True, check=True)
    assert json.loads(run.stdout)["aggregates"] == bewley.solve(SMALL).to_dict()["aggregates"]
    assert json.loads(run.stdout) == json.loads((tmp_path / "result.json").read_bytes())
    assert run.stderr == b""


def test_the_summary_has_errors_series_and_warnings():
    tree = {
        "spec": {"model": "huggett", "task": {"type": "sweep"}},
        "prices": {"r": 0.0123456789, "w": None},
        "grid_error": {"prices": {"r": 0.000123}},
        "sweep": {"values": np.arange(10.0), "prices": {"r": np.arange(10.0) / 10}},
        "warnings": [{"code": "coarse_grid", "message": "Add [more] points."}],
    }
    lines = [" ".join(line.split()) for line in str(bewley.Result(tree)).splitlines()]
    assert {
        "prices.r 0.0123 0.0001",
        "prices.w undefined",
        "sweep.values (4 of 10) 0 3 6 9",
        "prices.r 0 0.3 0.6 0.9",
        "warning (coarse_grid): Add [more] points.",
    } <= set(lines)


@pytest.mark.parametrize(("name", "row"), [("capital_tax", "welfare.mean_gain"), ("hank", "Y")])
def test_the_summary_starts_with_what_the_task_was_for(name, row):
    value, error = re.search(
        rf"^{row} +(\S+) +(\S+)", str(bewley.solve(name)).split("\n\n")[1], re.MULTILINE
    ).groups()
    assert 0 < float(error) < 0.01 * float(value)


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
        ("solve spec.json --out result.txt", ".npz, .json, .csv, .png, .svg, .pdf"),
        ("solve aiyagary", "the nearest is 'aiyagari'"),
        ("solve hank --set parameters.kapa=1", "Did you mean 'kappa'?"),
        ("solve spec.json --set rho", "PATH=VALUE"),
        ("solve spec.json --set income.levels.2=1", "from 0 to 1"),
        ("solve estimate --data nothing.csv", "task.data.series: cannot read"),
        ("solve spec.json --out a.png --compare spec.json", "is not a whole result"),
        ("solve spec.json --table states", "--table needs --out"),
        ("examples hanc", "Did you mean 'hank'?"),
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
