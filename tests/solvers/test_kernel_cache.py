"""No state of the cache, and no other process, keeps a kernel from running."""

import errno
import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path
from threading import Timer

import pytest

from bewley.numerics import caching
from bewley.runtime.progress import Monitor, Stopped

SOURCE = """
from bewley.numerics.jit import kernel

@kernel
def twice(x):
    return 2 * x
"""


@pytest.fixture
def fresh(tmp_path):
    """Gives the kernel as a new process would find it."""
    (file := tmp_path / "doubling.py").write_text(SOURCE)
    return lambda: runpy.run_path(str(file))["twice"]


def is_loaded(kernel, x=21):
    assert repr(kernel(x)) == repr(2 * x)
    return not kernel.stats.cache_misses


def files(kernel, pattern):
    return sorted(Path(kernel.stats.cache_path).glob(pattern))


def flipped(data):
    return bytes(byte ^ 1 if k == len(data) // 4 else byte for k, byte in enumerate(data))


CUTS = [lambda _: b"", lambda data: data[:-20], lambda data: bytes(len(data))]


@pytest.mark.parametrize(("pattern", "damages"), [("*.nbi", CUTS), ("*.nbc", [*CUTS, flipped])])
def test_a_damaged_file_is_compiled_again_and_mended(fresh, pattern, damages):
    assert not is_loaded(fresh())
    for damage in damages:
        (file,) = files(fresh(), pattern)
        file.write_bytes(damage(file.read_bytes()))
        assert not is_loaded(fresh())
        assert is_loaded(fresh())


def test_one_signature_s_code_is_never_run_for_another(fresh):
    assert not is_loaded(fresh(), 21) and not is_loaded(fresh(), 0.25)
    first, second = files(fresh(), "*.nbc")
    second.write_bytes(first.read_bytes())
    assert not is_loaded(fresh(), 0.25)


def test_a_full_disk_costs_only_the_cache(fresh, monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(caching._Files, "_open_for_write", full)
    monkeypatch.setattr(Path, "touch", lambda *_, **__: full())
    assert not is_loaded(fresh()) and not is_loaded(fresh())
    assert caplog.text.count("could not be saved (No space left on device)") == 1


HOLDER = """
import pathlib, sys
from bewley.numerics import caching

caching._RENEWAL_SECONDS = 0.02
with caching.claimed(pathlib.Path(sys.argv[1])):
    print(flush=True)
    sys.stdin.read()
"""


def test_a_process_that_compiles_is_waited_for_until_it_is_suspended(fresh, monkeypatch):
    kernel = fresh()
    command = [sys.executable, "-c", HOLDER, kernel._cache.claim]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        try:
            holder.stdout.readline()
            with Monitor(time_limit=0.2).running(), pytest.raises(Stopped):
                kernel(21)
            assert not kernel.signatures
            holder.send_signal(signal.SIGSTOP)
            monkeypatch.setattr(caching, "_STALE_SECONDS", 0.1)
            with Monitor(time_limit=30).running():
                assert not is_loaded(kernel)
        finally:
            holder.kill()
    assert not kernel._cache.claim.exists()


def test_whoever_waited_finds_the_work_done_and_whoever_finds_it_done_does_not_wait(fresh):
    first = fresh()
    assert not is_loaded(first)
    claim, (index,) = first._cache.claim, files(first, "*.nbi")
    claim.touch()
    with Monitor(time_limit=1e-9).running():
        assert is_loaded(fresh())

    def finish():
        aside.rename(index)
        claim.unlink()

    aside = index.rename(index.with_suffix(".aside"))
    claim.touch()
    Timer(0.1, finish).start()
    assert is_loaded(fresh())
