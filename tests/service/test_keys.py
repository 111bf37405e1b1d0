"""Safe defaults: a key beyond loopback, and a data folder that other users cannot read."""

import os
import re
import resource
import stat

import pytest

from benchmarks.economies import SMALL
from bewley_service.errors import CommandError
from bewley_service.http.keys import Keys, lacks_key
from bewley_service.local.folder import kept_key
from bewley_service.settings import Settings
from bewley_worker.files import write_private
from bewley_worker.results import result_store_at
from tests.servers import bewley, refusal
from tests.service.replies import problem
from tests.test_released import RELEASED, read


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_an_earlier_open_server_gets_a_key_keeps_its_jobs_and_closes_its_folder(tmp_path):
    data, earlier = tmp_path / ".bewley", min(RELEASED.glob("*/appendonlydir"))
    for name in ("appendonlydir", "results"):
        (data / name).mkdir(parents=True)
    for file in earlier.iterdir():
        (data / "appendonlydir" / file.name).write_bytes(file.read_bytes())
    for name in ("store.log", "lock", "results/.bewley-store"):
        (data / name).touch()
    then = read(earlier.parent / "jobs.json")

    with bewley(tmp_path, "serve", "--workers", "1", "--host", "0.0.0.0") as server:
        key = re.search(rf"{server.url}/#key=(\w+)", server.log.read_text())[1]
        for wrong in ({}, {"Authorization": f"Bearer {key[:-1]}"}):
            problem(server.http.get("/v1/jobs", headers=wrong), 401, "unauthorized")
        server.http.headers.update({"Authorization": f"Bearer {key}", "Host": "office"})
        assert server.http.get(then["succeeded"]["links"]["result"]).json() == then["result"]
        assert server.http.post("/v1/solve", json=SMALL).status_code == 200
        assert key not in str(server.events())
        assert not any(key in str((each.cmdline(), each.environ())) for each in server.descendants())

    assert kept_key(data) == key
    assert mode(data) == 0o755, "the folder is the user's own"
    assert {mode(each) & 0o077 for each in (*data.iterdir(), *data.glob("results/*"))} == {0}
    assert [
        each.name for each in data.rglob("*") if each.is_file() and key.encode() in each.read_bytes()
    ] == ["api-key"]


def test_the_api_alone_does_not_start_without_a_key(tmp_path, redis_url):
    message = refusal(tmp_path, "api", "--host", "0.0.0.0", "--port", "0", "--redis-url", redis_url)
    assert "BEWLEY_API_KEYS" in message and "--open-access" in message


@pytest.mark.parametrize(
    ("address", "given", "lacks", "warns"),
    [
        ("0.0.0.0", {}, True, False),
        ("::", {}, True, False),
        ("0.0.0.0", {"open_access": True}, False, True),
        ("0.0.0.0", {"api_keys": "key", "open_access": True}, False, False),
        ("127.0.0.1", {}, False, False),
        ("::1", {}, False, False),
    ],
)
def test_only_an_operator_s_choice_opens_a_server(caplog, address, given, lacks, warns):
    assert lacks_key(Settings(**given), address) == lacks
    assert ("OPEN TO THE NETWORK" in caplog.text) == warns


def test_an_empty_key_file_is_replaced_and_a_weak_key_is_refused(tmp_path):
    first = kept_key(tmp_path)
    (tmp_path / "api-key").write_text("\n")
    keys = Keys((), second := kept_key(tmp_path))
    assert [keys.owner_of(each) for each in (second, first, "")] == ["", None, None]
    (tmp_path / "api-key").write_text("1234")
    with pytest.raises(CommandError, match="Delete it"):
        kept_key(tmp_path)


@pytest.mark.parametrize(("of_folder", "of_file"), [(0o755, 0o600), (0o777, 0o600), (0o2775, 0o640)])
def test_a_named_folder_s_results_are_shared_only_with_a_group_that_was_chosen(tmp_path, of_folder, of_file):
    tmp_path.chmod(of_folder)
    result_store_at(str(tmp_path)).put("a.npz", b"result")
    assert (mode(tmp_path), mode(tmp_path / "a.npz")) == (of_folder, of_file)


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    write_private(file := tmp_path / "file", b"earlier")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, before[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            write_private(file, bytes(2000))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"earlier"]
