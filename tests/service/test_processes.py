"""Starting, stopping and losing the service's processes."""

import socket
from concurrent.futures import ThreadPoolExecutor

import psutil
import redis

from benchmarks.economies import ENDLESS, SMALL
from bewley_service.local.embedded import free_port
from tests.servers import bewley, is_alive, redis_server, refusal, until
from tests.service.replies import problem

SERVE = ("serve", "--workers", "1", "--data-dir", "my data")


def test_ctrl_c_leaves_no_process_and_a_restart_has_every_job(tmp_path):
    with bewley(tmp_path, *SERVE) as first, ThreadPoolExecutor() as threads:
        assert first.http.get("/readyz").status_code == 200
        solved = first.http.post("/v1/solve", json=SMALL)
        running = first.submit(ENDLESS)
        first.wait_until_solving(running)
        waiting = threads.submit(first.http.post, "/v1/solve", json=SMALL)
        until(lambda: first.metric("jobs_queued") == 1)
        assert "is using my data" in refusal(tmp_path, *SERVE, "--port", "0")

        processes = first.descendants()
        sockets = [
            each for process in processes for each in process.net_connections() if each.status == "LISTEN"
        ]
        (store,) = (each.laddr for each in sockets)
        assert store.ip == "127.0.0.1"
        with socket.create_connection(store) as stranger:
            stranger.sendall(b"PING\r\n")
            assert b"NOAUTH" in stranger.recv(100)

        assert first.press_ctrl_c() == 0
        until(lambda: not any(map(is_alive, processes)))
        assert waiting.result().status_code == 202
        assert "Traceback" not in first.log.read_text()

    with bewley(tmp_path, *SERVE) as second:
        assert second.http.get(solved.headers["Content-Location"]).json() == solved.json()
        queued = waiting.result().headers["Location"]
        second.wait_until_solving(running, attempt=1)
        second.http.post(f"{running}/cancel")
        assert second.job(queued, wait=60)["status"] == "succeeded"

        processes = second.descendants()
        assert second.solver_of(queued) in processes
        second.process.kill()
        if psutil.LINUX:
            until(lambda: not any(map(is_alive, processes)))


def test_the_parts_alone_outlast_an_outage_and_a_killed_process(tmp_path):
    port = free_port()
    url = f"redis://127.0.0.1:{port}/0"
    with bewley(tmp_path, "api", "--redis-url", url) as api:
        assert api.http.get("/healthz").status_code == 200
        away = api.http.post("/v1/jobs", json=SMALL)
        problem(away, 503, "unavailable")
        assert away.headers["Retry-After"]

        with bewley(
            tmp_path, "worker", "--workers", "1", "--redis-url", url, BEWLEY_LEASE_SECONDS="3"
        ) as worker:
            with redis_server(tmp_path, port):
                running = api.submit(ENDLESS)
                api.wait_until_solving(running)
            problem(api.http.get("/readyz"), 503, "unavailable")

            with redis_server(tmp_path, port):
                store = redis.Redis.from_url(url)
                lease = store.zscore("bewley:leases", running[-32:])
                until(lambda: store.zscore("bewley:leases", running[-32:]) > lease)
                assert api.job(running)["attempts"] == 1

                worker.solvers()[0].kill()
                api.wait_until_solving(running, attempt=2)
                api.http.post(f"{running}/cancel")
                assert api.http.post("/v1/solve", json=SMALL).status_code == 200

                worker.process.terminate()
                assert worker.process.wait(60) == 0
                assert "no worker" in problem(api.http.get("/readyz"), 503, "unavailable")["detail"]


def test_a_process_that_ignores_its_time_limit_is_killed(server):
    path = server.submit(ENDLESS | {"solver": ENDLESS["solver"] | {"time_limit": 4}})
    server.wait_until_solving(path)
    stuck = server.solver_of(path)
    stuck.suspend()  # like compiled code, it now never checks its time limit
    assert server.job(path, wait=60)["error"]["code"] == "timeout"
    assert server.http.post("/v1/solve", json=SMALL).status_code == 200
    assert not is_alive(stuck)


def test_a_job_whose_message_is_lost_still_runs(server, endless, redis_url):
    path = server.submit(SMALL)
    assert redis.Redis.from_url(redis_url).delete("bewley:celery:quick")
    server.http.post(f"{endless}/cancel")
    assert server.job(path, wait=60)["status"] == "succeeded"


def test_a_start_that_cannot_work_says_why(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "already in use" in refusal(tmp_path, "serve", "--port", str(taken.getsockname()[1]))
    url = f"redis://:secret@127.0.0.1:{free_port()}"
    assert "password as BEWLEY_REDIS_URL" in refusal(tmp_path, "serve", "--redis-url", url)
    message = refusal(tmp_path, "serve", "--port", "0", BEWLEY_REDIS_URL=url)
    assert "cannot use the Redis server" in message
    assert "secret" not in message
