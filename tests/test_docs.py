"""The manual's examples run as printed, and its links lead somewhere."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import bewley
from bewley import solve
from tests.examples import SLOW_EXAMPLES
from tests.servers import slow

ROOT = Path(__file__).parents[1]
PAGES = [str(page.relative_to(ROOT)) for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]]


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    fenced = re.findall(r"^```(\w*)\n(.*?)^```$", text_of(page), re.MULTILINE | re.DOTALL)
    return [code for kind, code in fenced if kind == language]


def run_python(code, folder, **names):
    script = folder / "example.py"
    script.write_text(code)
    return runpy.run_path(str(script), names)


def run_shell(code, server, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["bash", "-ec", code.replace("localhost:8000", server.url)]
    environment = os.environ | {"PATH": path, "no_proxy": "*"}
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, check=True
    ).stdout


SPECS = [
    pytest.param(code, id=page)
    for page in PAGES
    for code in blocks(page, "json")
    if code.startswith('{"model"')
]
assert SPECS, "the manual's specs were not found, and pytest would only skip their test"


@pytest.mark.parametrize("code", SPECS)
def test_a_spec_in_the_manual_solves_on_a_grid_that_is_fine_enough(code):
    assert not {"coarse_grid", "upper_bound_binds", "lower_bound_binds"} & {
        entry["code"] for entry in solve(json.loads(code))["warnings"]
    }


def test_the_readme_prints_what_it_says(tmp_path, capsys):
    assert run_python(blocks("README.md", "python")[0], tmp_path)["result"]["warnings"] == []
    assert [capsys.readouterr().out] == blocks("README.md", "")


def test_every_example_is_listed():
    listed = re.findall(r"^\| `(\w+)` \| (.*?) \|", text_of("docs/examples.md"), re.MULTILINE)
    assert listed
    assert dict(listed) == bewley.examples()


@slow
@pytest.mark.parametrize("name", SLOW_EXAMPLES)
def test_the_slower_examples_solve_without_a_warning(name):
    result = solve(name)
    assert result["warnings"] == []
    assert len(result.plot().axes) > 3


def test_the_command_line_examples_run(server, tmp_path):
    run_shell(blocks("docs/using.md", "sh")[1], server, tmp_path)
    assert (tmp_path / "both.pdf").exists() and "wealth_gini" in (tmp_path / "statistics.csv").read_text()


@pytest.mark.parametrize(
    ("language", "program"), [("r", "Rscript"), ("matlab", "octave-cli"), ("julia", "julia")]
)
def test_the_calls_from_other_languages_run(server, tmp_path, language, program):
    if not (os.environ.get("TEST_SLOW") and shutil.which(program)):
        pytest.skip(f"'make slow' runs it, where there is {program}")
    (tmp_path / "call").write_text(
        blocks("docs/using.md", language)[0].replace("http://127.0.0.1:8000", server.url)
    )
    expected = bewley.solve(bewley.example("household") | {"borrowing_limit": 0})["aggregates.assets"]
    assert float(run_shell(f"{program} call", server, tmp_path).split()[-1]) == pytest.approx(
        expected, rel=1e-4
    )


def test_the_estimate_reads_its_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(bewley.example("estimate")["task"]["data"]["series"]).to_csv("quarters.csv")
    result = run_python(blocks("docs/estimation.md", "python")[0], tmp_path)["result"]
    assert abs(result["estimated.parameters.kappa"] - 0.15) < 2 * result["standard_errors.parameters.kappa"]


def test_the_tutorial_on_history_prints_what_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "docs/accounts.csv", tmp_path)
    run_python("\n".join(blocks("docs/history.md", "python")), tmp_path)
    heading, *printed = blocks("docs/history.md", "")
    assert text_of("docs/accounts.csv").startswith(heading)
    assert capsys.readouterr().out == "".join(printed)
    assert len(pd.read_csv("history.csv")) == 100


def test_the_tutorial_prints_its_table(tmp_path, capsys):
    (code,) = blocks("docs/tutorial.md", "python")
    run_python(code, tmp_path)
    *rows, gains, _ = capsys.readouterr().out.splitlines()
    assert len(rows) == 4 and gains.startswith("89% gain, by 1.0%")
    for year, *figures in map(str.split, rows):
        assert f"| {float(year):g} | {' | '.join(figures)} |" in text_of("docs/tutorial.md")


def test_the_hank_tutorial_prints_what_it_says(tmp_path, capsys):
    run_python("\n".join(blocks("docs/hank.md", "python")), tmp_path)
    assert [capsys.readouterr().out] == blocks("docs/hank.md", "")


@pytest.mark.parametrize("steps", [2, pytest.param(3, marks=slow)])
def test_the_tutorial_on_firms_prints_what_it_says(tmp_path, capsys, steps):
    run_python("\n".join(blocks("docs/firms.md", "python")[:steps]), tmp_path)
    assert capsys.readouterr().out == "".join(blocks("docs/firms.md", "")[:steps])


def test_the_shell_example_of_the_api_runs(server, tmp_path):
    assert '"grid_error":{"prices":{"r":' in run_shell(blocks("docs/api.md", "sh")[0], server, tmp_path)


def test_the_client_example_runs(server, tmp_path):
    code = blocks("docs/api.md", "python")[0].replace("http://127.0.0.1:8000", server.url)
    rates = run_python(code, tmp_path, spec=server.http.get("/v1/examples/aiyagari").json())["rates"]
    assert rates[0] < 0.04 < rates[1] < 0.05 < rates[2] < 0.06


def test_the_in_process_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_python(blocks("docs/using.md", "python")[0], tmp_path)["saving"].ndim == 2
    assert (tmp_path / "saving.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_a_file_and_a_heading(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text_of(page), flags=re.DOTALL)
    for file, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = (ROOT / page).parent / file if file else ROOT / page
        assert target.exists(), file
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_the_studies_run_as_the_manual_says(tmp_path):
    found = run_python("\n".join(blocks("docs/studies.md", "python")), tmp_path)
    assert found["output"].shape == (3, 2, 4) and len(found["table"]) == 24
    assert 1 < found["rule"] < solve("optimal_rule")["optimal.parameters.phi"]
    assert 0 < found["error"] < found["slope"] / 5
