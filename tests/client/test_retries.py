"""The client behind a faulty proxy, with the real service behind that."""

from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import pytest

from benchmarks.economies import SMALL
from bewley_client import BewleyError, Client, UnavailableError
from bewley_service.local.embedded import free_port


@contextmanager
def faulty_proxy(http, faults):
    """Passes each POST on, but spoils the first replies: None drops the connection, a number is a status."""
    job_ids = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            reply = http.post(self.path, content=body, headers=dict(self.headers))
            job_ids.append(reply.json()["id"])
            status, content = (faults.pop(0), b"<html>") if faults else (reply.status_code, reply.content)
            if status:
                self.send_response(status)
                self.end_headers()
                self.wfile.write(content)

    with HTTPServer(("127.0.0.1", 0), Handler) as proxy:
        Thread(target=proxy.serve_forever, args=[0.01]).start()
        try:
            yield f"http://127.0.0.1:{proxy.server_port}", job_ids
        finally:
            proxy.shutdown()


def test_retries_make_one_job(http):
    with faulty_proxy(http, [None, 503, 429]) as (url, job_ids), Client(url) as client:
        job = client.submit(SMALL)
    assert job_ids == [job.id] * 4


@pytest.mark.parametrize(("status", "code", "tries"), [(502, "unavailable", 2), (403, "unexpected_reply", 1)])
def test_only_passing_faults_are_retried_and_not_for_ever(http, status, code, tries):
    with (
        faulty_proxy(http, [status] * 5) as (url, job_ids),
        Client(url, retries=1) as client,
        pytest.raises(BewleyError) as caught,
    ):
        client.submit(SMALL)
    assert (caught.value.code, len(job_ids)) == (code, tries)


def test_no_server():
    with Client(f"http://127.0.0.1:{free_port()}", retries=1) as client, pytest.raises(UnavailableError):
        client.solve(SMALL)
