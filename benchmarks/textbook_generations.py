"""A textbook economy of overlapping generations in discrete time (Auerbach and Kotlikoff 1987).

It shares no code with Bewley. Households follow the Euler equation by Carroll's method in marginal utility, hold wealth
in goods, and pay a tax on consumption directly. Prices are found by Anderson's method, with no Jacobian. Its error is
in proportion to the period and to the cells of wealth, so `limit` extrapolates both away together.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

# Marginal utility at the borrowing limit, as multiples of that at which the limit starts to bind.
_BOUND = np.geomspace(3000, 1.02, 40)[:, None]
# No wealth is as large.
_FAR = 1e3


class Policy(NamedTuple):
    """A parameter that moves from `old` to `new`: in a line `over` that time, starting `after` the news."""

    old: float
    new: float
    after: float = 0.0
    over: float = 0.0

    def at(self, t):
        share = np.clip((t - self.after) / self.over, 0, 1) if self.over else t >= self.after
        return self.old + (self.new - self.old) * share


class Generations(NamedTuple):
    """Per head of a population that grows at `n`. A tax on wages balances the budget, and estates are shared."""

    life: float = 60.0
    rho: float = 0.015
    gamma: float = 2.0
    frisch: float | None = None
    levels: tuple[float, ...] = (0.6, 1.4)
    rates: tuple[tuple[float, ...], ...] = ((0.0, 0.15), (0.15, 0.0))
    hump: tuple[float, float] = (0.04, 0.0007)
    """Earnings are exp(first age - second age^2)."""
    frailty: tuple[float, float] = (0.0005, 0.08)
    """The rate of death is first exp(second age)."""
    n: float = 0.01
    alpha: float = 0.36
    delta: float = 0.06
    spending: float = 0.0
    replacement: Policy = Policy(0.4, 0.4)
    retirement: Policy = Policy(45.0, 45.0)
    tfp: Policy = Policy(1.0, 1.0)
    debt: Policy = Policy(0.0, 0.0)
    price: Policy = Policy(1.0, 1.0)
    """Of consumption, with its tax."""
    top: float = 90.0


def _fixed_point(update: Callable, x, damping: float = 0.3):
    points, gaps = [], []
    for _ in range(200):
        gap = (update(x) - x).ravel()
        if np.abs(gap).max() < 1e-6:
            return x
        points, gaps = [*points[-15:], x.ravel()], [*gaps[-15:], gap]
        weights = (
            np.linalg.lstsq(np.diff(gaps, axis=0).T, gap, rcond=1e-10)[0] if len(gaps) > 1 else np.zeros(0)
        )
        mixed = np.diff(points, axis=0).T + damping * np.diff(gaps, axis=0).T
        x = x + (damping * gap - mixed @ weights).reshape(x.shape)
    raise ArithmeticError("the textbook solver found no equilibrium")


def _interpolated(a, starts, *arrays) -> list:
    """Each of the `arrays` at the wealth `a`, from the `starts`. All ages and states are laid end to end."""
    rows = starts.swapaxes(1, 2).clip(-_FAR, _FAR)
    shifts = 3 * _FAR * np.arange(rows[..., 0].size).reshape(*rows.shape[:2], 1)
    wanted, known = a.clip(rows[..., :1], rows[..., -1:]) + shifts, (rows + shifts).ravel()
    return [np.interp(wanted, known, x.swapaxes(1, 2).ravel()).swapaxes(1, 2) for x in arrays]


class Discrete:
    """The economy `e` in periods of length `h`. Arrays are by age, node and state."""

    def __init__(self, e: Generations, h: float, points: int) -> None:
        self.e, self.h, self.ages = e, h, h * np.arange(round(e.life / h))[:, None, None]
        self.a, rates = e.top * np.linspace(0, 1, points) ** 2.5, np.array(e.rates)
        self.chances = expm(h * (rates - np.diag(rates.sum(axis=1))))
        self.born = np.outer(self.a == 0, np.linalg.matrix_power(self.chances, 2**14)[0])
        self.skill = np.exp(e.hump[0] * self.ages - e.hump[1] * self.ages**2) * np.array(e.levels)
        self.deaths = e.frailty[0] * np.exp(e.frailty[1] * self.ages)
        self.surviving = np.exp(-h * self.deaths)

    def terms(self, x, t: float) -> dict:
        """Prices and policy in the period from `t`, given the log of K/L, the tax on wages and the inheritance."""
        e, middle = self.e, t + self.h / 2
        output = e.tfp.at(middle) * np.exp(e.alpha * x[0])
        wage, works = (1 - e.alpha) * output, np.clip((e.retirement.at(middle) - self.ages) / self.h, 0, 1)
        pension = e.replacement.at(middle) * wage
        found = {
            "r": e.alpha * output / np.exp(x[0]) - e.delta,
            "wage": wage,
            "works": works,
            "pension": pension,
        }
        found |= {"pay": (1 - x[1]) * wage * self.skill, "other": x[2] + (1 - works) * pension}
        return found | {"price": e.price.at(middle), "debts": e.debt.at(np.array([t, t + self.h]))}

    def chosen(self, later, terms: dict, rows: slice):
        """Wealth next period, consumption, hours, and the marginal value of wealth, from the `later` one."""
        e, h, growth = self.e, self.h, 1 + self.h * terms["r"]
        pay, works = terms["pay"][rows], terms["works"][rows]
        worth = np.exp(-e.rho * h) * self.surviving[rows] * (later @ self.chances.T)
        # At the end of life wealth is worth nothing, and all are at the limit.
        is_last = self.ages[rows] == self.ages[-1]
        worth = np.where(is_last, ((0.05 + self.a / h) ** -e.gamma)[:, None], worth)
        worth = np.concatenate([worth[:, :1] * _BOUND, worth], axis=1)
        kept = np.where(is_last, 0.0, np.append(0 * _BOUND, self.a)[:, None])

        def earned(worth):
            return works * pay * (1.0 if e.frisch is None else (worth * pay) ** e.frisch)

        spent = terms["price"] * (terms["price"] * worth) ** (-1 / e.gamma)
        starts = (kept + h * (spent - earned(worth) - terms["other"][rows])) / growth
        found = _interpolated(self.a, starts, np.broadcast_to(kept, starts.shape), spent)
        worth = (found[1] / terms["price"]) ** -e.gamma / terms["price"]
        hours = 1.0 + 0 * worth if e.frisch is None else (worth * pay) ** e.frisch
        spent = (growth * self.a[:, None] - found[0]) / h + works * pay * hours + terms["other"][rows]
        return found[0], spent / terms["price"], hours, growth * worth

    def moved(self, mass, kept, rows: slice):
        cells = np.minimum(self.a.searchsorted(kept, "right") - 1, len(self.a) - 2)
        above = mass * (kept - self.a[cells]) / np.diff(self.a)[cells]
        ages, _, states = np.indices(mass.shape, sparse=True)
        flat = np.ravel_multi_index((ages, cells, states), mass.shape).ravel()
        moved = np.bincount(flat, (mass - above).ravel(), mass.size)
        moved += np.bincount(flat + mass.shape[2], above.ravel(), mass.size)
        return self.surviving[rows] * moved.reshape(mass.shape) @ self.chances

    def figures(self, mass, c, hours, terms: dict) -> dict:
        """Those per head, and the unknowns `x` that they call for. Utility and toil are sums by age."""
        e, weights = self.e, mass * np.exp(-self.e.n * self.ages)
        weights, (debt, later_debt) = weights / weights.sum(), terms["debts"]
        wealth, retired = weights * self.a[:, None], np.sum(weights * (1 - terms["works"]))
        K, L, C = (
            wealth.sum() - debt,
            np.sum(weights * terms["works"] * self.skill * hours),
            np.sum(weights * c),
        )
        due = (
            terms["pension"] * retired + e.spending + (terms["r"] - e.n) * debt - (later_debt - debt) / self.h
        )
        tax = (due - (terms["price"] - 1) * C) / (terms["wage"] * L)
        toil = (
            0 * c if e.frisch is None else terms["works"] * hours ** (1 + 1 / e.frisch) / (1 + 1 / e.frisch)
        )
        sums = [np.sum(mass * x, axis=(1, 2)) for x in (c ** (1 - e.gamma) / (1 - e.gamma), toil, c)]
        x = np.array([np.log(max(K, 0.1) / L), tax, np.sum(wealth * self.deaths)])
        found = {"K": K, "L": L, "C": C, "r": terms["r"], "tax": tax, "x": x}
        return found | {"utility": sums[0], "toil": sums[1], "by_age": sums[2] / mass.sum(axis=(1, 2))}

    def at_rest(self, t: float) -> dict:
        """The steady state under the policy of a date `t` that is long before the news, or long after."""

        def solved(x) -> dict:
            terms, plans, mass = self.terms(x, t), [], [self.born[None]]
            for k in reversed(range(len(self.ages))):
                plans.insert(0, self.chosen(plans[0][3] if plans else mass[0], terms, slice(k, k + 1)))
            for k, plan in enumerate(plans[:-1]):
                mass.append(self.moved(mass[-1], plan[0], slice(k, k + 1)))
            _, c, hours, worth = map(np.concatenate, zip(*plans, strict=True))
            mass = np.concatenate(mass)
            return self.figures(mass, c, hours, terms) | {"mass": mass, "worth": worth}

        return solved(_fixed_point(lambda x: solved(x)["x"], np.array([1.8, 0.1, 0.05])))

    def transition(self, horizon: float) -> dict:
        """Each figure by period, less its first rest; that `rest`; and the `gain` by date of birth, from `births`."""
        before, after, everyone = self.at_rest(-1e6), self.at_rest(1e6), slice(None)
        dates = self.h * np.arange(round(horizon / self.h))

        def swept(x) -> list[dict]:
            terms, plans, worth = (
                [self.terms(*each) for each in zip(x, dates, strict=True)],
                [],
                after["worth"],
            )
            for own in reversed(terms):
                *plan, worth = self.chosen(np.roll(worth, -1, axis=0), own, everyone)
                plans.append(plan)
            found, mass = [], before["mass"]
            for own, (kept, c, hours) in zip(terms, reversed(plans), strict=True):
                found.append(self.figures(mass, c, hours, own))
                mass = np.concatenate([self.born[None], self.moved(mass, kept, everyone)[:-1]])
            return found

        guess = after["x"] + np.outer(np.exp(-dates / 15), before["x"] - after["x"])
        path = swept(_fixed_point(lambda x: np.array([each["x"] for each in swept(x)]), guess))
        names = ("K", "L", "C", "r", "tax", "by_age")
        found = {name: np.array([each[name] for each in path]) - before[name] for name in names}
        found["rest"] = {name: before[name] for name in names}
        return found | {
            "t": dates,
            "ages": self.ages.ravel(),
            **self._gains(before, path + [after] * len(self.ages)),
        }

    def _gains(self, before: dict, path: list[dict]) -> dict:
        count, gains = len(self.ages), []
        births, discounts = np.arange(1 - count, len(path) - count), np.exp(-self.e.rho * self.ages.ravel())
        for birth in births:
            left = np.arange(max(-birth, 0), count)
            new = np.array([path[birth + k]["utility"][k] - path[birth + k]["toil"][k] for k in left])
            ratio = (
                discounts[left] @ (new + before["toil"][left]) / (discounts[left] @ before["utility"][left])
            )
            gains.append(ratio ** (1 / (1 - self.e.gamma)) - 1)
        return {"births": self.h * births, "gain": np.array(gains)}


def limit(e: Generations, periods, points: int, horizon: float, times, births, ages=()) -> list[dict]:
    """From each two of the `periods`, which halve, the figures at those dates. The first has so many `points`."""
    levels = []
    for k, h in enumerate(periods):
        path = Discrete(e, h, points * 2**k).transition(horizon)
        found = {name: np.interp(times, path["t"], path[name]) for name in ("K", "L", "C", "r", "tax")}
        found |= {f"rest.{name}": path["rest"][name] for name in found}
        found["by_age"] = np.array(
            [np.interp(ages, path["ages"], path["by_age"][round(t / h)]) for t in times]
        )
        levels.append(found | {"gain": np.interp(births, path["births"], path["gain"])})
    return [{name: 2 * fine[name] - x for name, x in coarse.items()} for coarse, fine in pairwise(levels)]
