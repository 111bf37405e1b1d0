"""Kaplan, Moll and Violante (2018), through the service with its default limits."""

import numpy as np
import pytest

from bewley.example_specs import load_example
from bewley_client import Client


def test_monetary_policy_according_to_hank(server):
    """The figures are the limits of an independent solver, from up to 96 cells an axis."""
    fractions = []
    with Client(server.url) as client:
        found = client.solve(load_example("kmv"), progress=lambda now: fractions.append(now.fraction))
        assert client.plot(found)._repr_png_().startswith(b"\x89PNG")
    assert len(set(fractions)) > 5
    assert not {"check_failed", "coarse_steps", "horizon_too_short"} & {
        each["code"] for each in found["warnings"]
    }
    assert found["extrapolated.calibrated.agents.hh.rho"] == pytest.approx(0.01375, abs=2e-4)
    for path, limit in (
        ("calibrated.agents.hh.rho", 0.01375),
        ("calibrated.parameters.B", 0.18 * 4 * 1.721),
        ("aggregates.Y", 1.721),
    ):
        assert abs(found[path] - limit) < 2 * found[f"grid_error.{path}"], path
    first_year = [found[f"averages.{name}_percent"][0] for name in "YIC"]
    np.testing.assert_allclose(first_year, [0.25, 0.73, 0.19], rtol=0.07)
    parts = "averages.decomposition.hh.consumption"
    whole = sum(x[0] for x in found[parts].values())
    error = found[f"grid_error.{parts}.rb"][0] + found[f"time_error.{parts}.rb"][0]
    assert abs(found[f"{parts}.rb"][0] - 0.21 * whole) < 2 * error < 0.07 * whole
