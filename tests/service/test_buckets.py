"""Object storage that allows little, and the file that names a store."""

import os
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler

import pytest
import redis

from bewley_worker.records import SCRIPT
from bewley_worker.results import File, Results, UnreachableError, result_store_at
from tests.servers import redis_server, web_server

MARK = "/bucket/jobs/.bewley-store"


class Sparse(BaseHTTPRequestHandler):
    """S3 for a user who may not list, with no bulk delete, and no conditional put unless a test gives it one."""

    def answer(self, status, body=b"", **headers):
        self.send_response(status)
        standing = {
            "Content-Length": len(body),
            "ETag": '"1"',
            "Last-Modified": "Thu, 01 Jan 2026 00:00:00 GMT",
        }
        for name, value in (standing | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self):
        if (data := self.objects.get(self.path)) is None or self.path.startswith(self.hidden):
            return self.answer(403)
        if "Range" not in self.headers:
            return self.answer(200, data)
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        if first >= len(data):
            return self.answer(416)
        last = min(last, len(data) - 1)
        return self.answer(
            206, data[first : last + 1], **{"Content-Range": f"bytes {first}-{last}/{len(data)}"}
        )

    def do_PUT(self):
        data = self.rfile.read(int(self.headers["Content-Length"]))
        if "If-None-Match" in self.headers and (self.conditions != 412 or self.path in self.objects):
            return self.answer(self.conditions)
        self.objects[self.path] = data
        return self.answer(200)

    def do_DELETE(self):
        self.objects.pop(self.path, None)
        self.answer(204)


@pytest.fixture(autouse=True)
def dummy_keys(monkeypatch):
    """With keys, obstore looks for none elsewhere."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")


@pytest.fixture
def s3(monkeypatch):
    bucket = type("Bucket", (Sparse,), {"objects": {}, "hidden": (), "conditions": 501})
    with web_server(bucket) as bucket.endpoint:
        monkeypatch.setenv("AWS_METADATA_ENDPOINT", bucket.endpoint)
        bucket.url = f"s3://bucket/jobs?endpoint_url={bucket.endpoint}"
        yield bucket


@pytest.fixture(scope="module")
def own_redis(tmp_path_factory):
    with redis_server(tmp_path_factory.mktemp("buckets")) as url:
        yield redis.Redis.from_url(url)


@pytest.fixture
def store(own_redis):
    own_redis.flushall()
    return own_redis


@pytest.mark.parametrize("conditions", [501, 400, 412])
def test_workers_that_start_at_once_agree_and_a_file_lives_its_whole_life(s3, store, conditions):
    s3.conditions = conditions
    with ThreadPoolExecutor(4) as threads:
        (name,) = set(threads.map(lambda _: Results(store, s3.url).identity(), range(4)))
    Results(store, s3.url).own.put("a.npz", b"result")
    api, file = Results(store, s3.url), File(name, "a.npz", 6)
    assert api.open("a", file).read() == b"result"
    api.remove(file)
    assert s3.objects == {MARK: name.encode()}
    with pytest.raises(FileNotFoundError):
        api.open("a", file)


@pytest.mark.parametrize(("hidden", "conditions"), [("/", 501), (MARK, 412)])
def test_a_name_that_may_not_be_read_is_not_replaced(s3, store, hidden, conditions):
    name = Results(store, s3.url).identity()
    s3.hidden, s3.conditions = hidden, conditions
    with pytest.raises(OSError, match=r"403|may not read"):
        Results(store, s3.url).identity()
    with pytest.raises(UnreachableError):
        Results(store, s3.url).store_named(name)
    assert s3.objects == {MARK: name.encode()}


@pytest.mark.parametrize("damage", [b"", b"3f", bytes(8), None])
@pytest.mark.parametrize("in_s3", [False, True])
def test_a_damaged_name_is_written_again_and_the_results_stay(s3, store, tmp_path, in_s3, damage):
    s3.conditions, url = 412, s3.url if in_s3 else str(tmp_path / "results")
    name, bucket = Results(store, url).identity(), result_store_at(url)
    bucket.put("a-1.npz", b"result")
    script = store.register_script(SCRIPT)
    script(args=("succeed", "a", "a-1", f"{name}:a-1.npz:6", ""))
    bucket.remove(".bewley-store") if damage is None else bucket.put(".bewley-store", damage)
    assert Results(store, url).identity() == name == bucket.identity()
    assert Results(store, str(tmp_path / "another")).identity() != name


@pytest.mark.parametrize(
    "way",
    [
        "endpoint",
        "aws_endpoint_url",
        "allow_http=true&ENDPOINT_URL",
        "$AWS_ENDPOINT_URL",
        "$AWS_ENDPOINT_URL_S3",
    ],
)
@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_each_way_to_name_an_endpoint_on_loopback_reaches_it_and_no_proxy(s3, monkeypatch, way, host):
    endpoint = s3.endpoint.replace("127.0.0.1", host)
    if way.startswith("$"):
        monkeypatch.setenv(way[1:], endpoint)
    with web_server(BaseHTTPRequestHandler) as proxy:  # it answers 501
        monkeypatch.setenv("HTTP_PROXY", proxy)
        result_store_at("s3://bucket/jobs" + f"?{way}={endpoint}" * (not way.startswith("$"))).put("a", b"1")
    assert s3.objects == {"/bucket/jobs/a": b"1"}
