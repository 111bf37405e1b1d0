"""Whether an `economy` at rest has honest errors: seeded random economies against truths by other routes.

Households are solved by the SciPy code of `benchmarks.textbook` on two fine grids, extrapolated. The other shapes
have closed forms.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import quad
from scipy.linalg import null_space
from scipy.optimize import brentq

import bewley
from benchmarks.economies import Spec, log_uniform, random_income
from benchmarks.tally import NOISE, Row, Tally
from benchmarks.textbook import Savers

_CELLS = (2000, 4000)

Figures = dict[str, float]


class Drawn(NamedTuple):
    spec: Spec
    truth: Callable[[bewley.Result], Figures]
    """By path in a result. That is read only for where to start a search, and how far wealth reaches."""


class Households:
    """Random CRRA households: as an agent's spec, and as the textbook's solver on so many cells."""

    def __init__(self, rng: np.random.Generator, limit: float = 0.0) -> None:
        income = random_income(rng, int(rng.integers(2, 4)))
        self.rho, self._gamma = log_uniform(rng, 0.02, 0.08), log_uniform(rng, 1, 5)
        self.z, self._rates = np.array(income["levels"]), np.array(income["rates"])
        self.shares = null_space((self._rates - np.diag(self._rates.sum(axis=1))).T)[:, 0]
        self.shares /= self.shares.sum()
        self.labor, self._limit = float(self.shares @ self.z), limit * self.z[0]
        self.spec = {
            "model": "household",
            "rho": self.rho,
            "r": "r",
            "w": "w",
            "utility": {"type": "crra", "gamma": self._gamma},
            "income": income,
            "borrowing_limit": self._limit,
        } | ({"grid": {"a": {"points": int(log_uniform(rng, 150, 1500))}}} if rng.uniform() < 0.3 else {})

    def solver(self, top: float, cells: int) -> Callable[..., float]:
        """Mean assets, from the interest rate, the income in each state and the discount rate."""
        nodes = self._limit + (1.5 * top - self._limit) * np.linspace(0, 1, cells + 1) ** 2
        savers, last = Savers(self.rho, self._gamma, nodes, self._rates), [None]

        def assets(r: float, income: np.ndarray, rho: float = self.rho) -> float:
            savers.rho = rho
            last[0], _, mass = savers.solve(income + r * nodes[:, None], last[0], 1e-7)
            return float(nodes @ mass.sum(axis=1))

        return assets


def _cleared(
    agents: dict[str, Households], unknown: str, market: Callable[..., tuple[float, Figures]]
) -> Callable[[bewley.Result], Figures]:
    """The truth, where `market` gives its excess and the figures, from the unknown and each agent's solver."""

    def on(cells: int, result: bewley.Result) -> Figures:
        own = [each.solver(result[f"agents.{name}.grids.a"][-1], cells) for name, each in agents.items()]
        excess = cache(lambda x: market(x, *own)[0])
        start, width = result[f"extrapolated.{unknown}"], result[f"grid_error.{unknown}"]
        while excess(start - width) * excess(start + width) > 0:
            width *= 3
        x = brentq(excess, start - width, start + width, xtol=1e-4 * result[f"grid_error.{unknown}"])
        return market(x, *own)[1] | {unknown: x}

    def truth(result: bewley.Result) -> Figures:
        coarse, fine = (on(cells, result) for cells in _CELLS)
        return {path: 2 * x - coarse[path] for path, x in fine.items()}

    return truth


def _aggregates(**values: float) -> Figures:
    return {f"aggregates.{name}": x for name, x in values.items()}


class Firm:
    def __init__(self, rng: np.random.Generator, labor: float) -> None:
        self.alpha, self.delta, self.labor = rng.uniform(0.25, 0.4), rng.uniform(0.04, 0.1), labor
        self.spec = {
            "model": "economy",
            "parameters": {"alpha": self.alpha, "delta": self.delta, "L": labor},
            "variables": {"K": labor * log_uniform(rng, 3, 12)},
            "definitions": {"Y": "K^alpha*L^(1 - alpha)", "r": "alpha*Y/K - delta", "w": "(1 - alpha)*Y/L"},
        }

    def at(self, capital: float) -> tuple[float, float, Figures]:
        output = capital**self.alpha * self.labor ** (1 - self.alpha)
        r, w = self.alpha * output / capital - self.delta, (1 - self.alpha) * output / self.labor
        return r, w, _aggregates(Y=output, r=r, w=w)


def capital(rng: np.random.Generator) -> Drawn:
    """Aiyagari's, closed by the asset market in levels or logs, or by the goods market."""
    hh = Households(rng)
    firm = Firm(rng, hh.labor)
    closure = str(rng.choice(["hh.assets = K", "log(hh.assets/K) = 0", "Y = hh.consumption + delta*K"]))

    def market(k: float, assets: Callable[..., float]) -> tuple[float, Figures]:
        r, w, figures = firm.at(k)
        own = {"agents.hh.aggregates.assets": k, "agents.hh.aggregates.consumption": w * hh.labor + r * k}
        return assets(r, w * hh.z) / k - 1, figures | own

    spec = firm.spec | {"agents": {"hh": hh.spec}, "equations": {"market": closure}}
    return Drawn(spec, _cleared({"hh": hh}, "aggregates.K", market))


def bonds(rng: np.random.Generator) -> Drawn:
    """Huggett's, with bonds in a supply of zero or more, whose interest a tax pays."""
    hh, debt = Households(rng, -rng.uniform(0.2, 2)), max(rng.uniform(-1, 2), 0)

    def market(r: float, assets: Callable[..., float]) -> tuple[float, Figures]:
        w = 1 - r * debt / hh.labor
        return assets(r, w * hh.z) - debt, _aggregates(w=w)

    spec = {
        "model": "economy",
        "agents": {"hh": hh.spec},
        "variables": {"r": hh.rho / 2},
        "definitions": {"w": f"1 - r*{debt}/{hh.labor}"},
        "equations": {"market": f"hh.assets = {debt}"},
    }
    return Drawn(spec, _cleared({"hh": hh}, "aggregates.r", market))


def tree(rng: np.random.Generator) -> Drawn:
    hh, fruit = Households(rng), log_uniform(rng, 0.02, 0.2)

    def market(q: float, assets: Callable[..., float]) -> tuple[float, Figures]:
        return assets(fruit / q, hh.z) / q - 1, _aggregates(r=fruit / q)

    spec = {
        "model": "economy",
        "agents": {"hh": hh.spec | {"w": 1}},
        "variables": {"q": 2 * fruit / hh.rho},
        "definitions": {"r": f"({fruit} + d(q))/q"},
        "equations": {"market": "hh.assets = q"},
    }
    return Drawn(spec, _cleared({"hh": hh}, "aggregates.q", market))


def two_types(rng: np.random.Generator) -> Drawn:
    agents, share = {"u": Households(rng), "v": Households(rng)}, rng.uniform(0.2, 0.8)
    firm = Firm(rng, share * agents["u"].labor + (1 - share) * agents["v"].labor)

    def market(k: float, *own: Callable[..., float]) -> tuple[float, Figures]:
        r, w, figures = firm.at(k)
        u, v = (assets(r, w * each.z) for assets, each in zip(own, agents.values(), strict=True))
        figures |= {"agents.u.aggregates.assets": u, "agents.v.aggregates.assets": v}
        return (share * u + (1 - share) * v) / k - 1, figures

    spec = firm.spec | {
        "agents": {name: each.spec for name, each in agents.items()},
        "equations": {"market": f"{share}*u.assets + {1 - share}*v.assets = K"},
    }
    return Drawn(spec, _cleared(agents, "aggregates.K", market))


def calibrated(rng: np.random.Generator) -> Drawn:
    """The discount rate at which capital has a given return."""
    hh, r = Households(rng), rng.uniform(0.01, 0.04)
    firm = Firm(rng, hh.labor)
    k = hh.labor * (firm.alpha / (r + firm.delta)) ** (1 / (1 - firm.alpha))

    def market(rho: float, assets: Callable[..., float]) -> tuple[float, Figures]:
        return assets(r, firm.at(k)[1] * hh.z, rho) / k - 1, _aggregates(K=k)

    spec = firm.spec | {
        "agents": {"hh": hh.spec},
        "equations": {"market": "hh.assets = K"},
        "calibration": {"unknowns": {"agents.hh.rho": [0.005, 0.5]}, "targets": {"aggregates.r": r}},
    }
    return Drawn(spec, _cleared({"hh": hh}, "calibrated.agents.hh.rho", market))


def smoothed_tax(rng: np.random.Generator) -> Drawn:
    """A wage tax pays for benefits and for the interest on a debt that has a unit root."""
    hh, debt, benefit = Households(rng), rng.uniform(0.1, 2), rng.uniform(0, 0.2)
    firm, poor = Firm(rng, hh.labor), hh.z == hh.z[0]

    def market(k: float, assets: Callable[..., float]) -> tuple[float, Figures]:
        r, w, figures = firm.at(k)
        tax = (r * debt + benefit * hh.shares[0]) / (w * hh.labor)
        held = assets(r, (1 - tax) * w * hh.z + benefit * poor)
        return held / (k + debt) - 1, figures | _aggregates(tax=tax)

    is_poor = f"(z < {hh.z[:2].mean()})"
    agent = hh.spec | {"w": "(1 - tax)*w", "transfer": f"{benefit}*{is_poor}", "means": {"poor": is_poor}}
    spec = firm.spec | {
        "agents": {"hh": agent},
        "variables": firm.spec["variables"] | {"tax": 0.1, "B": debt},
        "equations": {
            "market": "hh.assets = K + B",
            "budget": f"d(B) = r*B + {benefit}*hh.poor - tax*w*L",
            "smoothing": "d(tax) = 0",
        },
        "predetermined": ["B"],
    }
    return Drawn(spec, _cleared({"hh": hh}, "aggregates.K", market))


def generations(rng: np.random.Generator) -> Drawn:
    """Riskless lives with a retirement. Consumption grows at (r - rho)/gamma, and spends lifetime earnings."""
    life, rho, gamma = rng.uniform(50, 70), rng.uniform(0.0, 0.02), log_uniform(rng, 1.5, 4)
    work = rng.uniform(0.6, 0.8) * life
    firm = Firm(rng, work / life)

    def wealth(k: float) -> float:
        r, w, _ = firm.at(k)
        growth = (r - rho) / gamma
        first = (
            w
            * quad(lambda t: np.exp(-r * t), 0, work)[0]
            / quad(lambda t: np.exp((growth - r) * t), 0, life)[0]
        )
        # What is saved at the age t earns interest for the rest of life, and counts at every later age.
        weighted = quad(
            lambda t: (w * (t < work) - first * np.exp(growth * t)) * np.expm1(r * (life - t)) / r,
            0,
            life,
            points=[work],
        )
        return weighted[0] / life

    def truth(result: bewley.Result) -> Figures:
        k = brentq(lambda k: wealth(k) - k, *(result["aggregates.K"] * np.array([0.8, 1.25])), xtol=1e-13)
        return firm.at(k)[2] | _aggregates(K=k)

    agent = {
        "model": "household",
        "rho": rho,
        "r": "r",
        "w": "w",
        "utility": {"type": "crra", "gamma": gamma},
        "income": {"type": "poisson", "levels": [1], "rates": [[0]]},
        "life_cycle": {"length": life, "retirement": {"age": work}},
    }
    return Drawn(firm.spec | {"agents": {"hh": agent}, "equations": {"market": "hh.assets = K"}}, truth)


def industry(rng: np.random.Generator) -> Drawn:
    """Firms with quadratic costs, as a `control` problem. Their capital is normal, with moments in closed form."""
    rho, delta, cost = rng.uniform(0.03, 0.1), rng.uniform(0.05, 0.2), log_uniform(rng, 0.5, 5)
    noise, demand, slope = rng.uniform(0.05, 0.2), rng.uniform(2, 5), log_uniform(rng, 0.3, 3)
    # The value is b k - a k^2/2 and a constant, so that i = (b - a k)/cost.
    a = cost * (np.hypot(rho / 2 + delta, cost**-0.5) - rho / 2 - delta)
    speed = delta + a / cost
    per_price = 1 / ((rho + speed) * cost * speed)
    price = demand / (1 + slope * per_price)
    mean, deviation = per_price * price, noise / np.sqrt(2 * speed)
    ends = {"min": mean - 12 * deviation, "max": mean + 14 * deviation}
    agent = {
        "model": "control",
        "rho": rho,
        "states": {"k": ends | {"drift": f"i - {delta}*k", "volatility": noise}},
        "controls": {"i": {"min": -20, "max": 20}},
        "reward": f"p*k - k^2/2 - {cost}*i^2/2",
        "means": {"square": "k^2"},
    } | ({"grid": {"k": {"points": int(log_uniform(rng, 100, 1000))}}} if rng.uniform() < 0.3 else {})
    spec = {
        "model": "economy",
        "agents": {"firm": agent},
        "variables": {"p": price * log_uniform(rng, 0.9, 1.1)},
        "definitions": {"variance": "firm.square - firm.k^2", "investment": "firm.i"},
        "equations": {"market": f"p = {demand} - {slope}*firm.k"},
    }
    return Drawn(spec, lambda _: _aggregates(p=price, variance=deviation**2, investment=delta * mean))


def growth(rng: np.random.Generator) -> Drawn:
    """Ramsey's with hours, from guesses that are off by up to a factor of three."""
    alpha, delta, rho = rng.uniform(0.25, 0.4), rng.uniform(0.04, 0.1), rng.uniform(0.01, 0.06)
    gamma, frisch = log_uniform(rng, 1, 4), log_uniform(rng, 0.3, 2)
    k = (alpha / (rho + delta)) ** (1 / (1 - alpha))
    c = k**alpha - delta * k
    hours = ((1 - alpha) * k**alpha * c**-gamma) ** (1 / (gamma + 1 / frisch))
    true = {"K": k * hours, "C": c * hours, "N": hours}
    spec = {
        "model": "economy",
        "variables": {name: x * log_uniform(rng, 1 / 3, 3) for name, x in true.items()},
        "definitions": {"Y": f"K^{alpha}*N^{1 - alpha}"},
        "equations": {
            "euler": f"d(C) = C*({alpha}*Y/K - {delta + rho})/{gamma}",
            "hours": f"N^{1 / frisch}*C^{gamma} = {1 - alpha}*Y/N",
            "goods": f"d(K) = Y - C - {delta}*K",
        },
    }
    return Drawn(spec, lambda _: _aggregates(**true))


SHAPES = (capital, bonds, tree, two_types, calibrated, smoothed_tax, generations, industry, growth)


def tally_of(drawn: dict[str, Drawn]) -> Tally:
    """The row of those economies, which are given by their labels."""
    tally = Tally()
    for label, economy in drawn.items():
        far = {}
        if (result := tally.solve(label, economy.spec)) is None:
            continue
        if any(note["code"] == "multiple_equilibria" for note in result["warnings"]):
            tally.note("multiple_equilibria", f"{label}: another equilibrium is named")
        for path, true in economy.truth(result).items():
            keys = path.split(".")
            keys.insert(2 * (keys[0] == "agents"), "grid_error")
            (ratio,) = tally.add([result[path] - true], result[".".join(keys)], NOISE * max(abs(true), 1))
            far |= {path: f"{ratio:.2g}x"} if ratio > 2 else {}
        tally.shortfalls += [f"{label}: {far}"] if far else []
    return tally


def _tally(seeds: range) -> Tally:
    shapes = {seed: SHAPES[seed % len(SHAPES)] for seed in seeds}
    return tally_of({f"economy:{k} ({x.__name__})": x(np.random.default_rng(k)) for k, x in shapes.items()})


ROWS = {"economy": Row(_tally, 180)}
