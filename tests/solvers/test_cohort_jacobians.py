"""The Jacobians of overlapping cohorts, against finite differences of their nonlinear sweep."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from bewley import parse_spec
from bewley.blocks.ages import Renewal
from bewley.blocks.block import Stepping
from bewley.blocks.cohort_jacobians import CohortJacobians, Driver
from bewley.blocks.registry import block_of
from bewley.blocks.savers.life import Life
from bewley.engine.transition.sweep import AgentSweep
from bewley.runtime.progress import Monitor

DATES, SIZE = 20, 1e-6
LEVELS = {"r": 0.03, "w": 1.0, "life_cycle.retirement.pension": 0.4, "parameters.frailty": 0.01}
OUTPUTS = ["assets", "consumption", "estates"]
HOUSEHOLD = {
    "model": "household",
    "rho": 0.02,
    "r": 0.03,
    "parameters": {"frailty": 0.01},
    "utility": {"type": "crra", "gamma": 2},
    "income": {"type": "poisson", "levels": [0.6, 1.4], "rates": [[0, 0.2], [0.2, 0]]},
    "death": {"rate": "frailty*exp(0.05*age)/z", "annuities": False},
    "life_cycle": {"length": 30, "steps": 400, "retirement": {"age": 22, "pension": 0.4}},
    "means": {"estates": "frailty*exp(0.05*age)/z*a"},
    "grid": {"a": {"points": 40, "max": 20}},
}


def at_rest(scheme="endogenous_grid", **fields):
    spec = parse_spec(HOUSEHOLD | fields | {"life_cycle": HOUSEHOLD["life_cycle"] | {"scheme": scheme}})
    return block_of(spec).paced(7.5 / 400).steady_state(None, Monitor())


def swept(rest, inputs, mass=None):
    """The states of a path."""
    sweep = AgentSweep(rest, [rest.block.agent.spans[0]] * DATES, inputs)
    how = Stepping(None, 0.0, 1e-12, Monitor())
    assert sweep.backward(how)
    sweep.forward(
        sweep.states[0].landing_from(rest, rest.nodes).moved(rest.mass) if mass is None else mass, how
    )
    return sweep.states


def responses(rest, states):
    return np.array([[(state.mean(name) - rest.mean(name)) / SIZE for state in states] for name in OUTPUTS])


def jacobians(rest):
    drivers = [Driver(level, lambda path, name=name: {name: path}) for name, level in LEVELS.items()]
    return CohortJacobians(rest, drivers, OUTPUTS, Monitor(), keeps_ages=True)


@pytest.mark.parametrize(
    ("renewal", "fields"),
    [
        (Renewal.PER_HEAD, {}),
        (Renewal.PER_HEAD, {"scheme": "upwind"}),
        (Renewal.PER_HEAD, {"borrowing_limit": -3}),
        (Renewal.REPLACED, {}),
        (Renewal.AT_RATE, {}),
    ],
)
def test_the_jacobians_give_the_response_to_a_tiny_path(monkeypatch, renewal, fields):
    monkeypatch.setattr(Life, "renewal", renewal)
    monkeypatch.setattr(Life, "birth_rate", lambda self, inputs: 2 * inputs["w"])
    rest = at_rest(**fields)
    found = jacobians(rest)
    # Rising paths, since a limit that moves has a slope only to one side.
    paths = np.random.default_rng(0).uniform(size=(len(LEVELS), DATES))
    matrix, news = found.matrix(DATES), found.fake_news_by_age(np.eye(found.leads))
    ahead = sliding_window_view(np.pad(paths, ((0, 0), (0, found.leads - 1))), found.leads, axis=1)
    by_age = np.zeros((len(OUTPUTS), len(LEVELS), len(news), DATES))
    for lag in range(found.leads):
        by_age[..., lag:] += np.einsum("aoik,itk->oiat", news[:, lag], ahead[:, : DATES - lag])
    for index, (name, level) in enumerate(LEVELS.items()):
        states = swept(rest, {name: level + SIZE * paths[index]})
        for row, (output, true) in enumerate(zip(OUTPUTS, responses(rest, states), strict=True)):
            linear = matrix[row, :, index] @ paths[index]
            np.testing.assert_allclose(linear, true, atol=1e-3 * np.abs(true).max())
            true = np.array([state.profile(output) - rest.profile(output) for state in states]).T / SIZE
            np.testing.assert_allclose(by_age[row, index], true, atol=1e-3 * np.abs(true).max())


@pytest.mark.parametrize("renewal", list(Renewal))
def test_a_distribution_that_starts_elsewhere_moves_as_the_sweep_has_it(monkeypatch, renewal):
    monkeypatch.setattr(Life, "renewal", renewal)
    rest = at_rest()
    change = rest.mass * np.random.default_rng(1).normal(size=rest.mass.shape)
    change -= rest.mass * change.sum() / rest.mass.sum()
    true = responses(rest, swept(rest, {}, rest.mass + SIZE * change))
    linear = CohortJacobians(rest, [], OUTPUTS, Monitor()).unforced(change, DATES)
    np.testing.assert_allclose(linear, true, atol=1e-4 * np.abs(true).max())
