"""A small solve's round trip over HTTP, and a restart. Run as `python -m benchmarks.service`."""

import http.client
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

from benchmarks.economies import SMALL
from bewley import solve
from bewley.example_specs import load_example
from bewley_service.settings import variable

ROUNDS = 200
RESTARTS = 3
# The server is ready with one warm process, while the other may still be loading.
WARM_UP_SECONDS = 2
SPECS: dict[str, dict[str, Any]] = {
    "household, 500 x 2": SMALL,
    "Aiyagari, automatic grid": load_example("aiyagari"),
}


@contextmanager
def serving(
    folder: str, workers: int = 2, **settings: object
) -> Iterator[tuple[http.client.HTTPConnection, int]]:
    """A connection to a new `bewley serve`, and its process id."""
    command = [
        sys.executable,
        "-m",
        "bewley_service",
        "serve",
        "--port",
        "0",
        "--workers",
        str(workers),
        "--data-dir",
        folder,
    ]
    environment = os.environ | {variable(name): str(value) for name, value in settings.items()}
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, env=environment
    ) as server:
        try:
            assert server.stdout is not None
            ready = next(filter(None, (re.search(r"ready at http://(\S+)", line) for line in server.stdout)))
            with closing(http.client.HTTPConnection(ready[1])) as connection:
                yield connection, server.pid
        finally:
            server.terminate()


def post(connection: http.client.HTTPConnection, spec: dict[str, Any]) -> None:
    connection.request("POST", "/v1/solve", json.dumps(spec).encode(), {"Content-Type": "application/json"})
    response = connection.getresponse()
    body = response.read()
    if response.status != 200:
        raise RuntimeError(body.decode())


def milliseconds(action: Callable[[], object]) -> tuple[float, float]:
    """The median and the 95th percentile."""
    settled = time.perf_counter() + WARM_UP_SECONDS
    while time.perf_counter() < settled:
        action()
    times = []
    for _ in range(ROUNDS):
        started = time.perf_counter()
        action()
        times.append(1000 * (time.perf_counter() - started))
    cuts = statistics.quantiles(times, n=20)
    return cuts[9], cuts[18]


def sweep_seconds(workers: int) -> float:
    task = {"type": "sweep", "parameter": "firm.tfp", "values": [0.08 + n / 8000 for n in range(1000)]}
    with tempfile.TemporaryDirectory() as folder, serving(folder, workers) as (connection, _):
        time.sleep(WARM_UP_SECONDS)
        started = time.perf_counter()
        post(connection, load_example("aiyagari") | {"task": task})
        return time.perf_counter() - started


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        print("| solve | in-process | over HTTP, median | 95th percentile |\n|---|---|---|---|")
        with serving(folder) as (connection, _):
            for name, spec in SPECS.items():
                median, slow = milliseconds(partial(post, connection, spec))
                alone, _ = milliseconds(partial(solve, spec))
                print(f"| {name} | {alone:.1f} ms | {median:.1f} ms | {slow:.1f} ms |")
        seconds = []
        for _ in range(RESTARTS):
            started = time.perf_counter()
            with serving(folder) as (connection, _):
                post(connection, load_example("aiyagari"))
                seconds.append(time.perf_counter() - started)
        print(f"\nFrom a restart to the first result: {statistics.median(seconds):.1f} s")
    one, two = sweep_seconds(1), sweep_seconds(2)
    print(
        f"A sweep of 1,000 values: {one:.1f} s on one worker and {two:.1f} s on two, {one / two:.2f} times as fast"
    )


if __name__ == "__main__":
    main()
