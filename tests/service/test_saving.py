"""A save loses nothing: not the earlier file, nor its permissions and links, nor the solve's own inputs."""

import errno
import json
import os
import resource
import signal
import stat
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

import bewley
from benchmarks.economies import SMALL
from bewley_client import Client
from bewley_client.results.saving import save_whole
from bewley_service.cli import main

OLD, QUOTA = b"the earlier file", 500


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def result():
    return bewley.solve(SMALL)


@contextmanager
def full_disk():
    handler, limits = signal.signal(signal.SIGXFSZ, signal.SIG_IGN), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (QUOTA, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def contents():
    return {file.name: file.read_bytes() for file in Path().iterdir()}


def earlier(name):
    Path(name).write_bytes(OLD)
    return Path(name)


@pytest.mark.parametrize("name", ["a.npz", "a.json", "a.csv", "a.svg"])
def test_a_save_that_fails_keeps_the_earlier_file_and_names_it(result, name):
    result.save(name).write_bytes(OLD)
    with pytest.raises(OSError, match=f"'{name}'") as caught, full_disk():
        result.save(name)
    assert (caught.value.errno, contents()) == (errno.EFBIG, {name: OLD})


def test_so_do_the_command_and_the_client(result, server, capsys):
    source = result.save("source.npz")
    with Client(server.url) as client:
        served, file = client.solve(SMALL), earlier("a.npz")
        with full_disk():
            status = main(["solve", str(source), "--out", "a.npz", "--out", "new.npz"])
            with pytest.raises(OSError, match=r"a\.npz"):
                client.download(served, file)
    assert (status, capsys.readouterr().err) == (1, "bewley: cannot write a.npz: File too large.\n")
    assert contents() == {"a.npz": OLD, "source.npz": result.to_npz()}


def test_ctrl_c_in_the_middle_leaves_no_trace():
    def chunks():
        yield b"half"
        raise KeyboardInterrupt

    for file in (earlier("old"), Path("new")):
        with pytest.raises(KeyboardInterrupt):
            save_whole(file, chunks())
    assert contents() == {"old": OLD}


def test_a_new_file_has_the_usual_permissions_and_an_old_one_its_own():
    usual, old = earlier("usual"), earlier("old")
    old.chmod(0o640)
    os.utime(old, (0, 0))
    owner = (1234, 1234) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    os.chown(old, *owner)
    for file in (old, new := Path("n" * 255)):
        save_whole(file, [b"new"])
    assert new.stat().st_mode == usual.stat().st_mode
    after = old.stat()
    assert (stat.S_IMODE(after.st_mode), after.st_uid, after.st_gid) == (0o640, *owner)
    assert after.st_mtime >= usual.stat().st_mtime


@pytest.mark.parametrize("new", [b"short", OLD + b", and more than it had"])
def test_links_still_lead_to_the_file(new):
    Path("soft").symlink_to(earlier("first"))
    Path("hard").hardlink_to(earlier("second"))
    Path("dangling").symlink_to("third")
    for name in ("soft", "hard", "dangling"):
        save_whole(Path(name), [new])
    assert contents() == dict.fromkeys(["soft", "first", "hard", "second", "dangling", "third"], new)
    assert Path("soft").is_symlink() and Path("dangling").is_symlink()


def test_a_file_with_two_names_survives_a_disk_that_fills_after_the_draft(monkeypatch):
    Path("hard").hardlink_to(earlier("first"))
    filling = full_disk()
    monkeypatch.setattr(os, "fsync", lambda _: filling.__enter__())
    try:
        with pytest.raises(OSError, match="hard"):
            save_whole(Path("hard"), [bytes(2 * QUOTA)])
    finally:
        filling.__exit__(None, None, None)
    assert contents() == {"hard": OLD, "first": OLD}


AS_A_USER = """
import os, pathlib
from bewley_client.results.saving import save_whole

if os.geteuid() == 0:
    os.setuid(1234)
for name in ("closed/open", "shared", "read_only"):
    try:
        save_whole(pathlib.Path(name), [b"new"])
    except PermissionError as error:
        print(error.filename)
"""


def test_the_file_s_own_permissions_decide_whether_it_may_be_written(monkeypatch):
    with tempfile.TemporaryDirectory() as folder:  # which another user can reach
        monkeypatch.chdir(folder)
        Path("closed").mkdir()
        files = [earlier(name) for name in ("closed/open", "shared", "read_only")]
        for path, mode in zip([*files, "closed", "."], (0o666, 0o666, 0o444, 0o555, 0o777), strict=True):
            Path(path).chmod(mode)
        refused = subprocess.run([sys.executable, "-c", AS_A_USER], capture_output=True, check=True).stdout
        assert (refused, [file.read_bytes() for file in files]) == (b"read_only\n", [b"new", b"new", OLD])
        assert {file.stat().st_uid for file in files} == {os.geteuid()}


def test_a_pipe_and_standard_output_are_written_directly(result, capfdbinary):
    os.mkfifo(pipe := Path("pipe.json"))
    with ThreadPoolExecutor() as pool:
        read = pool.submit(pipe.read_bytes)
        result.save(pipe)
    assert read.result() == result.to_json() and pipe.is_fifo()
    Path("out.json").symlink_to("/dev/stdout")
    os.write(1, b"before ")
    result.save("out.json")
    assert capfdbinary.readouterr().out == b"before " + result.to_json()


@pytest.mark.parametrize(
    "arguments",
    [
        "in/spec.json --out in/us.csv",
        "in/from_r.json --out in/us.csv",
        "in/spec.json --out soft.csv",
        "in/spec.json --out hard.csv",
        "in/spec.json --out fine.npz --out in/../in/us.csv",
        "in/spec.json --data other.csv --out in/us.csv",
        "in/spec.json --data other.csv --out other.csv",
        "estimate --set task.data.series=other.csv --out other.csv",
        "in/spec.json --out hard.json",
    ],
)
def test_out_never_overwrites_what_the_solve_reads(arguments, capsys):
    spec = bewley.example("estimate")
    Path("in").mkdir()
    for name, series in (("spec", "us.csv"), ("from_r", ["us.csv"])):
        spec["task"]["data"]["series"] = series
        Path(f"in/{name}.json").write_text(json.dumps(spec))
    Path("soft.csv").symlink_to(data := earlier("in/us.csv"))
    Path("hard.csv").hardlink_to(data)
    Path("hard.json").hardlink_to("in/spec.json")
    earlier("other.csv")
    assert main(["solve", *arguments.split()]) == 1
    assert "would overwrite the spec or its data" in capsys.readouterr().err
    assert data.read_bytes() == OLD


def test_nor_a_spec_that_comes_on_standard_input():
    (spec := Path("spec.json")).write_text(json.dumps(SMALL))
    with spec.open() as file:
        command = [sys.executable, "-m", "bewley", "solve", "-", "--out", spec]
        assert b"would overwrite" in subprocess.run(command, stdin=file, capture_output=True).stderr
    assert json.loads(spec.read_text()) == SMALL
