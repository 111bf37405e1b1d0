"""The worked examples in the manual, against built-in models that say the same thing another way."""

import math
import re
import runpy
from pathlib import Path

import pytest

from bewley import SolveError, solve
from bewley.blocks.agent import from_start, utility_of
from bewley.blocks.savers.report import SaverReport
from bewley.blocks.savers.saver import Saver
from bewley.blocks.wealth_report import WealthReport
from bewley.models.economy import Alone
from bewley.system.market import Market
from bewley.models.registry import MODELS
from bewley.numerics.hjb.saving import SavingProblem
from tests.solvers.economies import HOUSEHOLD, HUGGETT, grid


@pytest.fixture
def manual(tmp_path):
    text = (Path(__file__).parents[2] / "docs/architecture.md").read_text()
    (file := tmp_path / "manual.py").write_text(
        "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    )
    known = {
        each.__name__: each for each in (math, SolveError, from_start, utility_of, Market, SavingProblem)
    }
    return runpy.run_path(str(file), known)


def test_the_worked_agent_is_a_household_with_a_lower_rate(manual, monkeypatch):
    class Report(WealthReport):
        def allowances(self, scalars):
            return {"aggregates.assets": 1.0}

    spec = HOUSEHOLD | grid(25, 300)
    expected = solve(spec | {"r": spec["r"] - 0.01})["aggregates"]
    monkeypatch.setitem(MODELS, "household", (manual["FeePayer"], Report, Alone))
    assert solve(spec)["aggregates"] == pytest.approx(expected)


def test_the_worked_economy_is_a_bond_market_with_a_lump_sum_tax(manual, monkeypatch):
    spec = HUGGETT | {"bond_supply": 0.1} | grid(3, 300, 2)
    with monkeypatch.context() as patch:
        patch.setitem(MODELS, "huggett", (Saver, SaverReport, manual["PublicDebt"]))
        result = solve(spec | {"task": {"type": "transition", "changes": {"income.levels.0": 0.11}}})
    assert solve(spec | {"transfer": -0.1 * result["prices.r"]})["prices.r"] == pytest.approx(
        result["prices.r"]
    )
    assert result["paths.consumption"][-1] == pytest.approx(0.155)
