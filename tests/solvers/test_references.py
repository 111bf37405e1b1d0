"""Figures from other people's programs. Each file in references/ carries its credit."""

import json
from pathlib import Path

import numpy as np
import pytest

import solvers


@pytest.mark.parametrize(
    "file", sorted(Path(__file__).parent.glob("references/*.json")), ids=lambda file: file.stem
)
def test_reference_figures(file):
    reference = json.loads(file.read_text())
    result = solvers.solve(reference["spec"])
    for check in reference["checks"]:
        found = result[check["field"]]
        if "at" in check:
            found = found[tuple(np.transpose(check["at"]))]
        assert np.shape(found) == np.shape(check["expect"])
        tolerances = {"rtol": check.get("rtol", 0), "atol": check.get("atol", 0)}
        np.testing.assert_allclose(found, check["expect"], err_msg=check["field"], **tolerances)
