"""The method as the lectures teach it, in SciPy: a sparse solve a step, bisection, and relaxation for paths.

It shares no code with the product, so it is both the benchmarks' baseline and a witness for the tests.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve


@dataclass
class Savers:
    """CRRA households on wealth nodes `a`, whose exogenous state moves at `rates`. Arrays are (a, z)."""

    rho: float
    gamma: float
    a: np.ndarray
    rates: np.ndarray

    def __post_init__(self) -> None:
        generator = self.rates - np.diag(self.rates.sum(axis=1))
        self.jumps = sp.kron(sp.eye(len(self.a)), sp.csr_matrix(generator), format="csc")
        self.identity = sp.eye(self.jumps.shape[0], format="csc")

    def utility(self, c: np.ndarray) -> np.ndarray:
        return np.log(c) if self.gamma == 1 else c ** (1 - self.gamma) / (1 - self.gamma)

    def policy(self, v: np.ndarray, income: np.ndarray) -> tuple[np.ndarray, sp.csc_matrix]:
        da = np.diff(self.a)[:, None]
        slope = np.maximum(np.diff(v, axis=0) / da, 1e-12)
        wanted = slope ** (-1 / self.gamma)
        gain = self.utility(wanted) - slope * wanted
        rising, falling = np.full_like(v, -np.inf), np.full_like(v, -np.inf)
        rising[:-1] = np.where(wanted < income[:-1], gain + slope * income[:-1], -np.inf)
        falling[1:] = np.where(wanted > income[1:], gain + slope * income[1:], -np.inf)
        c = income.copy()
        c[:-1] = np.where(rising[:-1] > falling[:-1], wanted, c[:-1])
        c[1:] = np.where(falling[1:] > rising[1:], wanted, c[1:])
        up = (np.maximum(income - c, 0)[:-1] / da).ravel()
        down = (np.maximum(c - income, 0)[1:] / da).ravel()
        states = v.shape[1]
        leaving = np.r_[up, np.zeros(states)] + np.r_[np.zeros(states), down]
        return c, self.jumps + sp.diags([down, -leaving, up], [-states, 0, states], format="csc")

    def step(
        self, v: np.ndarray, income: np.ndarray, dt: float
    ) -> tuple[np.ndarray, np.ndarray, sp.csc_matrix]:
        c, generator = self.policy(v, income)
        right = (self.utility(c) + v / dt).ravel()
        return spsolve((self.rho + 1 / dt) * self.identity - generator, right).reshape(v.shape), c, generator

    def solve(
        self, income: np.ndarray, v: np.ndarray | None = None, tolerance: float = 1e-6
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value, consumption and stationary mass."""
        if v is None:
            v = self.utility(income[0] + self.rho * (self.a - self.a[0])[:, None]) / self.rho
        for _ in range(200):
            old, (v, c, generator) = v, self.step(v, income, 1000)
            if np.abs(v - old).max() < tolerance:
                break
        pinned = generator.T + sp.csc_matrix(([1.0], ([0], [0])), shape=generator.shape)
        mass = spsolve(sp.csc_matrix(pinned), self.identity[:, 0].toarray().ravel())
        return v, c, (mass / mass.sum()).reshape(v.shape)


def bisect(excess: Callable[[float], float], low: float, high: float, tolerance: float = 1e-5) -> float:
    for _ in range(60):
        middle = (low + high) / 2
        gap = excess(middle)
        if abs(gap) < tolerance:
            break
        low, high = (low, middle) if gap > 0 else (middle, high)
    return middle


class Aiyagari:
    """The economy of a spec with Poisson income, CRRA utility, no taxes and a uniform grid."""

    def __init__(self, spec: dict) -> None:
        axis, rates = spec["grid"]["a"], np.array(spec["income"]["rates"], dtype=float)
        a = np.linspace(spec.get("borrowing_limit", 0), axis["max"], axis["points"])
        self.savers = Savers(spec["rho"], spec["utility"]["gamma"], a, rates - np.diag(np.diag(rates)))
        self.z = np.array(spec["income"]["levels"], dtype=float)
        self.firm = {"tfp": 1.0} | spec["firm"]
        self.value = None

    def income(self, per_worker: float, tfp: float) -> np.ndarray:
        alpha, output = self.firm["alpha"], tfp * per_worker ** self.firm["alpha"]
        r = alpha * output / per_worker - self.firm["delta"]
        return (1 - alpha) * output * self.z + r * self.savers.a[:, None]

    def equilibrium(self, tolerance: float = 1e-5) -> float:
        alpha, delta, tfp = (self.firm[name] for name in ("alpha", "delta", "tfp"))

        def excess(r: float) -> float:
            self.per_worker = (alpha * tfp / (r + delta)) ** (1 / (1 - alpha))
            income = self.income(self.per_worker, tfp)
            self.value, _, self.mass = self.savers.solve(income, self.value, tolerance / 10)
            return self.savers.a @ self.mass.sum(axis=1) - self.per_worker * (self.mass.sum(axis=0) @ self.z)

        return bisect(excess, self.savers.rho / 5, 0.999 * self.savers.rho, tolerance)

    def sweep(self, per_worker: np.ndarray, tfp: np.ndarray, dt: float) -> np.ndarray:
        """One pass of the relaxation: the wealth per worker that a guessed path of capital brings about."""
        value, generators = self.value, []
        for guess, productivity in zip(per_worker[::-1], tfp[::-1], strict=True):
            value, _, generator = self.savers.step(value, self.income(guess, productivity), dt)
            generators.append(generator)
        mass, supplied = self.mass.ravel(), []
        for generator in reversed(generators):
            supplied.append(self.savers.a @ mass.reshape(value.shape).sum(axis=1))
            mass = spsolve(sp.csc_matrix(self.savers.identity - dt * generator.T), mass)
        return np.array(supplied) / (self.mass.sum(axis=0) @ self.z)
