"""The Redis user of the manual, and the servers that Bewley cannot use."""

import re
from pathlib import Path

import pytest
import redis

from benchmarks.economies import ENDLESS, SMALL
from bewley_service.local.embedded import free_port
from bewley_worker.connections import COMMANDS, fault_of
from tests.servers import bewley, redis_server, until

MANUAL = (Path(__file__).parents[2] / "docs" / "operations.md").read_text()
USER = re.search(r"```\n(ACL SETUSER .*?)```", MANUAL, re.DOTALL)[1].split()


@pytest.fixture
def admin(tmp_path):
    with redis_server(tmp_path, None, "--maxmemory", "64mb") as url:
        admin = redis.Redis.from_url(url)
        admin.execute_command(*USER)
        admin.user_url = url.replace("//", "//bewley:PASSWORD@").removesuffix("0") + "2"
        yield admin


def test_the_manual_s_user_takes_jobs_through_their_whole_life(admin, tmp_path):
    settings = {"BEWLEY_REDIS_URL": admin.user_url, "BEWLEY_KEEP_SECONDS": "2"}
    with bewley(tmp_path, "serve", "--workers", "1", **settings) as server:
        running = server.submit(ENDLESS)
        server.wait_until_solving(running)
        assert server.http.post(f"{running}/cancel").json()["status"] == "cancelled"
        assert server.http.delete(running).status_code == 204
        assert server.http.post("/v1/solve", json=SMALL, headers={"Idempotency-Key": "1"}).status_code == 200
        assert server.http.get("/readyz").status_code == server.http.get("/v1/jobs").status_code == 200
        until(
            lambda: (
                server.metric("result_store_files") == 0 and not server.http.get("/v1/jobs").json()["jobs"]
            )
        )
        server.submit(ENDLESS)  # for the worker to hand back
    assert [
        each
        for each in server.events()
        if each["level"] != "INFO" and each["logger"].startswith(("bewley", "celery"))
    ] == []
    # The client library tries to give its name, and does without.
    assert [each["object"] for each in admin.acl_log() if not each["object"].startswith("client")] == []


def test_each_missing_command_is_named_at_the_start(admin):
    assert fault_of(admin.user_url, must_answer=True) is None
    assert {"TIME", "EVALSHA", "SCRIPT|LOAD", "HKEYS"} <= COMMANDS
    for command in COMMANDS:
        admin.execute_command("ACL", "SETUSER", "bewley", f"-{command}")
        assert command in fault_of(admin.user_url, must_answer=True).upper()
        admin.execute_command("ACL", "SETUSER", "bewley", f"+{command}")
    admin.execute_command("ACL SETUSER bewley resetkeys ~bewley:job:*")
    assert "on the keys bewley:*" in fault_of(admin.user_url, must_answer=True)


@pytest.mark.parametrize("change", ["ACL SETUSER bewley -info", "CONFIG SET maxmemory 0"])
def test_a_memory_guard_that_is_off_is_not_silent(admin, caplog, change):
    admin.execute_command(*change.split())
    assert fault_of(admin.user_url, must_answer=True) is None
    assert "memory guard is off" in caplog.text


def test_a_cluster_is_refused_even_where_info_is_forbidden(tmp_path):
    with redis_server(tmp_path, None, "--cluster-enabled", "yes", "--cluster-port", str(free_port())) as url:
        redis.Redis.from_url(url).execute_command("ACL SETUSER default -info")
        assert "single primary" in fault_of(url, must_answer=True)
