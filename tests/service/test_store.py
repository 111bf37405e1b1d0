"""The rules of the job record, against a real server and with no worker."""

import asyncio
import json
import socket
from urllib.parse import urlsplit

import pytest
import redis

import bewley
from benchmarks.economies import SMALL
from bewley.models.validation import parse_spec
from bewley_service.settings import Settings
from bewley_worker.job_store import Attempt, JobStore, Output
from bewley_worker.jobs import Jobs, QueueFullError, UnknownJobError
from bewley_worker.records import Failure, Submission
from tests.servers import redis_server, until

RESULT = bewley.Result({"prices": {"r": 0.01}})


def packed(result):
    return Output.of_result(result, most_bytes=10**6)


class Bench:
    """One submitted job, and both sides of the store."""

    def __init__(self, url):
        self.url, self.redis, self.store = (
            url,
            redis.Redis.from_url(url),
            JobStore(url, None, Settings().worker_limits),
        )
        self.id = self.submit()

    def submit(self, owner="", key=None):
        return self.ask(lambda jobs: jobs.submit(Submission.of(parse_spec(SMALL)), owner, key)).id

    def listed(self, owner="", status=None, limit=10, before=None):
        return [job.id for job in self.ask(lambda jobs: jobs.list(owner, status, limit, before)).jobs]

    def ask(self, question):
        async def ask():
            jobs = Jobs(self.url, None, keep_seconds=60, max_queued=3)
            async with jobs.connected():
                return await question(jobs)

        return asyncio.run(ask())

    @property
    def job(self):
        return self.ask(lambda jobs: jobs.read(self.id, ""))

    def claim(self, token):
        attempt = Attempt(self.id, token)
        return self.store.claim(attempt) and attempt

    def succeed(self, attempt, result=RESULT):
        solved = packed(result)
        file = self.store.write(attempt, solved)
        return file and self.store.commit(attempt, solved, file)

    def age(self, key):
        assert self.redis.zadd(key, {self.id: 0}, xx=True, ch=True), f"the job is not in {key}"

    def review(self, file):
        """Ask now whether the file is wanted. True if it was removed."""
        entry = {f"{file.name}:{file.size}": 0}
        assert self.redis.zadd(f"bewley:files:{file.store}", entry, xx=True, ch=True), "the file is not known"
        return self.store.remove_unwanted(file.store)


@pytest.fixture
def bench(tmp_path):
    with redis_server(tmp_path) as url:
        yield Bench(url)


def test_a_job_may_run_twice_but_commits_once(bench):
    first = bench.claim("first")
    assert not bench.claim("duplicate")
    bench.age("bewley:leases")
    assert bench.store.reclaim() == [bench.id]
    second = bench.claim("second")
    assert not bench.store.renew(first)
    assert not bench.succeed(first, bewley.Result({"prices": {"r": 9.0}}))
    assert bench.succeed(second, RESULT)
    assert not bench.store.fail(second, Failure(code="timeout", detail="late"))
    assert (bench.job.status, bench.job.attempts, bench.job.headline) == ("succeeded", 2, RESULT.headline())


def test_a_file_that_was_never_committed_is_removed(bench, tmp_path):
    bench.store = JobStore(bench.url, str(folder := tmp_path / "results"), Settings().worker_limits)
    attempt = bench.claim(f"{bench.id}-1")
    file = bench.store.write(attempt, packed(RESULT))
    assert not bench.review(file)
    bench.age("bewley:leases")
    bench.store.reclaim()
    assert bench.review(file)
    assert [each.name for each in folder.iterdir()] == [".bewley-store"]
    assert bench.redis.hmget("bewley:totals", "files", "bytes") == [b"0", b"0"]


def test_a_commit_whose_reply_was_lost_keeps_its_file(bench):
    attempt, solved = bench.claim(f"{bench.id}-1"), packed(RESULT)
    file = bench.store.write(attempt, solved)
    assert all(bench.store.commit(attempt, solved, file) for _ in range(2))
    assert not bench.review(file)
    assert bench.store.results.open(bench.id, file).read() == RESULT.to_npz()


def test_passing_buffers_do_not_count_as_a_full_store(bench):
    bench.redis.config_set("maxmemory", 40 * 2**20)
    with socket.create_connection(("127.0.0.1", urlsplit(bench.url).port)) as slow:
        slow.sendall(b"*2\r\n$4\r\nECHO\r\n$%d\r\n" % (31 * 2**20) + bytes(30 * 2**20))
        until(lambda: bench.redis.info("memory")["mem_clients_normal"] > 30 * 2**20)
        assert bench.submit()


def test_a_renewed_lease_is_not_reclaimed(bench):
    attempt = bench.claim("only")
    bench.age("bewley:leases")
    assert bench.store.renew(attempt)
    assert bench.store.reclaim() == []


def test_the_third_lost_attempt_fails_the_job_but_handing_back_is_free(bench):
    for token in "abc":
        assert bench.store.hand_back(bench.claim(f"stopped {token}"))
        assert bench.claim(token)
        bench.age("bewley:leases")
        bench.store.reclaim()
    assert (bench.job.status, bench.job.error.code, bench.job.attempts) == ("failed", "worker_lost", 3)


def test_a_job_is_sent_again_only_if_its_message_is_gone(bench):
    bench.age("bewley:queued:quick")
    assert bench.store.resend() == []
    assert not bench.redis.hexists(f"bewley:job:{bench.id}", "missed_at")
    assert bench.redis.delete("bewley:celery:quick")
    assert bench.store.resend() == [], "a worker may be about to claim it"
    bench.redis.hincrbyfloat(f"bewley:job:{bench.id}", "missed_at", -6)
    assert bench.store.resend() == [bench.id]
    assert bench.redis.llen("bewley:celery:quick") == 1


def test_each_message_of_a_job_has_its_own_token(bench):
    assert bench.store.hand_back(bench.claim("only"))
    messages = bench.redis.lrange("bewley:celery:quick", 0, -1)
    assert len({json.loads(each)["headers"]["id"] for each in messages}) == 2


def test_a_full_store_refuses_new_work_but_lets_running_work_end(bench):
    attempt = bench.claim("only")
    bench.redis.config_set("maxmemory", 1)
    with pytest.raises(redis.exceptions.OutOfMemoryError):
        bench.submit()
    with pytest.raises(bewley.SolveError, match="BEWLEY_RESULTS_URL"):
        bench.succeed(attempt, RESULT)
    assert bench.store.renew(attempt)
    assert bench.store.fail(attempt, Failure(code="too_large", detail="no room"))
    assert bench.job.error.code == "too_large"


def test_a_full_queue_refuses_a_new_job_but_not_a_repeat(bench):
    _, repeated = bench.submit(), bench.submit(key="once")
    with pytest.raises(QueueFullError):
        bench.submit(key="refused")
    assert bench.submit(key="once") == repeated
    assert bench.claim("only")
    assert bench.submit(key="refused")
    assert len(bench.listed()) == 4


def test_the_list_is_the_owners_and_pages_past_deleted_jobs(bench):
    bench.claim("only")
    second, other, third = bench.submit(), bench.submit("other"), bench.submit()
    assert bench.listed() == [third, second, bench.id]
    assert bench.listed("other") == [other]
    assert bench.listed(limit=2) == [third, second]
    bench.redis.zadd("bewley:owned:", {f"gone {n}": 1e10 + n for n in range(1200)})  # several scans
    assert bench.listed(status="running") == [bench.id]
    bench.ask(lambda jobs: jobs.delete(second, ""))
    assert bench.listed(before=second) == [bench.id]
    with pytest.raises(UnknownJobError):
        bench.listed(before=other)
