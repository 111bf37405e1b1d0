"""Requests generated from our own OpenAPI document meet no 500 and no reply outside that document."""

import os
import subprocess
import sys
from pathlib import Path

from benchmarks.economies import SMALL
from tests.servers import bewley, clean_environment

CHECKS = [
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
    "use_after_free",
]
EXAMPLES = os.environ.get("TEST_FUZZ_EXAMPLES", "15")
PHASES = os.environ.get("TEST_FUZZ_PHASES", "fuzzing")


def test_generated_requests(tmp_path):
    # Its own server, whose time limit ends the jobs that chance makes long.
    with bewley(tmp_path, "serve", "--workers", "1", BEWLEY_MAX_JOB_SECONDS="1") as running:
        # Chance finds no job, so the routes that read one are given one that has a result.
        path = running.submit(SMALL)
        assert running.job(path, wait=60)["status"] == "succeeded"
        (tmp_path / "schemathesis.toml").write_text(
            '[[operations]]\ninclude-method = "GET"\ninclude-path-regex = "/jobs/"\n'
            f'parameters = {{ "path.id" = "{path.rpartition("/")[2]}" }}\n'
        )
        command = [
            *(Path(sys.executable).with_name("schemathesis"), "run", f"{running.url}/openapi.json"),
            *("--seed", "1", "--max-examples", EXAMPLES, "--phases", PHASES, "--checks", ",".join(CHECKS)),
            *("--suppress-health-check", "all", "--generation-database", "none", "--no-shrink"),
        ]
        environment = clean_environment(NO_PROXY="127.0.0.1")
        run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        print(run.stdout)
        assert run.returncode == 0, run.stderr
        assert "Traceback" not in running.log.read_text()
