"""The page, in headless Chromium against the real service."""

import json
import re
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from playwright.sync_api import expect

from benchmarks.economies import ENDLESS, SMALL
from bewley.example_specs import example_names, load_example
from tests.examples import QUICK_EXAMPLES
from tests.page.visitor import Visitor
from tests.servers import clean_environment


def newest_job(server):
    return server.http.get("/v1/jobs?limit=1").json()["jobs"][0]


def newest_result(server, fields):
    return server.http.get(newest_job(server)["links"]["result"], params={"fields": fields}).json()


def cell(value, error):
    """The page rounds an error to one digit, and its value to the place of that digit."""
    return [pytest.approx(value, abs=0.53 * abs(error)), pytest.approx(abs(error), rel=0.34)]


def test_every_example_solves_with_no_console_error(visitor, server):
    assert visitor["#example option"].count() == len(example_names())
    for name in QUICK_EXAMPLES:
        visitor.pick(name)
        visitor.solve()
        visitor.plot()
        assert visitor["#heading"].inner_text() == load_example(name)["description"]
        assert re.search(r"\d", visitor["#tables tbody"].first.inner_text()), name
        assert not re.search(r"NaN|null|\[object", visitor["#tables"].inner_text()), name
        assert visitor.errors == [], name


def test_a_posterior_shows_its_moments_and_its_marginal_likelihood(visitor, server):
    visitor.pick("posterior")
    visitor.solve()
    found = newest_result(server, "posterior.mean,simulation_error")
    mean, error = (
        each["posterior"]["mean"]["task"]["shocks"]["money"]["reversion"]
        for each in (found, found["simulation_error"])
    )
    assert visitor.row("task.shocks.money.reversion")[0] == cell(mean, error)
    assert all(text in visitor["body"].inner_text() for text in ("log_marginal_likelihood", "8 ahead"))


def test_a_calibration_shows_its_unknowns_and_errors(visitor, server):
    visitor.pick("calibration")
    visitor.solve()
    headline = newest_job(server)["headline"]
    rho, error = headline["calibrated"]["rho"], headline["grid_error"]["calibrated"]["rho"]
    assert visitor.row("rho") == [[round(rho, 4), float(f"{error:.0e}")]]
    assert visitor.row("r") == [cell(headline["prices"]["r"], headline["grid_error"]["prices"]["r"])]
    expect(visitor["#stale"]).to_be_hidden()
    visitor.write(SMALL)
    expect(visitor["#stale"]).to_be_visible()


def test_a_sweep_shows_each_point_and_warns_of_those_that_fail(visitor, server):
    visitor.write(SMALL | {"task": {"type": "sweep", "parameter": "r", "values": [0.01, 0.02]}})
    visitor.solve()
    sweep = newest_result(server, "sweep")["sweep"]
    shown = visitor.row("0.02", "Aggregates")[0]
    assert shown == cell(sweep["aggregates"]["assets"][1], sweep["grid_error"]["aggregates"]["assets"][1])
    visitor.write(SMALL | {"task": {"type": "sweep", "parameter": "r", "values": [0.01, 0.2]}})
    visitor.solve()
    expect(visitor["#warnings"]).to_contain_text("point_failed: At r = 0.2")
    expect(visitor["#tables"]).to_contain_text("undefined")


def test_searches_and_a_sweep_of_responses_show_their_figures(visitor, server):
    visitor.pick("optimal_rule")
    visitor.solve()
    assert visitor.row("parameters.phi")[0][0] == pytest.approx(3.2774, abs=1e-3)
    visitor.pick("matching_responses")
    visitor.solve()
    assert visitor.row(re.escape("responses.gap[1]"))[0][0] == -0.0052
    spec, parameters = (
        load_example("matching_responses"),
        {"parameters.phi": [0.5, 2], "parameters.sigma": [1, 2]},
    )
    visitor.write(spec | {"task": {"type": "sweep", "parameters": parameters, "of": spec["task"]["of"]}})
    visitor.solve()
    visitor.plot()
    gap = newest_result(server, "sweep")["sweep"]["responses"]["gap"][1][0][0]
    assert visitor.row("2, 1", "Responses")[0][0] == pytest.approx(gap, rel=1e-3)
    expect(visitor["#warnings"]).to_contain_text("At parameters.phi = 0.5, parameters.sigma = 2")
    assert visitor.errors == []


def test_a_transition_steps_through_its_snapshots_on_a_phone(visitor, server):
    visitor.tab.set_viewport_size({"width": 360, "height": 740})
    spec = load_example("capital_tax") | {"grid": {"a": {"points": 100}}, "solver": {"estimate_error": False}}
    visitor.write(spec)
    visitor.solve()
    result = newest_result(server, "prices,after.prices")
    rates = result["prices"]["r"], result["after"]["prices"]["r"]
    assert visitor.row("r") == [[pytest.approx(rate, rel=1e-5)] for rate in rates]
    expect(visitor["#earlier"]).to_be_disabled()
    first = visitor.plot("#snapshot-plot").get_attribute("src")
    visitor["#later"].click()
    expect(visitor["#date"]).to_have_text("t = 5")
    assert visitor.plot("#snapshot-plot").get_attribute("src") != first
    visitor["#snapshot"].press("End")
    expect(visitor.plot("#snapshot-plot")).to_have_attribute("alt", "The economy at t = 100")
    expect(visitor["#later"]).to_be_disabled()
    assert re.findall(r"snapshot=(\d+)", " ".join(visitor.requests)) == ["0", "1", "3"]
    assert visitor.tab.evaluate("document.documentElement.scrollWidth") <= 360
    assert visitor.plot().evaluate("image => image.naturalWidth") < 500
    fetched = [url for url in visitor.requests if re.search(r"/v1/jobs/\w+/result", url)]
    assert fetched
    assert all("?fields=" in url for url in fetched)


def test_a_kept_result_is_laid_under_the_next(visitor, server):
    visitor.write(SMALL)
    visitor.solve()
    first, rate = newest_job(server)["id"], SMALL["r"]
    visitor["#keep"].click()
    visitor.write(SMALL | {"r": 0.01})
    visitor.solve()
    visitor.plot()
    assert f"compare={first}" in " ".join(visitor.requests)
    expect(visitor[".former"].first).to_have_text(f"was {rate}")
    visitor["#forget"].click()
    expect(visitor[".former"]).to_have_count(0)


def test_edits_outlast_a_reload_and_another_example_and_travel_in_a_link(visitor, browser):
    edited = json.dumps(SMALL | {"description": "\N{GREEK SMALL LETTER RHO} + 100% #1"}, ensure_ascii=False)
    visitor.write(edited)
    visitor.pick("huggett")
    visitor["#example"].select_option("aiyagari")
    expect(visitor["#spec"]).to_have_value(edited)
    visitor.tab.reload()
    expect(visitor["#spec"]).to_have_value(edited)
    visitor["#link"].click()
    expect(visitor["#status"]).to_have_text("The link is copied")
    with browser.new_context() as elsewhere:
        other = Visitor(elsewhere.new_page(), visitor.tab.evaluate("navigator.clipboard.readText()"))
        expect(other["#spec"]).to_have_value(edited)
    visitor["#reset"].click()
    assert json.loads(visitor["#spec"].input_value()) == load_example("aiyagari")


def test_equations_are_set_as_mathematics(visitor):
    visitor.pick("new_keynesian")
    expect(visitor["#equations math"]).to_have_count(3)
    expect(visitor["#equations mfrac"].nth(1)).to_have_text(
        "i\N{MINUS SIGN}\u03c0\N{MINUS SIGN}natural\u03c3"
    )
    visitor.write({"equations": {"broken": "x = (<b>"}})
    expect(visitor["#equations dd"]).to_have_text("x = (<b>")


def test_it_works_behind_a_proxy_that_strips_a_prefix(tab, server):
    def strip(route):
        headers = route.request.headers | {"X-Forwarded-Prefix": "/tools"}
        route.fulfill(response=route.fetch(url=route.request.url.replace("/tools", "", 1), headers=headers))

    tab.route(f"{server.url}/tools/**", strip)
    visitor = Visitor(tab, f"{server.url}/tools/")
    visitor.solve()
    visitor.plot()
    assert all(url.startswith(("blob:", f"{server.url}/tools/")) for url in visitor.requests)


def test_progress_is_live_and_cancel_stops_the_job(visitor, server):
    visitor.write(ENDLESS)
    # The first stream breaks, as it does when a proxy or the API restarts.
    visitor.tab.route("**/events", lambda route: route.fulfill(body=""), times=1)
    visitor["#solve"].click()
    try:
        expect(visitor["#stage"]).to_contain_text("iteration")
        expect(visitor["#stage"]).not_to_have_text(visitor["#stage"].inner_text())
        visitor["#cancel"].click()
        visitor.wait_for("Cancelled")
        assert newest_job(server)["status"] == "cancelled"
    finally:
        server.http.delete(newest_job(server)["links"]["self"])


def test_a_fault_is_marked_at_its_field(visitor):
    text = json.dumps(SMALL, indent=1)
    without_gamma = SMALL | {"utility": {"type": "crra"}}
    bad_rate = SMALL | {"income": {"type": "poisson", "levels": [1, 2], "rates": [[0, 1], ["x]", 0]]}}
    cases = [
        (text.replace('"gamma": 2', '"Gamma": -2'), '"Gamma": -2', r"Line \d+, utility\.gamma:"),
        (without_gamma, '"utility": {', r"utility\.gamma:"),
        (bad_rate, '"x]"', r"income\.rates\.1\.0:"),
        (SMALL | {"a/b~": 1}, '"a/b~": 1', "a/b~: unknown field"),
        ('{"model": "household",\n "rho": oops}', "oops", "line 2, column 9"),
    ]
    for spec, marked, message in cases:
        visitor.write(spec)
        expect(visitor["mark"]).to_have_count(0)
        visitor.solve("Not solved")
        expect(visitor["mark"]).to_have_text([marked])
        visitor["#faults button"].filter(has_text=re.compile(message)).click()
        assert (
            visitor["#spec"].evaluate("area => area.value.slice(area.selectionStart, area.selectionEnd)")
            == marked
        )
    visitor.forgive(422)


def test_a_job_that_fails_says_why(visitor, server):
    visitor.write(ENDLESS | {"solver": ENDLESS["solver"] | {"time_limit": 0.2}})
    visitor.solve("Not solved")
    error = newest_job(server)["error"]
    expect(visitor["main"]).to_contain_text(
        error["errors"][0]["message"] if error["errors"] else error["detail"]
    )


def test_markup_in_a_spec_is_shown_as_text(visitor):
    markup = "<img src=x id=made>"
    visitor.write(SMALL | {markup: 1})
    visitor.solve("Not solved")
    for place in ("#faults", "mark", "#curl", "#python"):
        expect(visitor[place]).to_contain_text(markup)
    expect(visitor["#made"]).to_have_count(0)
    visitor.forgive(422)


def test_with_a_key_it_solves_downloads_and_gives_calls_that_run(tab, guarded):
    visitor = Visitor(tab, guarded.url)
    expect(visitor["#key-note"]).to_contain_text("needs an API key")
    visitor["#key"].fill("wrong-key")
    visitor["#key"].press("Enter")
    expect(visitor["#key-note"]).to_contain_text("does not know")
    visitor["#key"].fill("second-key")
    visitor["#key"].press("Enter")
    expect(visitor["#key-form"]).to_be_hidden()
    tab.reload()
    visitor.pick("household")
    visitor.solve()
    visitor.plot()

    assets = json.loads(visitor.download("JSON").read_text())["aggregates"]["assets"]
    with np.load(visitor.download("npz")) as archive:
        assert archive["aggregates.assets"] == assets
    assert "<svg" in visitor.download("SVG").read_text()
    assert visitor.download("PDF").read_bytes().startswith(b"%PDF")
    assert visitor.download("CSV").read_text().startswith("a,z,value,")

    curl, python = visitor.copy("curl"), visitor.copy("python")
    environment = clean_environment(BEWLEY_API_KEY="second-key", no_proxy="127.0.0.1")
    run = partial(subprocess.check_output, env=environment, text=True)
    assert json.loads(run(["sh", "-c", curl]))["aggregates"]["assets"] == pytest.approx(assets)
    printed = run([sys.executable, "-c", f"{python}\nprint(result['aggregates.assets'])"])
    assert float(printed.split()[-1]) == pytest.approx(assets)

    assert "second-key" not in " ".join([curl, python, *visitor.requests])
    visitor.forgive(401)
    assert visitor.errors == []


@pytest.fixture
def other_origin(tmp_path):
    """The port of an empty site."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        yield site.server_port
        site.shutdown()


POST = """([url, body, mode]) => fetch(url, {method: "POST", mode, body, headers: {"Content-Type": "application/json"}})
    .then((reply) => reply.status, () => "blocked")"""
POST_FORM = """([action]) => document.body
    .appendChild(Object.assign(document.createElement("form"), {action, method: "post"})).submit()"""


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_a_page_of_another_origin_cannot_submit_work(tab, server, other_origin, host):
    call = [f"{server.url}/v1/jobs", json.dumps(SMALL)]
    tab.goto(server.url)
    assert tab.evaluate(POST, [*call, "cors"]) == 202
    own = newest_job(server)["id"]

    tab.goto(f"http://{host}:{other_origin}")
    assert tab.evaluate(POST, [*call, "cors"]) == "blocked"
    assert tab.evaluate(POST, [*call, "no-cors"]) in (0, "blocked")
    with tab.expect_navigation() as form:
        tab.evaluate(POST_FORM, call)
    assert form.value.status == 403
    assert newest_job(server)["id"] == own
