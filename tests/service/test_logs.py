"""The log's two forms."""

import logging

import pytest

from bewley_worker.logs import Formatter


@pytest.mark.parametrize("as_json", [True, False])
@pytest.mark.parametrize(
    "url", ["redis://:secret@store/0", "redis://me:a@secret@store", "redis://store?password=secret"]
)
def test_a_line_has_the_job_and_no_password(as_json, url):
    error = ValueError(url)
    fields = {"msg": "at %s", "args": (url,), "job": "abc123", "exc_info": (ValueError, error, None)}
    line = Formatter(as_json=as_json).format(logging.makeLogRecord(fields))
    assert "secret" not in line
    assert "store" in line
    assert "abc123" in line
