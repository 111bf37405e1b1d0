"""Seeded agents with moves whose figures have closed forms.

In each, x is a Brownian motion with drift, so a present value is a sum of exponentials, with value matching and smooth
pasting at the thresholds. A stationary mean is an entrant's expected sum over its life, which has the same form, times
the flow of entrants. Bounds are so far away that they change no figure.
"""

import math

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq, root

from benchmarks.dynamics.experiments import SPANS, VOLATILITY, Case, Draws, Truth
from benchmarks.economies import Spec
from benchmarks.rests import Drawn

# The dates of a money shock, and the terms of its series, which at t = 0 fall only as one over their square.
_DATES, _TERMS = (0.0, 0.05, 0.1, 0.25, 0.5, 1.0), 100_000
# A response must revert. At this rate it does so by less than rounding shows.
_LASTING = 1e-8


def _powers(drift: float, sigma: float, discount: float) -> tuple[float, float]:
    """The negative and the positive b for which exp(b x) is a present value without flows."""
    spread = math.sqrt(drift**2 + 2 * sigma**2 * discount)
    return (-drift - spread) / sigma**2, (-drift + spread) / sigma**2


def _agent(rho: float, low: float, high: float, drift: float, sigma: float, **fields: object) -> Spec:
    state = {"min": low, "max": high, "drift": drift, "volatility": sigma}
    return {"model": "control", "rho": rho, "states": {"x": state}, **fields}


def _known(spec: Spec, **figures: float) -> Drawn:
    return Drawn(spec, lambda _: {f"aggregates.{name}": x for name, x in figures.items()})


def dixit(draw: Draws) -> Drawn:
    """Dixit (1989): a plant opens and closes at a cost. Here it also dies, and is replaced by an idle one."""
    rho, death, drift, sigma = draw(0.03, 0.08), draw(0.08, 0.2), draw(-0.03, 0), draw(0.12, 0.22)
    build, shut, rate = draw.log(0.2, 1.5), draw.log(0.05, 0.5), rho + death
    (down, up), worth = _powers(drift, sigma, rate), 1 / (rate - drift - sigma**2 / 2)

    def option_values(x: float, payoff: float) -> np.ndarray:
        """The weights of exp(up x) when idle and exp(down x) when active, if x is a threshold with that payoff."""
        level, slope = worth * math.exp(x) - 1 / rate + payoff, worth * math.exp(x)
        return np.array(
            [(slope - down * level) * math.exp(-up * x), (slope - up * level) * math.exp(-down * x)]
        )

    low, high = root(
        lambda x: option_values(x[0], shut) - option_values(x[1], -build), [-0.4, 0.5], tol=1e-13
    ).x
    falls, rises = _powers(drift, sigma, death)
    matrix = np.exp(np.outer([high, low], [rises, falls])) * [1, -1]
    opens, closes, active = death * np.linalg.solve(matrix, [[1, 0, 1 / death], [0, -1, 1 / death]])[0]
    options = {
        "open": {"when": "idle", "to": {"regime": "active"}, "payoff": -build},
        "close": {"when": "active", "to": {"regime": "idle"}, "payoff": -shut},
    }
    spec = _agent(rho, -6, 9, drift, sigma, regimes=["idle", "active"], reward="active*(exp(x) - 1)")
    spec |= {"options": options, "jumps": [{"rate": death, "exit": True}], "entry": {"at": {"x": 0}}}
    value = option_values(high, -build)[0] / (up - down)
    return _known(spec, entry_value=value, open=opens, close=closes, active=active)


class _Quitter:
    """A firm that earns exp(x) less a `cost`, until it dies or quits at the threshold `low`."""

    def __init__(self, draw: Draws) -> None:
        rho, self.death, drift, sigma = (
            draw(0.03, 0.08),
            draw(0.06, 0.15),
            draw(-0.08, -0.02),
            draw(0.12, 0.25),
        )
        self.cost, self.rate = draw(0.6, 1.1), rho + self.death
        self.down, self.falls = (_powers(drift, sigma, x)[0] for x in (self.rate, self.death))
        self._worth = 1 / (self.rate - drift - sigma**2 / 2)
        self.low = math.log(self.cost / self.rate / self._worth * self.down / (self.down - 1))
        self.spec = _agent(rho, -3, 10, drift, sigma, reward=f"exp(x) - {self.cost}")
        self.spec |= {"options": {"quit": {"exit": True}}, "jumps": [{"rate": self.death, "exit": True}]}

    def value(self, x: float) -> float:
        option = -self._worth * math.exp(self.low + self.down * (x - self.low)) / self.down
        return self._worth * math.exp(x) - self.cost / self.rate + option

    def survival(self, x: float) -> float:
        """The chance that it dies before it quits."""
        return 1 - math.exp(self.falls * (x - self.low))


def entry_and_exit(draw: Draws) -> Drawn:
    """Hopenhayn (1992), at given prices: entrants come at a rate with normal sizes, and some quit at once."""
    firm, spread, flow = _Quitter(draw), draw(0.2, 0.6), draw.log(0.1, 10)
    value, dying = (
        quad(lambda x, f=f: f(x) * math.exp(-((x / spread) ** 2) / 2), firm.low, 10, epsabs=1e-13)[0]
        / (spread * math.sqrt(2 * math.pi))
        for f in (firm.value, firm.survival)
    )
    spec = firm.spec | {"entry": {"rate": flow, "density": f"exp(-(x/{spread})^2/2)"}}
    return _known(spec, entry_value=value, mass=flow * dying / firm.death, quit=flow * (1 - dying))


def leland(draw: Draws) -> Drawn:
    """Leland (1994): the cost is a coupon, and at default creditors recover a multiple of earnings."""
    firm, recovery, start = _Quitter(draw), draw(1, 3), draw(0, 0.5)
    claims = {"debt": {"flow": firm.cost, "on": {"quit": f"{recovery}*exp(x)"}}}
    safe, flow = firm.cost / firm.rate, firm.death / firm.survival(start)
    debt = safe + (recovery * math.exp(firm.low) - safe) * math.exp(firm.down * (start - firm.low))
    spec = firm.spec | {"claims": claims, "entry": {"at": {"x": start}}}
    return _known(spec, entry_value=firm.value(start), entry_debt=debt, quit=flow - firm.death)


def dividends(draw: Draws) -> Drawn:
    """Jeanblanc and Shiryaev (1995): cash is paid out in lumps at a fixed cost, and the firm is ruined at 0."""
    rho, drift, sigma, fee, start = (
        draw(0.05, 0.1),
        draw(0.08, 0.15),
        draw(0.2, 0.35),
        draw.log(0.01, 0.05),
        0.3,
    )
    down, up = _powers(drift, sigma, rho)

    def shape(x: float, order: int = 0) -> float:
        return up**order * math.exp(up * x) - down**order * math.exp(down * x)

    flattest = 2 * math.log(-down / up) / (up - down)

    def trigger(reset: float) -> float:
        return brentq(lambda x: shape(x, 1) - shape(reset, 1), flattest, 50, xtol=1e-14)

    def net_gain(reset: float) -> float:
        return trigger(reset) - reset - fee - (shape(trigger(reset)) - shape(reset)) / shape(reset, 1)

    reset = brentq(net_gain, 0, flattest - 1e-3, xtol=1e-14)
    high = trigger(reset)

    def sum_over_life(at_payout: float) -> float:
        """Of what is received at each payout."""
        power = -2 * drift / sigma**2
        return at_payout * math.expm1(power * start) / (math.exp(power * high) - math.exp(power * reset))

    life = (sum_over_life(high - reset) - start) / drift
    payout = {
        "choose": {"amount": {"min": 0, "max": "x"}},
        "to": {"x": "x - amount"},
        "payoff": f"amount - {fee}",
    }
    spec = _agent(rho, 0, 4, drift, sigma, reward=0, entry={"at": {"x": start}})
    spec |= {"options": {"pay": payout | {"totals": {"paid": "amount"}}}}
    spec |= {"jumps": [{"name": "ruin", "when": "x <= 0", "exit": True}]}
    rates = {"ruin": 1 / life, "pay": sum_over_life(1) / life, "paid": sum_over_life(high - reset) / life}
    return _known(spec, entry_value=shape(start) / shape(reset, 1), **rates)


class _CalvoPlus:
    """Nakamura and Steinsson (2010): a price gap is reset for a fee at the edge of a `band`, and at random for free."""

    def __init__(self, draw: Draws) -> None:
        rho, loss, fee = draw(0.02, 0.08), draw(8, 20), draw.log(0.01, 0.06)
        self.sigma, self.luck = draw(0.08, 0.15), draw.log(0.1, 1.5)
        power = _powers(0, self.sigma, rho + self.luck)[1]
        target = fee * (rho + self.luck) / loss
        self.band = brentq(
            lambda b: b * b - 2 * b / power * math.tanh(power * b / 2) - target, 1e-3, 1, xtol=1e-14
        )
        self.power = _powers(0, self.sigma, self.luck)[1]
        options = {
            name: {"choose": {f"{name}_gap": {"min": -0.3, "max": 0.3}}, "to": {"x": f"{name}_gap"}, **terms}
            for name, terms in {"paid": {"payoff": -fee}, "free": {"rate": self.luck}}.items()
        }
        self.spec = _agent(rho, -0.5, 0.5, 0, self.sigma, reward=f"-{loss}*x^2", options=options)


def menu_costs(draw: Draws) -> Drawn:
    firm = _CalvoPlus(draw)
    paid = firm.luck / (math.cosh(firm.power * firm.band) - 1)
    square = (firm.sigma**2 - paid * firm.band**2) / firm.luck
    return _known(firm.spec | {"means": {"square": "x^2"}}, paid=paid, square=square)


FAMILIES = (dixit, entry_and_exit, leland, dividends, menu_costs)


def money_shock(seed: int, *, is_linear: bool) -> Case:
    """Alvarez and Lippi (2022): more money lowers every gap, and the mean gap decays as a series of sines."""
    draw = Draws(seed)
    firm, size = _CalvoPlus(draw), VOLATILITY if is_linear else draw.log(0.005, 0.08)
    band, power, order = firm.band, firm.power, np.arange(1, _TERMS)
    waves, scale = order * np.pi / band, power / (2 * (math.cosh(power * band) - 1))
    # The density at rest is scale sinh(power (band - |x|)). These are the sine coefficients of its shift.
    peak, edge = 2 * math.cosh(power * band), (-1.0) ** order
    if is_linear:
        shifted = size * waves * (peak - 2 * edge)
    else:
        kinks = (peak - edge) * np.sin(waves * size)
        shifted = kinks - edge * waves * math.sinh(power * size) / power
    weights = -2 * edge / waves * scale * power * shifted / (power**2 + waves**2)
    decays = firm.luck + (firm.sigma * waves) ** 2 / 2
    dated = [np.exp(-decays * t) for t in _DATES]
    averaged = [(np.exp(-decays * a) - np.exp(-decays * b)) / (decays * (b - a)) for a, b in SPANS]
    values = np.array([*dated, *averaged]) @ weights
    # To first order nobody resets at t = 0, where the series converges too slowly to show it.
    values[0] = size if is_linear else values[0]
    shock = {"parameter": "parameters.m", "form": "level", "reversion": _LASTING, "volatility": size}
    task = (
        {"type": "aggregate_shocks", **shock}
        if is_linear
        else {"type": "transition", "changes": {"parameters.m": size}}
    )
    spec = {
        "model": "economy",
        "parameters": {"m": 0},
        "agents": {"firms": firm.spec | {"revaluation": {"x": "x - (m - rest(m))"}}},
        "variables": {"y": 0},
        "equations": {"output": "y = -firms.x"},
        "task": task | {"times": [*_DATES], "averages": [*map(list, SPANS)]},
    }
    truth = Truth({"y": values}, {"y": size / _TERMS * (np.arange(len(values)) == 0)})
    return Case(spec, lambda: {"responses" if is_linear else "deviations": truth})
