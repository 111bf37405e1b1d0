import json

import pytest

from benchmarks.economies import SMALL
from bewley_client.results.tree import leaves, nest
from tests.service.replies import problem

JSON = {"Content-Type": "application/json"}
TEXT = json.dumps(SMALL, indent=1)
ODD_VALUES = [
    None,
    True,
    "",
    "x",
    "\0",
    -1,
    0,
    1e-320,
    1e308,
    -1e308,
    10**30,
    [],
    [[]],
    [1, "a"],
    {},
    {"type": []},
]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends_do_not_matter(http, encoding):
    response = http.post("/v1/validate", content=TEXT.replace("\n", "\r\n").encode(encoding), headers=JSON)
    assert response.json() == http.post("/v1/validate", json=SMALL).raise_for_status().json()


@pytest.mark.parametrize(
    ("body", "pointer", "cause"),
    [
        (b"", "", "empty"),
        (b"[]", "", "an object"),
        (b'{"rho": 0.05,\n "r": 0.03,\n}', "", "line 2, column 11: a trailing comma"),
        (b'{"levels": [1, 2,]}', "", "line 1, column 17: a trailing comma"),
        (b'{"rho": 0,05}', "", "column 10: a decimal comma"),
        (b"```json\n{}\n```", "", "Markdown"),
        (b'{"rho": .05}', "", "0.05, not .05"),
        (b"{'rho': 0.05}", "", "quotation mark"),
        (b'{"rho": 0.05 // yearly\n}', "", "comment"),
        (b'{"rho": 0.05', "", "ends before"),
        (b'{"rho": 0.05 "r": 1}', "", "column 14: expecting ','"),
        (b'{"model": "caf\xe9"}', "", "not UTF-8"),
        (b'{"firm": {"alpha": 1, "alpha": 1}}', "/firm/alpha", "2 times"),
        (b'{"income": {"levels": [1, NaN]}}', "/income/levels/1", "NaN"),
        (b'{"rho": -Infinity}', "/rho", "finite"),
        (b'{"rho": 1e999}', "/rho", "finite"),
        pytest.param(b'{"rho": ' + b"9" * 5000 + b"}", "/rho", "finite", id="5000 digits"),
        (b'{"model": "\\ud800"}', "/model", "half a character"),
        (b'{"\\ud800": 1, "\\ud800": 1}', "", "half a character"),
    ],
)
def test_what_is_not_plain_json_is_refused_with_its_place(http, body, pointer, cause):
    (fault,) = problem(http.post("/v1/jobs", content=body, headers=JSON), 422, "invalid_spec")["errors"]
    assert fault["pointer"] == pointer
    assert cause in fault["message"]


@pytest.mark.parametrize("route", ["/v1/solve", "/v1/jobs", "/v1/validate"])
@pytest.mark.parametrize(
    ("change", "code", "pointer", "cause"),
    [
        ({"borowing_limit": 0}, "invalid_spec", "/borowing_limit", "borrowing_limit"),
        ({"borrowing_limit": -20}, "no_solution", "/borrowing_limit", "-16.6667"),
        ({"r": 0.05}, "no_solution", "/r", "rho"),
        ({"rho": True}, "invalid_spec", "/rho", "number"),
        (
            {"income": SMALL["income"] | {"rates": [[0.9, 0.1], [0.1, 0.9]]}},
            "invalid_spec",
            "/income/rates",
            "markov",
        ),
        ({"grid": {"a": {"points": 10**12}}}, "too_large", "/grid/a", "at most 4,000,000 points"),
    ],
)
def test_a_faulty_spec_is_refused_at_once_at_its_field(http, route, change, code, pointer, cause):
    refusal = problem(http.post(route, json=SMALL | change), 422, code)
    assert refusal["job"] is None
    assert refusal["errors"][0]["pointer"].startswith(pointer)
    assert cause in refusal["errors"][0]["message"]


@pytest.mark.parametrize("depth", [40, 100_000])
def test_deep_nesting(http, depth):
    response = http.post("/v1/jobs", content=b"[" * depth + b"]" * depth, headers=JSON)
    assert "nested" in problem(response, 422, "too_large")["detail"]


@pytest.mark.parametrize("wrap", [bytes, lambda body: iter([body])], ids=["with a length", "chunked"])
def test_an_oversized_body(guarded, wrap):
    headers = JSON | {"Authorization": "Bearer first-key"}
    response = guarded.http.post("/v1/jobs", content=wrap(TEXT.encode() + b" " * 2000), headers=headers)
    assert "2,000 bytes" in problem(response, 413, "too_large")["detail"]


@pytest.mark.parametrize("headers", [{}, {"Content-Type": "application/x-www-form-urlencoded"}])
def test_a_missing_content_type_is_answered_with_the_header_to_add(http, headers):
    refusal = problem(http.post("/v1/solve", content=TEXT, headers=headers), 415, "unsupported_media_type")
    assert "Content-Type: application/json" in refusal["detail"]


@pytest.mark.parametrize("wait", ["-1", "nan", "1e999", "soon", "601"])
def test_a_faulty_parameter_is_named(http, wait):
    refusal = problem(http.post("/v1/solve", json=SMALL, params={"wait": wait}), 422, "invalid_request")
    assert refusal["detail"].startswith("wait:")


@pytest.mark.parametrize("path", ["/nothing", "/v1/examples/%00", "/v1/jobs/%ff*", "/v1/jobs/x/events"])
def test_what_is_not_there(http, path):
    problem(http.get(path), 404, "not_found")


def test_a_wrong_method_names_the_right_one(http):
    response = http.get("/v1/solve")
    problem(response, 405, "method_not_allowed")
    assert response.headers["Allow"] == "POST"


def test_no_value_in_any_field_meets_a_bug(http):
    def solve(changes):
        return http.post("/v1/solve?fields=version", json=nest((fields | changes).items()))

    def meets_a_bug(path, value):
        response = solve({path: value})
        return response.status_code not in (200, 422) or response.json().get("code") == "internal_error"

    spec = http.post("/v1/validate", json=SMALL | {"solver": {"time_limit": 5}}).json()["spec"]
    fields = dict(leaves(spec))
    assert solve({}).status_code == 200, "every request would be refused, whatever its odd value"
    assert [(path, value) for path in fields for value in ODD_VALUES if meets_a_bug(path, value)] == []
