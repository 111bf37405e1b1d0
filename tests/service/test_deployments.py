"""What Redis, proxies and container platforms do to a service."""

from datetime import UTC, datetime
from urllib.parse import urlsplit

import pytest
import redis

from benchmarks.economies import ENDLESS, SMALL
from bewley.runtime.cores import usable_cores
from bewley.runtime.memory import is_lack_of_memory
from bewley_client import Client, UnavailableError
from bewley_service.errors import CommandError
from bewley_service.http.keys import lacks_key
from bewley_service.local.embedded import free_port
from bewley_service.settings import Settings, unknown_variables
from bewley_worker.connections import fault_of
from tests.servers import PATIENCE, bewley, redirect, redis_server, until
from tests.service.replies import problem


def test_work_goes_on_after_a_failover(tmp_path):
    ports = [free_port(), free_port()]
    follow = ("--replicaof", "127.0.0.1", str(ports[0]))
    with (
        redis_server(tmp_path / "first", ports[0], "--repl-diskless-sync-delay", "0") as first,
        redis_server(tmp_path / "second", ports[1], *follow) as second,
        redirect(lambda: ports[0]) as port,
        bewley(tmp_path, "serve", "--workers", "1", "--redis-url", f"redis://127.0.0.1:{port}") as server,
    ):
        old, new = redis.Redis.from_url(first), redis.Redis.from_url(second)
        solved = server.http.post("/v1/solve", json=SMALL).headers["Content-Location"]
        running = server.submit(ENDLESS)
        server.wait_until_solving(running)
        queued = server.submit(SMALL)
        until(lambda: new.exists(f"bewley:job:{queued[-32:]}"))
        new.replicaof("NO", "ONE")
        old.replicaof("127.0.0.1", ports[1])
        ports.reverse()
        assert server.http.post(f"{running}/cancel").json()["status"] == "cancelled"
        assert server.job(queued, wait=30)["status"] == "succeeded"
        assert server.http.post("/v1/solve?wait=30", json=SMALL).status_code == 200
        assert server.http.get(solved).status_code == 200


def test_a_user_without_channels_and_a_url_with_options_work(tmp_path):
    with redis_server(tmp_path) as url:
        admin, address = redis.Redis.from_url(url), urlsplit(url).netloc
        admin.execute_command("ACL SETUSER me on >p@ss ~bewley:* resetchannels +@all")
        given = (
            f"redis://me:p%40ss@{address}?db=3&socket_timeout=4&health_check_interval=9&decode_responses=True"
        )
        with bewley(tmp_path, "serve", "--workers", "1", BEWLEY_REDIS_URL=given) as server:
            job = server.job(server.submit(SMALL), wait=60)
            assert job["status"] == "succeeded"
            # A waiter that relied on the channel would look again only after 5 s.
            assert (datetime.now(UTC) - datetime.fromisoformat(job["finished_at"])).total_seconds() < 3
            assert "lacks the channel" in server.log.read_text()
        admin.execute_command("ACL SETUSER me -zadd")
        assert "may not run ZADD" in fault_of(given, must_answer=False)
        assert "password" in fault_of(f"redis://me:wrong@{address}", must_answer=False)


def test_a_process_that_cannot_warm_up_is_not_ready(tmp_path):
    (tmp_path / "numba.py").write_text("raise OSError('no kernels here')")
    with (
        redis_server(tmp_path) as url,
        bewley(tmp_path, "api", "--redis-url", url) as api,
        bewley(tmp_path, "worker", "--redis-url", url, "--workers", "1", PYTHONPATH=str(tmp_path)) as worker,
    ):
        path = api.submit(SMALL)
        until(lambda: worker.log.read_text().count("cannot solve") > 1, PATIENCE)
        problem(api.http.get("/readyz"), 503, "unavailable")
        assert (api.job(path)["attempts"], worker.events(path)) == (0, [])


@pytest.mark.parametrize("kept", ["", "/tools/bewley"])
def test_links_carry_a_proxy_s_prefix(http, solved, kept):
    headers = {"X-Forwarded-Prefix": "/tools/bewley"}
    assert http.get(kept + solved, headers=headers).json()["links"]["self"] == f"/tools/bewley{solved}"
    assert http.get(f"{kept}/v1/jobs?limit=1", headers=headers).json()["next"].startswith("/tools/bewley/v1/")
    page = http.get(f"{kept}/docs", headers=headers).text
    assert "/tools/bewley/openapi.json" in page
    script = page.partition('<script src="/tools/bewley')[2].partition('"')[0]
    assert "SwaggerUI" in http.get(kept + script, headers=headers).text
    assert http.get(solved, headers={"X-Forwarded-Prefix": "//elsewhere"}).json()["links"]["self"] == solved


def test_head_goes_wherever_get_does(http, solved, endless):
    for path in ("/", "/healthz", "/readyz", solved, f"{solved}/result", f"{endless}/events"):
        assert http.head(path).status_code == 200
    size = len(http.get(f"{solved}/result.npz").content)
    assert http.head(f"{solved}/result.npz").headers["Content-Length"] == str(size)
    assert [http.put(path).headers["Allow"] for path in ("/v1/jobs", solved, "/v1/solve")] == [
        "GET, HEAD, POST",
        "DELETE, GET, HEAD",
        "POST",
    ]


def test_an_error_after_acceptance_names_the_job(tmp_path, redis_url, server):
    with (
        bewley(tmp_path, "api", "--redis-url", redis_url) as api,
        Client(api.url, retries=0) as client,
        pytest.raises(UnavailableError) as caught,
    ):
        client.solve(ENDLESS, progress=lambda _: api.process.kill())
    assert server.http.delete(f"/v1/jobs/{caught.value.job_id}").status_code == 204


def test_what_kubernetes_sets_is_passed_over(monkeypatch):
    given = {
        "PORT": "tcp://10.0.0.1:80",
        "SERVICE_HOST": "10.0.0.1",
        "PORT_80_TCP_PROTO": "tcp",
        "WORKER": "3",
    }
    for name, value in (given | {"REDIS_PORT": "tcp://10.0.0.2:6379", "MAX_JOB_BYTES": "1.5GiB"}).items():
        monkeypatch.setenv(f"BEWLEY_{name}", value)
    assert (Settings().port, Settings().max_job_bytes, unknown_variables()) == (
        8000,
        3 * 2**29,
        ["BEWLEY_WORKER"],
    )


def test_a_quota_of_half_a_core_counts_as_one(tmp_path):
    (tmp_path / "cpu.max").write_text("50000 100000\n")
    assert usable_cores(tmp_path) == 1


@pytest.mark.parametrize(
    ("flag", "value", "cause"),
    [
        ("redis_url", "redis://localhost?socket_timout=3", "Did you mean 'socket_timeout'"),
        ("results_url", "ftp://localhost/results", "s3://"),
        ("results_url", "file://results", "three slashes"),
        ("results_url", "s3://bucket?endpont=x", "endpont"),
        ("max_job_bytes", "lots", "4GiB"),
    ],
)
def test_a_faulty_setting_is_named(flag, value, cause):
    with pytest.raises(CommandError, match=cause):
        Settings.load({flag: value})


def test_a_slip_in_the_name_of_the_keys_does_not_open_the_server(monkeypatch, caplog):
    monkeypatch.setenv("BEWLEY_API_KEY", "secret")
    settings = Settings.load({})
    assert "Did you mean 'BEWLEY_API_KEYS'?" in caplog.text
    assert lacks_key(settings, "0.0.0.0")
    with pytest.raises(CommandError, match="would be open to the network"):
        lacks_key(Settings(open_access=True), "0.0.0.0")


@pytest.mark.parametrize(
    "error",
    [
        OSError(12, "Cannot allocate memory"),
        ImportError("_flapack.so: failed to map segment from shared object"),
        RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()"),
        RuntimeError("can't start new thread"),
    ],
)
def test_a_lack_of_memory_is_known_in_each_library_s_words(error):
    wrapper = ValueError("something else")
    assert not is_lack_of_memory(wrapper)
    wrapper.__context__ = error
    assert is_lack_of_memory(wrapper)
