"""Fresh installs outside the checkout. They download packages and compile kernels."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from benchmarks.economies import SMALL
from tests.servers import (
    PATIENCE,
    bewley,
    clean_environment,
    redis_server,
    script_with_own_modules,
    slow,
    until,
)

pytestmark = slow

ROOT = Path(__file__).parents[2]
PINS = ("--quiet", "--constraint", ROOT / "constraints.txt")


@pytest.fixture
def venv(tmp_path):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    return tmp_path / "venv" / "bin"


def output(*command, cwd, **options):
    return subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_service(tmp_path, venv, source):
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        output(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT, cwd=tmp_path)
        (package,) = tmp_path.glob("*.whl")
    output(venv / "pip", "install", *PINS, package, cwd=tmp_path)
    output(venv / "python", script_with_own_modules(tmp_path), cwd=tmp_path)
    with bewley(tmp_path, "serve", "--workers", "1", command=[venv / "bewley"]) as server:
        spec = server.http.get("/v1/examples/aiyagari").text
        served = server.http.post("/v1/solve", json=json.loads(spec)).json()
    printed = output(venv / "bewley", "solve", "-", "--json", cwd=tmp_path, input=spec)
    assert json.loads(printed)["prices"] == served["prices"]
    output(
        venv / "python", "-c", "import bewley; bewley.solve('hank').plot().savefig('hank.pdf')", cwd=tmp_path
    )
    output(venv / "bewley", "solve", "hank", "--out", "hank.csv", cwd=tmp_path)
    assert (tmp_path / "hank.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "hank.csv").read_text().startswith("t,Y,pi,")


def test_the_client_alone_runs_its_readme(tmp_path, venv, server):
    output(venv / "pip", "install", *PINS, f"git+{ROOT.as_uri()}#subdirectory=client", cwd=tmp_path)
    assert "pydantic" not in output(venv / "pip", "list", cwd=tmp_path)
    code = re.search(r"```python\n(.*?)```", (ROOT / "client" / "README.md").read_text(), re.DOTALL)[1]
    printed = output(venv / "python", "-c", code.replace("http://127.0.0.1:8000", server.url), cwd=tmp_path)
    assert 0.045 < float(printed.split()[0]) < 0.047


USES = """
import json, sys
from bewley_client import Client

with Client(sys.argv[1]) as client:
    result = client.solve(json.loads(sys.argv[2]))
    assert client.download(result, "whole.npz").stat().st_size
assert result.to_pandas()["distribution.mass"].sum() > 0.999 and result.to_xarray()["value"].ndim == 2
assert result.save("picture.pdf").read_bytes().startswith(b"%PDF")
"""


def test_the_client_with_the_lowest_versions_that_it_allows(tmp_path, venv, server):
    install = ("-m", "uv", "pip", "install", "--quiet", "--python", venv / "python")
    project = ("--all-extras", "--requirement", ROOT / "client" / "pyproject.toml", ROOT / "client")
    output(sys.executable, *install, "--resolution", "lowest-direct", *project, cwd=tmp_path)
    assert re.search(r"^numpy +1\.", output(venv / "pip", "list", cwd=tmp_path), re.MULTILINE)
    output(venv / "python", "-c", USES, server.url, json.dumps(SMALL), cwd=tmp_path)


def test_the_commands_of_the_image_and_of_compose(tmp_path, venv):
    """All but the line that adds a user, with folders and addresses moved to where a test may put them."""
    dockerfile = (ROOT / "Dockerfile").read_text()
    source, cache = tmp_path / "source", tmp_path / "cache"
    source.mkdir()
    for name in " ".join(re.findall(r"^COPY (.+) \S+$", dockerfile, re.MULTILINE)).split():
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, source)
    inside = {"PATH": f"{venv}{os.pathsep}{os.environ['PATH']}", "NUMBA_CACHE_DIR": str(cache)}
    install, warm_up = re.findall(r"^RUN ((?:pip|python) .+)$", dockerfile, re.MULTILINE)
    for line, folder in ((install, source), (warm_up, tmp_path)):
        output("sh", "-c", line, cwd=folder, env=clean_environment(**inside))
    compiled = {file: file.stat().st_mtime_ns for file in cache.rglob("*.nb?")}
    health_check, start = map(json.loads, re.findall(r"CMD (\[.+\])$", dockerfile, re.MULTILINE))

    def check(api):
        environment = clean_environment(BEWLEY_PORT=api.url.rpartition(":")[2], **inside)
        until(
            lambda: subprocess.run(health_check, env=environment, capture_output=True).returncode == 0,
            PATIENCE,
        )
        assert api.http.post("/v1/solve", json=SMALL).status_code == 200

    with bewley(tmp_path, *start[1:], command=start[:1], **inside) as whole:
        check(whole)
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    with ExitStack() as stack:
        inside["BEWLEY_REDIS_URL"] = stack.enter_context(redis_server(tmp_path))
        api, *_ = [
            stack.enter_context(bewley(tmp_path, *command[1:], command=command[:1], **inside))
            for command in (services[name]["command"] for name in ("api", "worker", "worker"))
        ]
        check(api)
    assert compiled
    assert compiled == {file: file.stat().st_mtime_ns for file in cache.rglob("*.nb?")}, (
        "it did not start warm"
    )
