"""Seeded agents with a lifetime whose figures are closed forms, or integrals of those over age."""

import math
from itertools import pairwise

import numpy as np
from scipy.integrate import cumulative_trapezoid, quad, solve_ivp
from scipy.special import ndtr

from benchmarks.dynamics.experiments import SPANS, VOLATILITY, Case, Draws, Truth
from benchmarks.economies import Spec
from benchmarks.rests import Drawn

_DATES = (0.0, 2.0, 7.0, 15.0, 30.0, 55.0)
# The steps in a life of the quadrature along a path, whose error is taken from half as many.
_STEPS = 1200


def _known(spec: Spec, **figures: float) -> Drawn:
    return Drawn(
        {"model": "control"} | spec, lambda _: {f"aggregates.{name}": x for name, x in figures.items()}
    )


def demography(draw: Draws) -> Drawn:
    """Gompertz's deaths, and a pension from a given age."""
    length, level, slope, rho = draw(55, 85), draw.log(3e-4, 2e-3), draw(0.05, 0.09), draw(0, 0.05)
    age, births = draw(35, 50), draw.log(0.5, 3)

    def survival(x: float) -> float:
        return math.exp(-level * math.expm1(slope * x) / slope)

    spec = {
        "rho": rho,
        "lifetime": length,
        "regimes": ["worker", "retired"],
        "states": {"x": {"min": -1, "max": 1, "drift": "-x", "volatility": 0.2}},
        "reward": "worker",
        "jumps": [
            {"name": "die", "rate": f"{level}*exp({slope}*age)", "exit": True},
            {"name": "retire", "when": f"worker*(age >= {age})", "to": {"regime": "retired"}},
        ],
        "claims": {"pension": {"flow": "retired"}},
        "entry": {"at": {"x": 0}, "rate": births},
    }
    return _known(
        spec,
        mass=births * quad(survival, 0, length)[0],
        retired=births * quad(survival, age, length)[0],
        retire=births * survival(age),
        die=births * (1 - survival(length)),
        entry_value=quad(lambda x: survival(x) * math.exp(-rho * x), 0, age)[0],
        entry_pension=quad(lambda x: survival(x) * math.exp(-rho * x), age, length)[0],
    )


def modigliani(draw: Draws) -> Drawn:
    """Saving for retirement without risk. Consumption grows at (r - rho)/gamma, and all is spent by the end."""
    length, rho, gamma, pension = draw(50, 70), draw(0.01, 0.03), draw(1.5, 4), draw(0.1, 0.6)
    r, age = rho + draw(0, 0.015), draw(0.6, 0.8) * length
    growth = (r - rho) / gamma

    def annuity(rate: float, span: float) -> float:
        return -math.expm1(-rate * span) / rate

    first = (pension * annuity(r, length) + (1 - pension) * annuity(r, age)) / annuity(r - growth, length)
    spent, earned = first * annuity(-growth, length) / length, pension + (1 - pension) * age / length
    spec = {
        "rho": rho,
        "lifetime": length,
        "states": {"a": {"min": 0, "max": 30, "drift": f"{r}*a + where(age < {age}, 1, {pension}) - c"}},
        "controls": {"c": {"min": 0, "max": 200}},
        "reward": f"c^({1 - gamma})/({1 - gamma})",
        "entry": {"at": {"a": 0}},
    }
    value = first ** (1 - gamma) / (1 - gamma) * annuity(r - growth, length)
    return _known(spec, a=(spent - earned) / r, c=spent, entry_value=value)


def deadline(draw: Draws) -> Drawn:
    """A call on a Brownian motion that must be taken by some age, and costs nothing to hold until then."""
    length, sigma, start, rho = draw(20, 50), draw(0.1, 0.25), draw(-0.2, 0.3), draw(0, 0.04)
    age = draw(0.15, 0.7) * length
    spread, far = sigma * math.sqrt(age), 6 * sigma * math.sqrt(length)
    share, density = (
        float(ndtr(start / spread)),
        math.exp(-((start / spread) ** 2) / 2) / math.sqrt(2 * math.pi),
    )
    spec = {
        "rho": rho,
        "lifetime": length,
        "regimes": ["out", "held"],
        "states": {"x": {"min": -far, "max": far, "drift": 0, "volatility": sigma}},
        "reward": 0,
        "terminal": "held*x",
        "options": {"take": {"when": f"out*(age <= {age})", "to": {"regime": "held"}}},
        "entry": {"at": {"x": start}},
    }
    value = math.exp(-rho * length) * (start * share + spread * density)
    return _known(spec, take=share / length, held=share * (1 - age / length), entry_value=value)


def ruin(draw: Draws) -> Drawn:
    """A Brownian motion that is stopped at 0, whose survival is known by the method of images."""
    length, drift, sigma, start = draw(10, 40), draw(-0.04, 0.04), draw(0.15, 0.3), draw(0.4, 1.5)

    def survival(x: float) -> float:
        spread, image = sigma * math.sqrt(x), math.exp(-2 * drift * start / sigma**2)
        return float(ndtr((start + drift * x) / spread) - image * ndtr((drift * x - start) / spread))

    top = start + abs(drift) * length + 6 * sigma * math.sqrt(length)
    spec = {
        "rho": 0.05,
        "lifetime": length,
        "states": {"x": {"min": -0.1, "max": top, "drift": drift, "volatility": sigma}},
        "reward": 1,
        "jumps": [{"name": "ruin", "when": "x <= 0", "exit": True}],
        "entry": {"at": {"x": start}, "rate": 1},
    }
    value = quad(lambda x: survival(x) * math.exp(-0.05 * x), 0, length)[0]
    return _known(spec, mass=quad(survival, 0, length)[0], ruin=1 - survival(length), entry_value=value)


class _Student:
    """Ben-Porath (1967). The value is linear in skill, so study depends on the wages to come and on nothing else."""

    def __init__(self, draw: Draws) -> None:
        self.length, self.rho, self.wear = draw(30, 50), draw(0.02, 0.05), draw(0.005, 0.04)
        self.ease, self.power, self.death = draw(0.05, 0.1), draw(0.4, 0.65), draw(0, 0.02)
        self.decay = self.rho + self.wear + self.death
        self.spec = {
            "model": "control",
            "rho": self.rho,
            "lifetime": self.length,
            "parameters": {"w": 1, "births": 1},
            "states": {"h": {"min": 0, "max": 14, "drift": f"{self.ease}*s^{self.power} - {self.wear}*h"}},
            "controls": {"s": {"min": 0, "max": 20}},
            "reward": "w*h - s",
            "jumps": [{"rate": self.death, "exit": True}],
            "entry": {"at": {"h": 1}, "rate": "births"},
        }

    def study(self, worth: np.ndarray) -> np.ndarray:
        return (self.ease * self.power * worth) ** (1 / (1 - self.power))

    def totals(self, times: np.ndarray, size: float, reversion: float, steps: int) -> np.ndarray:
        """Of skill, study and mass at those `times`, where the wage and births rise by a `size` that fades."""
        found = []
        for t in times:
            # The cohort that is born at t = 0 is a node, on both of its sides.
            edges = [0, min(max(t, 1e-9), self.length - 1e-9), self.length]
            parts = [np.linspace(low, high, steps // 8) for low, high in pairwise(edges)]
            ages, is_new = np.concatenate(parts), np.repeat([1, 0], steps // 8)
            since = np.minimum(ages, t)[:, None]
            back = np.linspace(1, 0, steps // 4) * since
            earlier = np.linspace(0, 1, steps // 4) * (ages[:, None] - since)
            gained = 0.0
            for own, shock in (
                (earlier, 0.0),
                (ages[:, None] - back, size * np.exp(-reversion * (t - back))),
            ):
                left = np.maximum(self.length - own, 0)
                worth = -np.expm1(-self.decay * left) / self.decay
                worth -= shock * np.expm1(-(self.decay + reversion) * left) / (self.decay + reversion)
                learnt = (
                    self.ease * self.study(worth) ** self.power * np.exp(self.wear * (own - ages[:, None]))
                )
                gained += np.trapezoid(learnt, own)
            mass = np.exp(-self.death * ages) * (1 + is_new * size * np.exp(-reversion * np.abs(t - ages)))
            each = np.exp(-self.wear * ages) + gained, self.study(worth[:, -1]), 1.0
            found.append([np.trapezoid(mass * x, ages) for x in each])
        return np.transpose(found)


def ben_porath(draw: Draws) -> Drawn:
    own = _Student(draw)

    def rates(age: float, y: np.ndarray) -> list[float]:
        study = own.study(np.maximum(-np.expm1(-own.decay * (own.length - age)) / own.decay, 0))
        alive, learnt = math.exp(-own.death * age), own.ease * study**own.power
        return [
            learnt - own.wear * y[0],
            alive * y[0],
            alive * study,
            alive * math.exp(-own.rho * age) * (y[0] - study),
        ]

    _, skill, study, value = solve_ivp(rates, (0, own.length), [1, 0, 0, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    return _known(own.spec, h=skill, s=study, entry_value=value)


def students(seed: int, *, is_linear: bool) -> Case:
    """Ben-Porath's cohorts after a rise in the wage and in births."""
    draw = Draws(seed)
    own, reversion = _Student(draw), draw.log(0.05, 0.3)
    size = 1e-5 if is_linear else draw.log(0.02, 0.2)
    people = own.spec | {"parameters": {}, "entry": {"at": {"h": 1}, "rate": "w"}}
    shock = {"parameter": "parameters.w", "reversion": reversion}
    task = (
        {"type": "aggregate_shocks", "form": "level", "volatility": VOLATILITY, **shock}
        if is_linear
        else {"type": "transition", "shocks": [shock | {"size": size}]}
    )
    spec = {
        "model": "economy",
        "parameters": {"w": 1},
        "agents": {"people": people},
        "variables": {"H": 50},
        "definitions": {"S": "people.s", "N": "people.mass"},
        "equations": {"skill": "H = people.h"},
        "task": task | {"times": [*_DATES], "averages": [*map(list, SPANS)]},
    }

    def deviations(steps: int) -> np.ndarray:
        inside = [np.linspace(low, high, steps // 30) for low, high in SPANS]
        rows = [
            own.totals(t, size, reversion, steps) - own.totals(t, 0, reversion, steps)
            for t in (np.array(_DATES), *inside)
        ]
        means = [cumulative_trapezoid(x)[:, -1:] / (x.shape[1] - 1) for x in rows[1:]]
        return np.hstack([rows[0], *means]) * (VOLATILITY / size if is_linear else 1)

    def truth() -> dict[str, Truth]:
        fine, coarse = deviations(_STEPS), deviations(_STEPS // 2)
        found = Truth(
            dict(zip("HSN", fine, strict=True)), dict(zip("HSN", np.abs(fine - coarse), strict=True))
        )
        return {"responses" if is_linear else "deviations": found}

    return Case(spec, truth)


FAMILIES = (demography, modigliani, deadline, ruin, ben_porath)
