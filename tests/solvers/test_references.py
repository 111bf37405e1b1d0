"""Figures from other people's programs. Each file in references/ carries its credit."""

import json
from pathlib import Path

import numpy as np
import pytest

import bewley
from tests.solvers.economies import codes

FILES = sorted(Path(__file__).parent.glob("references/*.json"))
assert FILES  # with none, pytest would skip the test


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_reference_figures(file):
    reference = json.loads(file.read_text(encoding="utf-8"))
    result = bewley.solve(reference["spec"])
    assert "warning" not in reference or reference["warning"] in codes(result)
    assert reference["checks"]
    for check in reference["checks"]:
        # Where the grid is too coarse to do better, "honest" also allows three times the result's own error.
        found = result[check["field"]]
        error = result[f"grid_error.{check['field']}"] if check.get("honest") else 0 * found
        if "at" in check:
            found, error = (x[tuple(np.transpose(check["at"]))] for x in (found, error))
        assert np.shape(found) == np.shape(check["expect"])
        allowed = check.get("atol", 0) + check.get("rtol", 0) * np.abs(check["expect"]) + 3 * error
        assert np.all(np.abs(found - np.array(check["expect"])) <= allowed), (check["field"], found)
