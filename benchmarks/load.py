"""The service under load, on loopback. Run as `python -m benchmarks.load`; `--help` lists the sizes."""

import argparse
import asyncio
import json
import statistics
import sys
import tempfile
import time
from collections.abc import Awaitable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import psutil
import redis

from benchmarks.economies import ENDLESS, SMALL
from benchmarks.service import serving
from benchmarks.timing import table

QUEUE_DEPTH = 300
MEMORY_CAP = 2**30
MIB = 2**20
HUGE = SMALL | {"task": {"type": "panel", "agents": 124_000, "horizon": 100}}


@dataclass
class Reply:
    status: int
    chunks: list[bytes]
    seconds: float

    def json(self) -> Any:
        return json.loads(b"".join(self.chunks))


class Caller:
    """One connection. A full HTTP client would take a large share of the cores that it measures."""

    def __init__(self, port: int) -> None:
        self._port = port

    async def __aenter__(self) -> Self:
        self._reader, self._writer = await asyncio.open_connection("127.0.0.1", self._port, limit=MIB)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._writer.close()

    async def ask(self, request: str, spec: object = b"", expect: int | None = 200) -> Reply:
        body = spec if isinstance(spec, bytes) else json.dumps(spec).encode()
        head = f"{request} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
        started = time.perf_counter()
        self._writer.write(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body)
        lines = (await self._reader.readuntil(b"\r\n\r\n")).decode().lower().split("\r\n")
        headers = dict(line.split(": ", 1) for line in lines[1:-2])
        chunks = [await self._reader.readexactly(int(headers.get("content-length", 0)))]
        while "transfer-encoding" in headers and (len(chunks) == 1 or chunks[-1]):
            size = int(await self._reader.readline(), 16)
            chunks.append((await self._reader.readexactly(size + 2))[:-2])
        seconds = time.perf_counter() - started
        reply = Reply(int(lines[0].split()[1]), chunks, seconds)
        if expect not in (None, reply.status):
            raise RuntimeError(f"{request}: {reply.status} {reply.chunks[0][:500]!r}")
        return reply


def ms(seconds: float) -> str:
    return f"{1000 * seconds:,.1f} ms"


def on_grid(**axis: object) -> dict[str, Any]:
    return SMALL | {"grid": {"a": axis}}


def sweep(count: int) -> dict[str, Any]:
    return SMALL | {
        "task": {"type": "sweep", "parameter": "r", "values": np.linspace(0, 0.03, count).tolist()}
    }


def listed_nodes(count: int) -> dict[str, Any]:
    return on_grid(nodes=np.linspace(-1, 25, count).tolist())


class Load:
    def __init__(self, port: int, pid: int, sizes: argparse.Namespace) -> None:
        self.port, self.api, self.sizes = port, psutil.Process(pid), sizes

    async def run(self) -> None:
        await self.solve_many(self.sizes.warm_up, self.sizes.callers)
        await self.throughput()
        await self.waiting()
        await self.proportion()
        await self.stalls()
        await self.download()
        await self.limits()

    async def ask(self, request: str, spec: object = b"", expect: int | None = 200) -> Reply:
        async with Caller(self.port) as caller:
            return await caller.ask(request, spec, expect)

    async def submit(self, spec: object) -> str:
        return str((await self.ask("POST /v1/jobs", spec, 202)).json()["links"]["self"])

    async def solve_many(self, count: int, callers: int) -> list[float]:
        async def call() -> list[float]:
            async with Caller(self.port) as caller:
                return [(await caller.ask("POST /v1/solve", body)).seconds for _ in turns]

        body, turns = json.dumps(SMALL).encode(), iter(range(count))
        return [each for times in await asyncio.gather(*(call() for _ in range(callers))) for each in times]

    def memory(self) -> list[str]:
        """Resident, of the API, the worker's processes and the store."""
        held = [self.api.memory_info().rss, 0, 0]
        for process in self.api.children(recursive=True):
            with suppress(psutil.Error):
                held[2 if process.name().endswith("-server") else 1] += process.memory_info().rss
        return [f"{each / MIB:,.0f} MiB" for each in held]

    def stored(self) -> int:
        worker = next(each for each in self.api.children() if "worker" in each.cmdline())
        with redis.Redis.from_url(worker.environ()["BEWLEY_REDIS_URL"]) as store:
            return int(store.info("memory")["used_memory"])

    async def download(self) -> None:
        job, rows = await self.submit(HUGE), []
        await self.ask(f"GET {job}?wait=600")
        for tail in ("result.npz", "result.npz?fields=panel", "result"):
            before, peak = self.api.memory_info().rss, 0
            task = asyncio.ensure_future(self.ask(f"GET {job}/{tail}"))
            while not task.done():
                peak = max(peak, self.api.memory_info().rss - before)
                await asyncio.sleep(0.01)
            size = sum(map(len, task.result().chunks))
            rows.append([tail, f"{size / 1e6:,.0f} MB", ms(task.result().seconds), f"{peak / 1e6:.0f} MB"])
        await self.ask(f"DELETE {job}", expect=None)
        table("Downloads", ("route", "size", "takes", "the API grows by"), rows)

    async def throughput(self) -> None:
        rows, done, batch = [[0, "", "", "", *self.memory()]], 0, self.sizes.jobs // 10
        began, before = time.perf_counter(), self.stored()
        while done < self.sizes.jobs and time.perf_counter() - began < self.sizes.seconds:
            started = time.perf_counter()
            cuts = statistics.quantiles(await self.solve_many(batch, self.sizes.callers), n=20)
            done += batch
            rate = batch / (time.perf_counter() - started)
            rows.append([f"{done:,}", f"{rate:.0f}", ms(cuts[9]), ms(cuts[18]), *self.memory()])
        table(
            "Throughput and memory",
            ("small solves", "a second", "median", "95th percentile", "API", "workers", "store"),
            rows,
        )
        print(
            f"\n{done / (time.perf_counter() - began):.0f} a second in all, from {self.sizes.callers} callers who "
            f"read the whole JSON result. Each job keeps {(self.stored() - before) / done:,.0f} bytes of Redis."
        )

    async def waiting(self) -> None:
        count, job = self.sizes.waiters, await self.submit(ENDLESS)
        waits = asyncio.gather(*(self.ask(f"GET {job}?wait=60") for _ in range(count)))
        await asyncio.sleep(1.5)
        beside, started = await self.ask("POST /v1/solve", SMALL), time.perf_counter()
        await self.ask(f"POST {job}/cancel")
        woken = sum(reply.json()["status"] == "cancelled" for reply in await waits)
        last = time.perf_counter() - started
        solves = await self.solve_many(count, count)
        rows = [
            ["wait on one long job; time from its end", woken, ms(last)],
            ["each post a small solve", len(solves), ms(max(solves))],
        ]
        table("Many callers", (f"{count} callers at once", "answered", "the last after"), rows)
        print(f"\nA small solve beside the waiting callers: {ms(beside.seconds)}")

    async def proportion(self) -> None:
        async def seconds(spec: object) -> float:
            return statistics.median([(await self.ask("POST /v1/solve", spec)).seconds for _ in range(3)])

        def points(count: int) -> object:
            return on_grid(max=25, points=count, power=2)

        def dates(count: int) -> object:
            shock = {"parameter": "r", "initial": 0.02, "reversion": 0.5}
            return SMALL | {"task": {"type": "transition", "horizon": 50, "steps": count, "shocks": [shock]}}

        rows = []
        for name, make, usual in [
            ("points", points, 500),
            ("points", points, 5000),
            ("nodes listed in the spec", listed_nodes, 500),
            ("values of a sweep", sweep, 20),
            ("dates of a transition", dates, 200),
        ]:
            once, tenfold = await seconds(make(usual)), await seconds(make(10 * usual))
            rows.append([f"{usual:,} {name}", ms(once), ms(tenfold), f"{tenfold / once:.1f}"])
        table("Cost and size", ("size", "round trip", "at ten times the size", "ratio"), rows)

    async def stalls(self) -> None:
        async def beside(name: str, work: Awaitable[Reply]) -> list[str]:
            task, times = asyncio.ensure_future(work), []
            async with Caller(self.port) as caller:
                while not task.done():
                    times.append((await caller.ask("GET /healthz")).seconds)
                    await asyncio.sleep(0.005)
            reply = task.result()
            return [name, f"{sum(map(len, reply.chunks)) / MIB:,.0f} MiB", ms(reply.seconds), ms(max(times))]

        points = self.sizes.large
        job = await self.submit(on_grid(max=25, points=points))
        await self.ask(f"GET {job}?wait=60")
        long_spec = json.dumps(listed_nodes(points)).encode()
        rows = [
            await beside("the result as JSON", self.ask(f"GET {job}/result")),
            await beside("the result as npz", self.ask(f"GET {job}/result.npz")),
            await beside("validating a spec that lists them", self.ask("POST /v1/validate", long_spec)),
        ]
        await self.ask(f"DELETE {job}", expect=None)
        table("Stalls", (f"with {points:,} points", "reply", "takes", "slowest other request"), rows)

    async def limits(self) -> None:
        if psutil.LINUX:
            self.api.rlimit(psutil.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
        many_states = {"type": "log_ou", "reversion": 0.1, "volatility": 0.1, "grid": {"points": 10**6}}
        long_path = {"type": "transition", "horizon": 50, "steps": 5000, "changes": {"r": 0.02}}
        specs = {
            "body size": b" " * (17 * MIB),
            "nesting": b"[" * 100_000,
            "nodes": on_grid(max=25, points=10**12),
            "states of a process": SMALL | {"income": many_states},
            "nodes times dates": on_grid(max=25, points=10**5) | {"task": long_path},
            "sweep length": sweep(2001),
            "estimated cost": on_grid(max=25, points=10**6) | {"solver": {"method": "explicit"}},
        }
        replies = {name: await self.ask("POST /v1/jobs", spec, None) for name, spec in specs.items()}
        async with Caller(self.port) as caller:
            for _ in range(2 * QUEUE_DEPTH):
                replies["queue depth"] = await caller.ask("POST /v1/jobs", ENDLESS, None)
                if replies["queue depth"].status != 202:
                    break
        rows = [
            [name, each.status, each.json().get("code"), ms(each.seconds)] for name, each in replies.items()
        ]
        table("Limits", ("limit", "status", "code", "refused after"), rows)
        if psutil.LINUX:
            print(f"\nThe API's memory was capped at {MEMORY_CAP // MIB:,} MiB.")


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default, meaning in [
        ("jobs", 10_000, "small solves"),
        ("seconds", 110, "after which no more of them start"),
        ("warm-up", 300, "small solves before those"),
        ("callers", 16, "who post them"),
        ("waiters", 200, "callers who wait at once"),
        ("large", 500_000, "points of the large spec"),
    ]:
        parser.add_argument(f"--{name}", type=int, default=default, help=f"{meaning} ({default:,})")
    sizes = parser.parse_args(arguments)
    with (
        tempfile.TemporaryDirectory() as folder,
        serving(folder, max_store_bytes="64MiB", max_queued=QUEUE_DEPTH) as (connection, pid),
    ):
        asyncio.run(Load(connection.port, pid, sizes).run())


if __name__ == "__main__":
    main(sys.argv[1:])
