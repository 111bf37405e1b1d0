"""The manual's examples run as printed, and its links lead somewhere."""

import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from solvers import solve
from solvers.result import scalars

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


@pytest.mark.parametrize("code", SPECS)
def test_a_spec_in_the_manual_solves_on_a_grid_that_is_fine_enough(code):
    assert not {"coarse_grid", "upper_bound_binds", "lower_bound_binds"} & {
        entry["code"] for entry in solve(json.loads(code))["warnings"]
    }


def test_the_readme_request_gives_the_answer_printed_under_it(server, tmp_path):
    (request,) = (code for code in blocks("README.md", "sh") if code.startswith("curl"))
    (printed,) = blocks("README.md", "")
    answer = scalars(json.loads(run_shell(request, server, tmp_path)))
    assert answer == pytest.approx(scalars(json.loads(printed)), abs=1e-6)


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


def test_the_shell_example_of_the_api_runs(server, tmp_path):
    assert '"grid_error":{"prices":{"r":' in run_shell(blocks("docs/api.md", "sh")[0], server, tmp_path)


def test_the_client_example_runs(server, tmp_path):
    code = blocks("docs/api.md", "python")[0].replace("http://127.0.0.1:8000", server.url)
    rates = run_python(code, tmp_path, spec=server.http.get("/v1/examples/aiyagari").json())["rates"]
    assert rates[0] < 0.04 < rates[1] < 0.05 < rates[2] < 0.06


def test_the_in_process_example_runs(tmp_path):
    spec = json.loads(blocks("docs/models/huggett.md", "json")[0])
    names = run_python(blocks("docs/specs.md", "python")[0], tmp_path, spec=spec)
    assert names["rate"] < spec["rho"] and names["saving"].ndim == 2


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_a_file_and_a_heading(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text_of(page), flags=re.DOTALL)
    for file, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = (ROOT / page).parent / file if file else ROOT / page
        assert target.exists(), file
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
