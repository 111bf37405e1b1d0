import pytest

from tests.servers import SMALL
from tests.service.replies import problem

FIRST, SECOND = ({"Authorization": f"Bearer {key}"} for key in ("first-key", "second-key"))


@pytest.mark.parametrize("header", [None, "Bearer first", "Basic first-key", "Bearer ", b"Bearer \xe9"])
def test_every_route_but_the_health_checks_needs_a_key(guarded, header):
    headers = {"Authorization": header.strip()} if header else {}
    routes = guarded.http.get("/openapi.json").json()["paths"]
    for path in ("/healthz", "/readyz"):
        del routes[path]
        assert guarded.http.get(path).status_code == 200
    for path, methods in routes.items():
        for method in methods:
            response = guarded.http.request(method, path, headers=headers)
            problem(response, 401, "unauthorized")
            assert response.headers["WWW-Authenticate"] == "Bearer"


def test_a_key_sees_only_its_own_jobs(guarded, http):
    job = guarded.http.post("/v1/jobs", json=SMALL, headers=FIRST).json()
    for path, methods in http.get("/openapi.json").json()["paths"].items():
        for method in methods if "{id}" in path else ():
            problem(guarded.http.request(method, path.format(id=job["id"]), headers=SECOND), 404, "not_found")
            problem(http.request(method, path.format(id=job["id"])), 404, "not_found")
    assert guarded.http.get(job["links"]["self"] + "?wait=60", headers=FIRST).json()["status"] == "succeeded"


def test_idempotency_keys_are_each_caller_s_own(guarded):
    first, second = (
        guarded.http.post("/v1/jobs", json=SMALL, headers=key | {"Idempotency-Key": "1"})
        for key in (FIRST, SECOND)
    )
    assert first.json()["id"] != second.json()["id"]
