import asyncio
import inspect
import json
import subprocess
import sys

import numpy as np
import pytest

import bewley
import bewley_client
from benchmarks.economies import ENDLESS, SMALL
from bewley.example_specs import load_example
from bewley_client import AsyncClient, Client, Result
from bewley_client.results.tree import leaves
from tests.examples import EACH_KIND


class Awaited:
    """An AsyncClient that is called like a Client, so that each test covers both."""

    def __init__(self, client, runner):
        self.client, self.runner = client, runner

    def __getattr__(self, name):
        return lambda *arguments, **options: self.runner.run(
            getattr(self.client, name)(*arguments, **options)
        )


@pytest.fixture(params=["blocking", "asyncio"])
def client(request, server):
    if request.param == "blocking":
        with Client(server.url) as client:
            yield client
    else:
        with asyncio.Runner() as runner:
            client = Awaited(AsyncClient(server.url), runner)
            yield client
            client.aclose()


@pytest.mark.parametrize("name", EACH_KIND)
def test_every_model_and_task_arrives_as_the_library_solves_it(server, name):
    with Client(server.url) as client:
        result = client.solve(load_example(name))
    expected = bewley.solve(load_example(name))
    assert set(result) == set(expected.to_dict())
    for path, _ in leaves(expected.to_dict()):
        if isinstance(expected[path], np.ndarray | float) and not path.startswith("diagnostics"):
            assert np.shape(result[path]) == np.shape(expected[path])
            assert isinstance(result[path], np.ndarray | float)
            np.testing.assert_allclose(result[path], expected[path], rtol=1e-12, err_msg=path)
    assert (result["spec"], result["warnings"]) == (expected["spec"], expected["warnings"])


def test_step_by_step(client, tmp_path):
    job = client.submit(SMALL)
    ended = client.wait(job.id)
    assert (ended.status, ended.error) == ("succeeded", None)
    assert client.job(job) == client.cancel(job) == ended
    result = client.result(job, fields=["aggregates", "value"])
    assert set(result) == {"format", "aggregates", "value"}
    assert result["aggregates"] == ended.headline["aggregates"]
    saved = Result.from_npz(client.download(job, tmp_path / "result.npz").read_bytes())
    assert np.array_equal(saved["value"], result["value"])
    text = client.download(job, tmp_path / "result.json", fields="value").read_text()
    assert json.loads(text) == {"value": result["value"].tolist()}
    assert (ended.model, ended.task, result == saved) == ("household", "stationary", False)
    for _ in range(2):
        client.delete(result)
    with pytest.raises(bewley_client.NotFoundError):
        client.job(job)


def test_help_shows_the_public_name_and_what_is_returned():
    assert (Client.solve.__name__, inspect.signature(AsyncClient.solve).return_annotation) == (
        "solve",
        Result,
    )


def test_a_spec_may_hold_numpy_values(client):
    income = {name: np.array(value) for name, value in SMALL["income"].items()}
    grid = {"a": {"max": np.float32(25), "points": np.int64(500), "power": np.array(2)}}
    spec = SMALL | {"income": income, "grid": grid, "solver": {"estimate_error": np.True_}}
    assert client.solve(spec)["spec"] == client.solve(SMALL)["spec"]


@pytest.mark.parametrize(
    ("change", "kind", "cause"),
    [
        ({"rho": np.nan}, bewley_client.InvalidSpecError, "rho: must be a finite number"),
        ({"rho": np.complex128(1)}, bewley_client.InvalidSpecError, "complex128"),
        ({"r": 0.06}, bewley_client.NoSolutionError, "not below rho"),
        ({"solver": {"max_iterations": 1}}, bewley_client.NotConvergedError, "residual"),
    ],
)
def test_errors_are_typed(client, change, kind, cause):
    with pytest.raises(kind, match=cause):
        client.solve(SMALL | change)


def test_an_error_points_to_the_field(client):
    with pytest.raises(bewley_client.SolveError) as caught:
        client.submit(SMALL | {"rho": -1})
    assert (caught.value.code, caught.value.errors[0]["pointer"]) == ("invalid_spec", "/rho")


def test_the_list_goes_over_pages(client, monkeypatch):
    monkeypatch.setattr("bewley_client._calls._PAGE", 2)
    ids = [client.wait(client.submit(SMALL)).id for _ in range(3)]
    assert [job.id for job in client.jobs(status="succeeded", limit=3)] == ids[::-1]


def test_an_unknown_job(client):
    with pytest.raises(bewley_client.NotFoundError):
        client.wait("no/such?job")


def test_a_wait_that_times_out_leaves_the_job_running_until_it_is_cancelled(client, capsys):
    with pytest.raises(bewley_client.WaitTimeoutError) as caught:
        client.solve(ENDLESS, progress=True, timeout=1)
    assert "% " in capsys.readouterr().err
    job_id = caught.value.job_id
    assert client.job(job_id).finished_at is None
    assert client.cancel(job_id).status == "cancelled"
    with pytest.raises(bewley_client.JobCancelledError):
        client.result(job_id)


def test_interrupting_a_solve_cancels_its_job(client):
    def interrupt(progress):
        if progress.fraction is not None:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        client.solve(ENDLESS, progress=interrupt, timeout=60)
    assert client.jobs(limit=1)[0].status == "cancelled"


def test_cancelling_a_task_cancels_its_job(server):
    async def scenario():
        async with AsyncClient(server.url) as client:
            started = asyncio.Event()
            task = asyncio.create_task(client.solve(ENDLESS, progress=lambda _: started.set()))
            await started.wait()
            task.cancel()
            with pytest.raises(asyncio.CancelledError):
                await task
            assert (await client.jobs(limit=1))[0].status == "cancelled"
            return await asyncio.gather(*(client.solve(SMALL | {"r": r}, timeout=60) for r in (0.01, 0.02)))

    assert [result["spec.r"] for result in asyncio.run(scenario())] == [0.01, 0.02]


def test_a_quiet_wait_outlasts_the_default_timeout_of_httpx(server):
    with Client(server.url, retries=0) as client, pytest.raises(bewley_client.SolveError) as caught:
        client.solve(ENDLESS | {"solver": ENDLESS["solver"] | {"time_limit": 5.5}})
    assert caught.value.code == "timeout"


def test_api_keys(guarded):
    with Client(guarded.url) as stranger, pytest.raises(bewley_client.UnauthorizedError):
        stranger.solve(SMALL)
    with Client(guarded.url, api_key="first-key") as client:
        assert "value" in client.solve(SMALL)


def test_it_imports_nothing_of_the_service():
    code = "import sys, bewley_client; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"bewley", "bewley_worker", "bewley_service", "pydantic", "scipy"} & set(modules.split())


def test_an_economy_with_many_paths_has_its_own_error(client):
    spec = load_example("huggett") | {
        "bond_supply": -0.05,
        "task": {"type": "transition", "changes": {"rho": 0.06}},
    }
    with pytest.raises(bewley_client.IndeterminateError, match="bond_supply"):
        client.solve(spec)
