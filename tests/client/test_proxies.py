"""Calls to this machine, and their key, pass no proxy."""

import asyncio
from http.server import BaseHTTPRequestHandler

import pytest

from bewley_client import AsyncClient, BewleyError, Client
from bewley_client.addresses import is_this_machine
from tests.servers import web_server


@pytest.fixture
def proxied(monkeypatch):
    """The addresses that the environment's proxy was asked for. It passes none on."""
    asked = []

    class Proxy(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(418)

    with web_server(Proxy) as url:
        for name in ("http_proxy", "HTTP_PROXY", "ALL_PROXY"):
            monkeypatch.setenv(name, url)
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        yield asked


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_loopback_is_called_directly(guarded, proxied, host):
    url = guarded.url.replace("127.0.0.1", host)

    async def newest():
        async with AsyncClient(url, api_key="first-key") as client:
            return await client.jobs(status="running")

    with Client(url, api_key="first-key") as client:
        assert client.jobs(status="running") == asyncio.run(newest()) == []
    assert proxied == []


def test_another_machine_is_called_through_the_proxy(proxied):
    with Client("http://bewley.invalid") as client, pytest.raises(BewleyError, match="418"):
        client.job("a")
    assert proxied == ["http://bewley.invalid/v1/jobs/a"]


def test_which_hosts_are_this_machine():
    own = ["LocalHost.", "a.localhost", "127.8.0.1", "127.1", "0.0.0.0", "::1", "::", "::ffff:127.0.0.1"]
    others = [
        "localhost.example.org",
        "127.0.0.1.example.org",
        "notlocalhost",
        "192.0.2.1",
        "2001:db8::1",
        "",
    ]
    assert list(filter(is_this_machine, own + others)) == own
