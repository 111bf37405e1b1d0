"""The image and the compose file, as far as they can be checked without an engine."""

import re
import subprocess
import sys
from pathlib import Path

import yaml

from service.settings import Settings, variable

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
