"""Real processes for tests: a Redis server and the `bewley` commands."""

import json
import os
import re
import select
import signal
import socket
import socketserver
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager, suppress
from http.server import ThreadingHTTPServer

import httpx
import psutil
import pytest

from bewley_service.local.embedded import free_port, server_for, wait_for_store
from bewley_service.local.processes import child

BEWLEY = [sys.executable, "-m", "bewley_service"]
# Only guards against hanging. A first start compiles every kernel, which takes minutes on a busy machine.
PATIENCE, FIRST_START_SECONDS = 300, 900
slow = pytest.mark.skipif(not os.environ.get("TEST_SLOW"), reason="slow: 'make slow' runs it")


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)
    return found


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def clean_environment(**more):
    return {name: value for name, value in os.environ.items() if not name.startswith("BEWLEY_")} | more


def script_with_own_modules(folder):
    """A user's script, which fails unless it gets the files beside it that have the names of our folders."""
    for name in ("solvers", "service", "worker"):
        (folder / f"{name}.py").write_text("owner = 'user'")
    (folder / "script.py").write_text(
        "import bewley, solvers, bewley_service.cli, service, bewley_worker.records, worker\n"
        "assert solvers.owner == service.owner == worker.owner == 'user'"
    )
    return folder / "script.py"


@contextmanager
def redis_server(folder, port=None, *options):
    folder.mkdir(exist_ok=True)
    port = port or free_port()
    command = [server_for(folder), "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    command += ["--appendonly", "yes", "--appendfsync", "always", "--aof-use-rdb-preamble", "no", *options]
    with child(command, patience=10, cwd=folder, stdout=subprocess.DEVNULL) as process:
        url = f"redis://127.0.0.1:{port}/0"
        assert wait_for_store(process, url)
        yield url


class Running:
    """A `bewley` command, its output and, if it listens, an HTTP client for it."""

    def __init__(self, process, log):
        self.process, self.log = process, log
        self.url = self.http = None

    def wait_for_address(self):
        def address():
            assert self.process.poll() is None, self.log.read_text()
            return re.search(r"at http://\S+:(\d+)\s", self.log.read_text())

        self.url = f"http://127.0.0.1:{until(address, FIRST_START_SECONDS)[1]}"
        self.http = httpx.Client(base_url=self.url, timeout=PATIENCE, trust_env=False)

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def solvers(self):
        """The pool's processes."""
        found = []
        for process in self.descendants():
            with suppress(psutil.Error):
                if "spawn_main" in " ".join(process.cmdline()):
                    found.append(process)
        return found

    def events(self, path=None):
        """The log's records, or those of one job."""
        records = [json.loads(line) for line in self.log.read_text().split("\n")[:-1] if line.startswith("{")]
        return [each for each in records if path is None or each.get("job") == path[-32:]]

    def solver_of(self, path):
        return psutil.Process([each["pid"] for each in self.events(path) if each["message"] == "started"][-1])

    def wait_until_warm(self, processes):
        until(lambda: sum(each["message"] == "warm" for each in self.events()) == processes, PATIENCE)

    def press_ctrl_c(self):
        os.killpg(self.process.pid, signal.SIGINT)
        return self.process.wait(60)

    def metric(self, name):
        return float(re.search(rf"^bewley_{name} (\S+)", self.http.get("/metrics").text, re.MULTILINE)[1])

    def submit(self, spec):
        response = self.http.post("/v1/jobs", json=spec)
        assert response.status_code == 202, response.text
        return response.headers["Location"]

    def job(self, path, wait=0):
        return self.http.get(path, params={"wait": wait}).json()

    def wait_until_solving(self, path, attempt=1):
        def is_solving():
            job = self.job(path)
            assert not job["finished_at"], job
            return job["progress"] and job["attempts"] == attempt

        until(is_solving, PATIENCE)


@contextmanager
def bewley(folder, *arguments, command=BEWLEY, **environment):
    log = folder / f"{time.monotonic_ns()}.log"
    # With no process set aside for quick jobs, a test can fill the workers. An empty value restores the default.
    defaults = {"BEWLEY_PORT": "0", "BEWLEY_QUICK_WORKERS": "0"}
    options = {"cwd": folder, "env": clean_environment(**defaults | environment)}
    with (
        log.open("w") as output,
        child([*command, *arguments], patience=30, stdout=output, stderr=output, **options) as process,
    ):
        running = Running(process, log)
        if arguments[0] == "worker":
            yield running
        else:
            running.wait_for_address()
            with closing(running.http):
                yield running


def refusal(folder, *arguments, **environment):
    options = {
        "cwd": folder,
        "env": clean_environment(**environment),
        "capture_output": True,
        "text": True,
        "timeout": 60,
    }
    run = subprocess.run([*BEWLEY, *arguments], **options)
    assert run.returncode == 1
    assert "Traceback" not in run.stderr
    return run.stderr


@contextmanager
def web_server(handler):
    """The URL of a server on loopback."""
    quiet = type(handler.__name__, (handler,), {"log_message": lambda *_: None})
    with ThreadingHTTPServer(("127.0.0.1", 0), quiet) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@contextmanager
def redirect(target):
    """A port whose new connections go to `target()`, while old ones stay where they are, as with a name in DNS."""

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError), socket.create_connection(("127.0.0.1", target())) as far:
                other = {self.request: far, far: self.request}
                while data := (ready := select.select(list(other), [], [])[0][0]).recv(2**16):
                    other[ready].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.server_address[1]
        server.shutdown()
