"""What the service says about itself is true."""

import re

import jsonschema
import pytest
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.economies import SMALL
from bewley.example_specs import example_names, load_example
from bewley.specs import MODELS
from tests.examples import EACH_KIND
from tests.service.replies import problem
from tests.solvers.test_entrepreneur_agents import no_corporations


@pytest.fixture(scope="module")
def document(server):
    return server.http.get("/openapi.json").json()


def check(document, schema, value):
    jsonschema.Draft202012Validator(schema | {"components": document["components"]}).validate(value)


def test_every_reference_resolves(http):
    response = http.get("/openapi.json")
    references = set(re.findall(r'"#/components/(\w+)/([^"]+)"', response.text))
    assert {"Spec", "Result", "Job", "Problem"} <= {name for _, name in references}
    assert all(name in response.json()["components"][kind] for kind, name in references)


def test_replies_fit_their_schemas(http, document, solved, endless):
    requests = [
        ("post", "/v1/jobs", "/v1/jobs", SMALL),
        ("post", "/v1/jobs", "/v1/jobs", {}),
        ("post", "/v1/solve", "/v1/solve?wait=0", SMALL),
        ("post", "/v1/validate", "/v1/validate", SMALL),
        ("get", "/v1/examples/{name}", f"/v1/examples/{example_names()[0]}", None),
        *(("get", path, path, None) for path in ("/v1/models", "/v1/examples", "/healthz", "/readyz")),
        *(
            ("get", "/v1/jobs/{id}" + tail, job + tail, None)
            for job in (solved, endless, "/v1/jobs/none")
            for tail in ("", "/result")
        ),
    ]
    for method, route, path, body in requests:
        response = http.request(method, path, json=body)
        promised = document["paths"][route][method]["responses"][str(response.status_code)]["content"]
        schema = promised[response.headers["Content-Type"]]["schema"]
        assert "$ref" in schema
        check(document, schema, response.json())


@pytest.mark.parametrize("name", EACH_KIND)
def test_examples_are_served_and_fit_the_schemas(http, document, name):
    spec = http.get(f"/v1/examples/{name}").json()
    assert spec == load_example(name)
    check(document, {"$ref": "#/components/schemas/Spec"}, spec)
    check(document, {"$ref": "#/components/schemas/Result"}, http.post("/v1/solve", json=spec).json())
    models = {model["name"]: model for model in http.get("/v1/models").json()["models"]}
    assert models.keys() == MODELS.keys()
    jsonschema.validate(spec, models[spec["model"]]["schema"])


def test_an_unknown_example_names_the_nearest(http):
    assert "'huggett'" in problem(http.get("/v1/examples/hugget"), 404, "not_found")["detail"]


def test_the_docs_page_needs_no_other_host(http):
    page = http.get("/docs")
    assets = re.findall(r'(?:src|href)="([^"]+)"', page.text)
    assert assets
    assert all(asset.startswith("/") and http.get(asset).status_code == 200 for asset in assets)


def test_metrics_count_jobs(server, solved, endless):  # once `solved` has ended, earlier tests' jobs have too
    def read():
        families = text_string_to_metric_families(server.http.get("/metrics").text)
        return {
            (each.name, *each.labels.values()): each.value for family in families for each in family.samples
        }

    queued = server.submit(SMALL)
    before = read()
    assert [before[f"bewley_{name}",] for name in ("jobs_queued", "jobs_running", "workers")] == [1, 1, 1]
    server.http.post(f"{endless}/cancel")
    server.job(queued, wait=60)
    growth = {key: value - before.get(key, 0) for key, value in read().items()}
    assert (
        growth["bewley_jobs_ended_total", "succeeded"] == growth["bewley_jobs_ended_total", "cancelled"] == 1
    )
    assert growth["bewley_job_duration_seconds_bucket", "1000.0"] == 2
    assert growth["bewley_job_duration_seconds_sum",] > 0


def test_entrepreneurs_are_an_agent_in_the_schema_and_over_http(http, document):
    agents = document["components"]["schemas"]["EconomySpec"]["properties"]["agents"]
    assert "`entrepreneurs` with `r` and `w`" in agents["description"]
    check(document, {"$ref": "#/components/schemas/Spec"}, no_corporations())
    result = http.post("/v1/solve", json=no_corporations()).json()
    check(document, {"$ref": "#/components/schemas/Result"}, result)
    people = result["agents"]["people"]["aggregates"]
    assert people["labor"] == pytest.approx(people["hired_labor"])
