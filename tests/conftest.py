import os

import pytest

# As in a worker, and before NumPy loads: the last digits of a result depend on the number of BLAS threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.economies import ENDLESS, SMALL
from tests.servers import bewley, redis_server


@pytest.fixture(scope="session")
def redis_url(tmp_path_factory):
    with redis_server(tmp_path_factory.mktemp("redis")) as url:
        yield url


@pytest.fixture(scope="session")
def server(tmp_path_factory, redis_url):
    """The whole service, with one process to solve: a job that does not free it stops the next test."""
    with bewley(
        tmp_path_factory.mktemp("server"), "serve", "--workers", "1", "--redis-url", redis_url
    ) as running:
        yield running


@pytest.fixture(scope="session")
def guarded(tmp_path_factory, redis_url, server):
    """A second API on the same store, with API keys and a small body limit."""
    settings = {"BEWLEY_API_KEYS": "first-key, second-key", "BEWLEY_MAX_BODY_BYTES": "2000"}
    with bewley(tmp_path_factory.mktemp("guarded"), "api", BEWLEY_REDIS_URL=redis_url, **settings) as running:
        yield running


@pytest.fixture
def http(server):
    return server.http


@pytest.fixture
def solved(server):
    """The path of a job that has succeeded."""
    path = server.submit(SMALL)
    assert server.job(path, wait=60)["status"] == "succeeded"
    return path


@pytest.fixture
def endless(server):
    """The path of a job that is running, and keeps the only solver busy."""
    path = server.submit(ENDLESS)
    server.wait_until_solving(path)
    yield path
    server.http.delete(path)
