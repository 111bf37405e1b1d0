"""No work whose size a caller controls runs in the API without a limit."""

import asyncio
import json
import socket
from contextlib import ExitStack, suppress
from urllib.parse import urlsplit

import psutil
import pytest
import redis

from benchmarks.economies import SMALL
from bewley_service.http.pools import ProcessPool
from tests.servers import bewley, is_alive, until
from tests.service.replies import problem

GREEDY = """
import os
from bewley_service.http.pools import answer_requests

def answer(request):
    print("noise")
    while request == b"spin":
        pass
    if request == b"grow":
        bytearray(2**30)
    return str(os.getpid()).encode()

answer_requests(answer)
"""


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux limits memory")
def test_a_pool_keeps_its_process_until_that_passes_a_limit(tmp_path, monkeypatch):
    (tmp_path / "greedy.py").write_text(GREEDY)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")

    async def use(pool):
        async def ask(request):
            return psutil.Process(int(await (await pool.start(request))))

        first = await ask(b"")
        assert await ask(b"") == first
        with pytest.raises(TimeoutError):
            await ask(b"spin")
        second = await ask(b"")
        with pytest.raises(MemoryError):
            await ask(b"grow")
        await pool.close()
        await asyncio.sleep(0.1)  # for the pipes of those that were killed to close
        return first, second

    processes = asyncio.run(use(ProcessPool("greedy", seconds=3, max_bytes=2**29)))
    until(lambda: not any(map(is_alive, processes)))


@pytest.fixture(scope="module")
def api(tmp_path_factory, redis_url, server):
    folder = tmp_path_factory.mktemp("bounds")
    with bewley(folder, "api", "--redis-url", redis_url, BEWLEY_MAX_BODY_BYTES="300000") as running:
        yield running


def call(api, line, body=b"", length=None):
    """A caller who has sent a request, and leaves when its socket is closed."""
    caller = socket.create_connection(("127.0.0.1", urlsplit(api.url).port), 60)
    head = (
        f"{line} HTTP/1.1\r\nContent-Type: application/json\r\nContent-Length: {length or len(body)}\r\n\r\n"
    )
    caller.sendall(head.encode() + body)
    return caller


def suspended(api, program):
    """The processes that run `program`. Whatever they are asked next now takes for ever."""
    processes = [each for each in api.descendants() if f"bewley_service.http.{program}" in each.cmdline()]
    for process in processes:
        process.suspend()
    return processes


def has_started(process):
    """It has said that it is ready, and waits for a request."""
    return process.io_counters().write_chars > 0 and process.status() == psutil.STATUS_SLEEPING


def test_slow_checks_of_short_specs_stall_nobody_and_end_with_their_callers(api):
    # Two start before any request, so that the first two callers at once need not wait for that.
    until(lambda: sum(map(has_started, api.descendants())) == 2)
    checkers, body = suspended(api, "checker"), json.dumps(SMALL).encode()
    with call(api, "POST /v1/validate", body), call(api, "POST /v1/validate", body):
        until(lambda: len(api.descendants()) > 2)
        assert api.http.post("/v1/validate", json=SMALL).status_code == 200
        assert all(map(is_alive, checkers))
    until(lambda: not any(map(is_alive, checkers)), seconds=20)  # well before the limit of a check

    until(lambda: all(map(has_started, api.descendants())))
    for other in api.descendants():
        other.kill()
    assert api.http.post("/v1/validate", json=SMALL).status_code == 200


def test_an_export_ends_with_its_caller(api, solved):
    api.http.get(f"{solved}/result.csv").raise_for_status()
    (exporter,) = suspended(api, "exporter")
    before = psutil.Process(api.process.pid).io_counters().write_chars
    size = int(api.http.head(f"{solved}/result.npz").headers["Content-Length"])
    with call(api, f"GET {solved}/plot.png"):
        until(lambda: psutil.Process(api.process.pid).io_counters().write_chars > before + size)
        api.http.get("/readyz")
    until(lambda: not is_alive(exporter))
    assert "Traceback" not in api.log.read_text()


def test_long_bodies_that_never_end_take_only_so_much_room(api):
    def post(padding):
        body = json.dumps(SMALL) + " " * padding
        return api.http.post("/v1/validate", content=body, headers={"Content-Type": "application/json"})

    with ExitStack() as callers:
        # Bodies that are read together can be refused together, and leave room. So callers keep coming.
        for _ in range(200):
            with suppress(ConnectionError):
                callers.enter_context(call(api, "POST /v1/jobs", b" " * 299_999, 300_000))
            if is_full := post(299_000).status_code == 503:
                break
        assert is_full
        assert post(0).status_code == 200
    until(lambda: post(299_000).status_code == 200)


def test_headers_without_end_are_cut_off(api):
    with socket.create_connection(("127.0.0.1", urlsplit(api.url).port), 60) as caller:
        caller.sendall(b"GET /healthz HTTP/1.1\r\nX: " + b"x" * 2**17)
        assert caller.recv(100).startswith(b"HTTP/1.1 400")
    assert api.http.get("/healthz", headers={"Cookie": "x" * 60_000}).status_code == 200


def test_what_a_reply_repeats_or_compares_is_limited(http, solved):
    problem(http.get(f"{solved}/result?fields={'spec,' * 1001}"), 422, "invalid_request")
    assert http.get(solved, headers={"X-Forwarded-Prefix": "/x" * 10_000}).json()["links"]["self"] == solved


def test_a_page_of_long_jobs_ends_early_and_the_next_has_the_rest(server, redis_url):
    ids = [
        server.http.post("/v1/solve", json=SMALL).headers["Content-Location"].split("/")[3] for _ in range(3)
    ]
    for each in ids:
        redis.Redis.from_url(redis_url).hset(f"bewley:job:{each}", "headline", json.dumps({"a": "x" * 2**20}))
    first = server.http.get("/v1/jobs").json()
    second = server.http.get(first["next"]).json()
    assert [job["id"] for job in (*first["jobs"], second["jobs"][0])] == ids[::-1]
    for each in ids:
        server.http.delete(f"/v1/jobs/{each}")
