"""Jobs under repeated SIGKILLs of every part of `bewley serve`. Run as `python -m benchmarks.faults`."""

import itertools
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import httpx
import psutil

from benchmarks.economies import ENDLESS, SMALL
from benchmarks.s3 import NO_WEED, WEED, S3Server
from bewley import solve
from bewley_service.local.embedded import free_port
from bewley_service.local.processes import Restartable, child
from bewley_service.settings import variable

JOBS = 1000
# Each batch is followed by a kill, while its jobs are queued or running.
BATCH = 50
VICTIMS = ("solving process", "store", "worker", "API", "everything")
S3 = "S3 server"
PATIENCE = 180
# Large enough that jobs arrive faster than they are solved.
SPEC = SMALL | {"grid": {"a": {"max": 25, "points": 5000}}}

T = TypeVar("T")


@dataclass(frozen=True)
class Report:
    kills: Counter[str]
    outcomes: Counter[str]
    lost: int
    committed_twice: int
    wrong: int
    rerun: int
    stray_files: int


class Service:
    """`bewley serve` with its default settings, started again whenever it is found dead."""

    def __init__(self, folder: Path, stack: ExitStack, *, in_s3: bool = False, **settings: object) -> None:
        self._s3 = stack.enter_context(closing(S3Server(folder / "s3"))) if in_s3 else None
        # Only now, or the S3 server could be given the same port.
        port, self.log = free_port(), folder / "log"
        output = stack.enter_context(self.log.open("a"))
        command = [
            sys.executable,
            "-m",
            "bewley_service",
            "serve",
            f"--port={port}",
            f"--data-dir={folder}/data",
        ]
        clean = {name: value for name, value in os.environ.items() if not name.startswith("BEWLEY_")}
        self._results = self._s3.url if self._s3 else (folder / "data" / "results").as_uri()
        clean |= {variable(name): str(x) for name, x in (settings | {"results_url": self._results}).items()}
        start = partial(child, command, patience=30, env=clean, stdout=subprocess.DEVNULL, stderr=output)
        self._serve = stack.enter_context(closing(Restartable("launcher", start)))
        self._http = stack.enter_context(httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False))

    def ask(self, method: str, path: str, **options: Any) -> httpx.Response:
        def reply() -> httpx.Response | None:
            for part in filter(None, (self._serve, self._s3)):
                part.restart_if_dead()
            with suppress(httpx.TransportError):
                response = self._http.request(method, path, **options)
                return None if response.status_code == 503 else response
            return None

        return _until(reply)

    def events(self) -> list[dict[str, Any]]:
        return [json.loads(line) for line in re.findall(r"^\{.*\}$", self.log.read_text(), re.MULTILINE)]

    def files(self) -> int:
        """How many the result store holds, without the one that identifies the store."""
        if self._s3:
            return sum(len(batch) for batch in self._s3.store.list()) - 1
        return len(list(Path(self._results.removeprefix("file://")).iterdir())) - 1

    def kill(self, victim: str) -> None:
        if self._s3 and victim == S3:
            self._s3.process.kill()
            return
        launcher = psutil.Process(self._serve.process.pid)
        everything, parts = [launcher, *launcher.children(recursive=True)], launcher.children()
        starts = [each["pid"] for each in self.events() if each["message"] == "started"]
        chosen = {
            "solving process": [each for each in everything if each.pid == starts[-1]],
            "store": [each for each in parts if "-m" not in each.cmdline()],
            "worker": [each for each in parts if "worker" in each.cmdline()],
            "API": [launcher],
            "everything": everything,
        }[victim]
        assert chosen, f"there is no {victim} to kill"
        for process in chosen:
            with suppress(psutil.NoSuchProcess):
                process.kill()


def _until(find: Callable[[], T | None]) -> T:
    deadline = time.monotonic() + PATIENCE
    while not (found := find()):
        if time.monotonic() > deadline:
            raise TimeoutError("the service did not recover")
        time.sleep(0.02)
    return found


def trial(count: int, kinds: Sequence[str], **settings: Any) -> Report:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        service = Service(Path(folder), stack, **settings)
        victims = itertools.cycle(kinds)
        kills = Counter[str]()
        ids: list[str] = []

        def has_started_one(batch: list[str]) -> bool:
            service.ask("GET", "/healthz")
            return any(each.get("job") in batch for each in service.events() if each["message"] == "started")

        for first in range(0, count, BATCH):
            for number in range(first, min(first + BATCH, count)):
                reply = service.ask("POST", "/v1/jobs", json=SPEC, headers={"Idempotency-Key": str(number)})
                assert reply.is_success, reply.text
                ids.append(reply.json()["id"])
            _until(partial(has_started_one, ids[first:]))
            service.kill(victim := next(victims))
            kills[victim] += 1

        deadline = time.monotonic() + PATIENCE

        def final(job_id: str) -> dict[str, Any]:
            while True:
                job: dict[str, Any] = service.ask("GET", f"/v1/jobs/{job_id}?wait=2").json()
                is_lost = "finished_at" not in job  # the reply is an error
                if is_lost or job["finished_at"] or time.monotonic() > deadline:
                    return job

        ended = [job for job in map(final, ids) if job.get("finished_at")]
        paths = [f"/v1/jobs/{job['id']}/result?fields=aggregates" for job in ended if not job["error"]]
        expected = json.loads(solve(SPEC).select(["aggregates"]).to_json())["aggregates"]
        results = [service.ask("GET", path).json().get("aggregates") for path in paths]
        # The store counts every commit in the script that makes it.
        commits = re.findall(r"^bewley_jobs_ended_total\S* (\S+)", service.ask("GET", "/metrics").text, re.M)
        with suppress(TimeoutError):
            _until(lambda: service.files() <= len(paths))
        return Report(
            stray_files=service.files() - len(paths),
            kills=kills,
            outcomes=Counter(job["error"]["code"] if job["error"] else job["status"] for job in ended),
            lost=count - len(ended),
            committed_twice=round(sum(map(float, commits))) - len(ended),
            wrong=sum(result != expected for result in results),
            rerun=sum(job["attempts"] > 1 for job in ended),
        )


def recovery_seconds(service: Service, victim: str) -> float:
    """From a kill until the job that was running, with none queued, has started again."""
    path = service.ask("POST", "/v1/jobs", json=ENDLESS).headers["Location"]
    _until(lambda: service.ask("GET", path).json()["progress"])
    killed = time.monotonic()
    service.kill(victim)
    _until(lambda: service.ask("GET", path).json()["attempts"] > 1)
    seconds = time.monotonic() - killed
    service.ask("DELETE", path)
    return seconds


def _print(title: str, report: Report) -> None:
    rows = {
        "jobs accepted": JOBS,
        "kills": ", ".join(f"{victim} {n}" for victim, n in report.kills.items()),
        "outcomes": ", ".join(f"{outcome} {n}" for outcome, n in report.outcomes.items()),
        "lost": report.lost,
        "committed twice": report.committed_twice,
        "aggregates unlike an in-process solve's": report.wrong,
        "run more than once": report.rerun,
        "files of no job": report.stray_files,
    }
    print(f"\n| under kills, {title} | |\n|---|---|")
    for name, value in rows.items():
        print(f"| {name} | {value} |", flush=True)


def main() -> None:
    _print("in a folder", trial(JOBS, VICTIMS))
    if WEED:
        _print("in S3", trial(JOBS, (S3, *VICTIMS), in_s3=True))
    else:
        print(f"\nKills with results in S3 are left out, since {NO_WEED}.")
    print("\n| killed | its job runs again after |\n|---|---|")
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        service = Service(Path(folder), stack)
        for victim in VICTIMS:
            if victim != "store":  # whose loss interrupts no solve
                print(f"| {victim} | {recovery_seconds(service, victim):.0f} s |", flush=True)


if __name__ == "__main__":
    main()
