"""The image and the compose file, as far as they can be checked without an engine."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from bewley_service.settings import Settings, variable

ROOT = Path(__file__).parents[2]
TOOLS = Path(sys.executable).parent


def test_the_dockerfile_passes_hadolint():
    run = subprocess.run([TOOLS / "hadolint", ROOT / "Dockerfile"], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_the_compose_file_fits_the_compose_schema():
    command = [
        TOOLS / "check-jsonschema",
        "--builtin-schema",
        "vendor.compose-spec",
        ROOT / "docker-compose.yml",
    ]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_compose_publishes_only_the_api_and_only_on_loopback():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    published = [
        (name, port.split(":")[0]) for name, each in services.items() for port in each.get("ports", [])
    ]
    assert published == [("api", "127.0.0.1")]


def start_of_redis(folder, size):
    """Runs compose's command, up to the arguments that it gives the image's own entry point."""
    command = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]["redis"]["command"]
    (folder / "docker-entrypoint.sh").write_text('#!/bin/sh\necho "$@"\n')
    (folder / "docker-entrypoint.sh").chmod(0o755)
    environment = {"PATH": f"{folder}:{os.environ['PATH']}", "BEWLEY_MAX_STORE_BYTES": size}
    command = [each.replace("$$", "$") for each in command]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(
    "size", ["4GiB", "1.5GiB", "1.5 gb", "500MB", ".5G", "2TiB", "90000kib", "10000000", "9000000B"]
)
def test_compose_gives_redis_the_size_that_bewley_reads(tmp_path, size):
    expected = Settings(max_store_bytes=size).max_store_bytes
    assert start_of_redis(tmp_path, size).stdout.split()[-2:] == ["--maxmemory", str(expected)]


@pytest.mark.parametrize("size", ["lots", "1,5GiB", "0", "4", "'; echo '"])
def test_compose_names_a_faulty_size(tmp_path, size):
    run = start_of_redis(tmp_path, size)
    assert (run.returncode, run.stdout) == (1, "")
    assert "BEWLEY_MAX_STORE_BYTES" in run.stderr


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="there is no docker-compose on PATH")
def test_compose_passes_on_the_variables_of_object_storage_that_are_set():
    given = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy", "AWS_REGION": "eu-north-1"}
    command = [shutil.which("docker-compose"), "--env-file", os.devnull, "config", "--format", "json"]
    services = json.loads(subprocess.check_output(command, cwd=ROOT, env=given))["services"]
    for name in ("api", "worker"):
        passed = services[name]["environment"].items()
        assert {key: value for key, value in passed if key.startswith("AWS_") and value is not None} == given
    assert services["api"]["environment"]["BEWLEY_OPEN_ACCESS"] == "true"


def test_the_image_copies_only_what_its_context_holds():
    lines = re.findall(r"^COPY (.+) \S+$", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    admitted = re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert admitted
    assert sorted(" ".join(lines).split()) == sorted(admitted)
    assert all((ROOT / name).exists() for name in admitted)


def test_the_files_use_and_the_manual_lists_the_settings_that_exist():
    def named_in(file):
        return set(re.findall(r"BEWLEY_[A-Z_]+", (ROOT / file).read_text()))

    settings = set(map(variable, Settings.model_fields))
    used = named_in("Dockerfile") | named_in("docker-compose.yml")
    assert used and used <= settings
    assert named_in("docs/operations.md") == settings
