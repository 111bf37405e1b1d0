"""Overlapping generations without risk, whose first order is solved here in sequence space.

A cohort's consumption follows its Euler equation and its lifetime budget, so its response to any path of prices is in
closed form. Steps are centred. Those who die young leave their wealth to nobody.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.optimize import brentq

from benchmarks.dynamics.experiments import DATES, SPANS, VOLATILITY, Case, Draws, Experiment, Truth

ALPHA, DELTA = 0.36, 0.07


@dataclass(frozen=True)
class Saver:
    """It earns the wage until `retirement`, a whole twentieth of its life, and saves from birth."""

    length: float
    retirement: float
    gamma: float
    death: float
    pension: float = 0.0

    def household(self, **fields: object) -> dict:
        return {
            "model": "household",
            "utility": {"type": "crra", "gamma": self.gamma},
            "income": {"type": "poisson", "levels": [1], "rates": [[0]]},
            "death": {"rate": self.death, "annuities": False},
            "life_cycle": {
                "length": self.length,
                "retirement": {"age": self.retirement, "pension": self.pension},
            },
            "means": {"work": f"age < {self.retirement}"},
        } | fields

    def plan(self, steps: int, rho: float, r: float, w: float) -> tuple[np.ndarray, ...]:
        """By step of age: the share of the population, work, the discount factor, consumption and wealth."""
        step = self.length / steps
        ages = (np.arange(steps) + 0.5) * step
        mass, work = np.exp(-self.death * ages), 1.0 * (ages < self.retirement)
        discount = ((1 - r * step / 2) / (1 + r * step / 2)) ** np.arange(steps)
        c = np.exp((r - rho - self.death) / self.gamma * ages)
        income = w * work + self.pension * (1 - work)
        c *= (discount @ income) / (discount @ c)
        return mass / mass.sum(), work, discount, c, _wealth((income - c)[:, None], discount, r, step)[:, 0]

    def jacobians(self, steps: int, dates: int, rho: float, r: float, w: float) -> np.ndarray:
        """Of mean wealth and consumption in the return and the wage: (output, input, date, date)."""
        step, (mass, work, discount, c, wealth) = self.length / steps, self.plan(steps, rho, r, w)
        found = np.zeros((2, 2, dates, dates))
        for first in reversed(range(steps)):
            own, count = slice(first, None), steps - first
            growth = step / self.gamma * (np.tri(count) - np.eye(count) / 2)
            cohort = np.empty((2, 2, count, count))
            for k, (income, tilt) in enumerate(
                [(np.diag(wealth[own]), growth), (np.diag(work[own]), 0 * growth)]
            ):
                level = discount[own] @ (income - c[own, None] * tilt) / (discount[own] @ c[own])
                spent = c[own, None] * (level + tilt)
                cohort[:, k] = _wealth(income - spent, discount[own], r, step), spent
            if first:
                found[..., :count, :count] += mass[own, None] * cohort
        # Each later cohort adds the same as that of t = 0, further down the diagonal.
        born = np.zeros(found.shape)
        born[..., :steps, :steps] = mass[:, None] * cohort
        for t in range(1, dates):
            born[..., t, 1:] += born[..., t - 1, :-1]
        return found + born


def _wealth(saving: np.ndarray, discount: np.ndarray, r: float, step: float) -> np.ndarray:
    """Its mean over each step, where each column of `saving` is added to it."""
    ends = np.cumsum(discount[:, None] * saving, axis=0) / discount[:, None] * step / (1 - r * step / 2)
    return (ends + np.vstack([0 * ends[:1], ends[:-1]])) / 2


def _saver(draw: Draws) -> Saver:
    length = draw.pick((40, 50, 60))
    return Saver(length, length * draw.pick((13, 14, 15, 16)) / 20, draw(1.5, 3), draw(0, 0.01))


def _case(spec: dict, saver: Saver, shock: dict, solve: Callable[..., dict], steps: int) -> Case:
    task = {"type": "aggregate_shocks", "volatility": VOLATILITY, "times": list(DATES)} | shock
    experiment = Experiment(task | {"averages": [list(x) for x in SPANS]}, shock["parameter"], np.zeros_like)

    def read(count: int) -> dict[str, np.ndarray]:
        step = saver.length / count
        edges = step * np.arange(round(2.5 * count) + 1)
        means = -VOLATILITY * np.diff(np.exp(-shock["reversion"] * edges)) / (shock["reversion"] * step)
        # A path is the slope of its integral, which the means over steps give at their ends. Centred steps leave a
        # zigzag, which every second end does not see.
        totals = {name: np.append(0, step * x.cumsum()) for name, x in solve(count, means).items()}
        return {
            name: experiment.readout(make_interp_spline(edges[::2], x[::2], 5).derivative())
            for name, x in totals.items()
        }

    def truth() -> dict[str, Truth]:
        fine, coarse = read(steps), read(steps // 2)
        gaps = {name: (x - coarse[name]) / 3 for name, x in fine.items()}
        values = {name: x + gaps[name] for name, x in fine.items()}
        for stock in values.keys() & {"K", "B"}:
            values[stock][0] = 0.0
        return {"responses": Truth(values, {name: 2 * np.abs(x) for name, x in gaps.items()})}

    return Case(spec | {"model": "economy", "task": experiment.task}, truth)


def capital(seed: int, *, is_linear: bool = True, steps: int = 240) -> Case:
    """Diamond's economy, after a shock to productivity."""
    saver, rho = _saver(draw := Draws(41, seed)), draw(0, 0.02)
    spec = {
        "parameters": {"Z": 1},
        "agents": {"hh": saver.household(rho=rho, r="r", w="w")},
        "variables": {"r": 0.04},
        "definitions": {
            "k": f"({ALPHA}*Z/(r + {DELTA}))^(1/(1 - {ALPHA}))",
            "w": f"(1 - {ALPHA})*Z*k^{ALPHA}",
            "K": "hh.assets",
            "C": "hh.consumption",
        },
        "equations": {"capital": "K = k*hh.work"},
    }

    def solve(count: int, z: np.ndarray) -> dict[str, np.ndarray]:
        def prices(r: float) -> tuple[float, float]:
            k = (ALPHA / (r + DELTA)) ** (1 / (1 - ALPHA))
            return k, (1 - ALPHA) * k**ALPHA

        def excess(r: float) -> float:
            mass, work, _, _, wealth = saver.plan(count, rho, r, prices(r)[1])
            return mass @ wealth - prices(r)[0] * mass @ work

        r = brentq(excess, -0.03, 0.2)
        (mass, *_, wealth), w = saver.plan(count, rho, r, prices(r)[1]), prices(r)[1]
        jacobians, stock = saver.jacobians(count, len(z), rho, r, w), mass @ wealth
        # The slopes of the return and the wage in productivity, and in capital.
        by_z, by_k = np.array([r + DELTA, w]), np.array([(ALPHA - 1) * (r + DELTA), ALPHA * w]) / stock
        (k_k, c_k), (k_z, c_z) = (np.einsum("oits,i->ots", jacobians, x) for x in (by_k, by_z))
        k = np.linalg.solve(np.eye(len(z)) - k_k, k_z @ z)
        return {"K": k, "C": c_k @ k + c_z @ z, "r": by_z[0] * z + by_k[0] * k}

    return _case(spec, saver, {"parameter": "parameters.Z", "reversion": draw.log(0.1, 1)}, solve, steps)


class Monetary:
    """Sticky prices, a Taylor rule and public debt. Output is 1 at rest, where a tax on wages pays the interest."""

    def __init__(self, draw: Draws, phi: float, myopia: float = 0.0) -> None:
        self.saver, self.r = _saver(draw), draw(0.03, 0.05)
        self.kappa, self.repay, self.phi = draw(0.05, 0.3), draw(0.1, 0.8), phi
        self.discount = round(self.r + myopia, 6)
        mass, work, _, _, wealth = self.saver.plan(200, draw(0, 0.01), self.r, 1.0)
        self.debt = float(f"{mass @ wealth / (mass @ work + self.r * mass @ wealth):.4g}")

    @property
    def spec(self) -> dict:
        r, debt = self.r, self.debt
        return {
            "model": "economy",
            "parameters": {"surprise": 0},
            "agents": {"hh": self.saver.household(rho=0.005, r="r", w="(Y - T)/hh.work")},
            "variables": {"Y": 1, "pi": 0, "B": debt},
            "definitions": {
                "r": f"{r} + ({self.phi} - 1)*pi + surprise",
                "T": f"{r * debt} + {self.repay}*(B - {debt})",
            },
            "equations": {
                "bonds": "hh.assets = B",
                "phillips": f"d(pi) = {self.discount}*pi - {self.kappa}*(Y - 1)",
                "budget": "d(B) = r*B - T",
            },
            "predetermined": ["B"],
            "calibration": {"unknowns": {"agents.hh.rho": [-0.02, 0.03]}, "targets": {"aggregates.Y": 1}},
        }

    def _wealth_in(self, count: int, dates: int) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobians of mean wealth in the return, and in income after tax."""
        saver, r = self.saver, self.r
        mass, work, *_ = saver.plan(count, 0.0, r, 1.0)
        w = (1 - r * self.debt) / (mass @ work)
        rho = brentq(lambda x: mass @ saver.plan(count, x, r, w)[-1] - self.debt, -0.02, 0.03)
        by_return, by_wage = saver.jacobians(count, dates, rho, r, w)[0]
        return by_return, by_wage / (mass @ work)

    def solve(self, count: int, surprise: np.ndarray) -> dict[str, np.ndarray]:
        (a_r, a_y), identity = self._wealth_in(count, len(surprise)), np.eye(len(surprise))
        integral = self.saver.length / count * (np.tri(len(surprise)) - identity / 2)
        pi_y = np.linalg.solve(identity + self.discount * integral.T, self.kappa * integral.T)
        b_r = np.linalg.solve(identity + (self.repay - self.r) * integral, self.debt * integral)
        excess_r = a_r - self.repay * a_y @ b_r - b_r
        y = np.linalg.solve(a_y + (self.phi - 1) * excess_r @ pi_y, -excess_r @ surprise)
        return {"Y": y, "pi": pi_y @ y, "B": b_r @ ((self.phi - 1) * pi_y @ y + surprise)}

    def verdict(self, count: int = 120) -> str:
        """The code of a refusal, or none, by the winding number of the excess demand for bonds (Onatski 2006)."""
        step, s = self.saver.length / count, 1j * np.append(0, np.geomspace(1e-4, 4, 3000))
        delays = np.exp(-np.outer(s, step * (count - np.arange(2 * count + 1))))
        a_r, a_y = (delays @ x[count] for x in self._wealth_in(count, 2 * count + 1))
        b_r, pi_y = self.debt / (s + self.repay - self.r), self.kappa / (self.discount - s)
        excess = (s + 1) * (a_y + (self.phi - 1) * (a_r - (self.repay * a_y + 1) * b_r) * pi_y)
        phases = np.unwrap(np.angle(excess))
        turns = round((phases[-1] - phases[0]) / np.pi)
        return "" if not turns else "indeterminate" if turns > 0 else "no_solution"


def monetary(seed: int, *, is_linear: bool = True, steps: int = 480) -> Case:
    """An economy that has one path, after a monetary shock that lasts from a quarter to two years.

    Firms are myopic, or the end of the reference's horizon would be felt for centuries before it.
    """
    draw = Draws(42, seed)
    while (economy := Monetary(draw, draw(1.1, 2), draw(0.2, 0.5))).verdict():
        pass
    shock = {"parameter": "parameters.surprise", "form": "level", "reversion": draw.log(0.5, 4)}
    return _case(economy.spec, economy.saver, shock, economy.solve, steps)


FAMILIES = {"generations": capital, "generations_monetary": monetary}
