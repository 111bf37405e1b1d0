"""The best values of an option's `choose`, against brute force and closed forms."""

import numpy as np
import pytest

import bewley
from bewley.numerics.formulas.parser import Formula, parse_formula
from bewley.numerics.grids.landings import landings
from bewley.numerics.hjb.impulse import ImpulseSearch


class Option:
    """On the axes x, or x and y, with two states that swap. The second has narrower ends."""

    def __init__(self, sizes, bounds, payoff, to):
        self.axes = [4 * np.linspace(0, 1, size) ** 1.3 for size in sizes]
        self.ends = np.array([[[0, 1], [size - 1, size - 3]] for size in sizes])
        names = [*"xy"[: len(sizes)], "z"]
        self.known = dict(
            zip(names, np.meshgrid(*self.axes, [0.0, 1.0], indexing="ij", sparse=True), strict=True)
        )
        self.shape = (*sizes, 2)
        self.bounds = {
            name: [parse_formula(x).fold(self.known) for x in pair] for name, pair in bounds.items()
        }
        self.payoff = parse_formula(payoff).substituted(
            lambda name: Formula.of("after(q)" if name == "q" else name)
        )
        self.to = to and [place and parse_formula(place) for place in to]

    def choice(self, where=True):
        return ImpulseSearch(
            self.axes, self.ends, self.known, self.bounds, self.payoff, self.to, np.array([1, 0]), where
        )

    def objective(self, chosen, value, claim):
        scope = self.known | chosen
        shape = np.broadcast_shapes(self.shape, *map(np.shape, chosen.values()))
        states = np.broadcast_to([1, 0], shape).ravel()
        places = [
            np.broadcast_to((to or Formula.of("xy"[k])).fold(scope), shape).ravel()
            for k, to in enumerate(self.to)
        ]
        landed = landings(self.axes, self.ends, np.array(places), states, self.choice().is_smooth)
        total = self.payoff.raw(scope | {"after(q)": landed.expected(claim).reshape(shape)}).ravel()
        for nodes, ends, place in zip(self.axes, self.ends, places, strict=True):
            total[~((nodes[ends[0, states]] <= place) & (place <= nodes[ends[1, states]]))] = np.nan
        return np.nan_to_num(total + landed.expected(value), nan=-np.inf, neginf=-np.inf).reshape(shape)


OPTIONS = {
    "reset": ([60], {"u": (0.1, 5)}, "0.3*(x - u) - 0.1", ["u"]),
    "dividend": ([60], {"u": (0, "x")}, "0.3*u - 0.02", ["x - u"]),
    "wide bounds": ([60], {"u": (-500, 900)}, "0.3*u", ["x - u"]),
    "resale": ([60], {"u": (0, 4)}, "-max(u - x, 0) + 0.2*max(x - u, 0)", ["u"]),
    "fixed cost": ([60], {"u": (0, 4)}, "-0.2*(u != x) - (u - x)^2", ["u"]),
    "lump of consumption": ([60], {"u": (-1, 4)}, "0.3*log(x - u - 0.2)", ["u"]),
    "root": ([60], {"u": (0, 9)}, "sqrt(u)", ["x - u - 0.1*u^2"]),
    "claim": ([60], {"u": (-2, 2)}, "-q*u", ["x + u"]),
    "one of two states": ([15, 12], {"u": (0, 4)}, "-0.2*y*u", ["u", None]),
    "deposit": ([15, 12], {"u": (-4, 4)}, "-0.01", ["x - u - 0.1 - 0.05*abs(u)", "y + u"]),
    "two resets": ([15, 12], {"u": (0, 4), "w": (0, 4)}, "0.3*(x + y - u - w)", ["u", "w"]),
    "two choices": (
        [9, 8],
        {"u": (0, 4), "w": (0, 4)},
        "0.3*log(x + y - u - w) - 0.2*abs(w - y)",
        ["u", "w"],
    ),
    "budget": ([9, 8], {"u": (0, 4), "w": (0, 2)}, "sqrt(w)", ["x + y - u - w - 0.3", "u"]),
}


@pytest.mark.parametrize("name", OPTIONS)
def test_no_choice_beats_the_best(name, seed=0):
    option, random = Option(*OPTIONS[name]), np.random.default_rng(seed)
    x, y, z = option.known["x"], option.known.get("y", 0.0), option.known["z"]
    value = np.sqrt(x + 0.1) + np.log(1 + y + x / 3) + 0.2 * np.sin(3 * x - y + z + seed)
    if len(option.axes) == 1 and name != "claim":
        value = value + 0.05 * random.normal(size=option.shape)
    claim = 0.3 + 0.1 * np.cos(x) + 0 * value
    best = option.choice().best(value, {"q": claim})
    reached = option.objective(best, value, claim)
    assert (np.isnan(best["u"]) == (reached == -np.inf)).all()
    shares = random.random((len(best), 1500, *[1] * len(option.shape)))
    far, near = {}, {}
    for share, (key, (low, high)) in zip(shares, option.bounds.items(), strict=True):
        assert not ((best[key] < low) | (best[key] > high)).any()
        far[key] = np.maximum(low, -4) + share * (np.minimum(high, 4) - np.maximum(low, -4))
        near[key] = np.clip(best[key] + 1e-5 * (share[:50] - 0.5), low, high)
    for rivals in (far, near):
        assert (option.objective(rivals, value, claim).max(0) <= reached + 1e-12).all()


def test_a_choice_is_exact_at_a_peak_and_at_a_kink():
    option = Option([81], {"u": (0, 4)}, "-max(u - x, 0) + 0.7*max(x - u, 0)", ["u"])
    x = option.known["x"] = np.linspace(0, 4, 81)[:, None]
    option.axes = [x.ravel()]
    # On even steps the spline of a parabola has that parabola's slope.
    best = option.choice(x < 3).best(100 + 1.37 * x - 0.15 * x**2 + np.zeros(2), {})["u"]
    expected = np.where(x < 3, x.clip(0.37 / 0.3, 0.67 / 0.3), np.nan) + np.zeros(2)
    assert best == pytest.approx(expected, abs=1e-11, nan_ok=True)
    assert (best[30:40] == x[30:40]).all()


def test_two_choices_at_an_exit_are_exact():
    option = Option([9], {"u": (0, 9), "w": (0, 9)}, "log(u) + 2*log(w) + log(x - u - w)", None)
    best = option.choice().best(np.ones(option.shape), {})
    x = np.where(option.known["x"] > 0, option.known["x"], np.nan) + np.zeros(2)
    assert best["u"] == pytest.approx(x / 4, abs=1e-12, nan_ok=True)
    assert best["w"] == pytest.approx(x / 2, abs=1e-12, nan_ok=True)


def test_a_control_that_steers_a_jump_is_found_where_the_jump_has_no_chance():
    spec = {
        "model": "control",
        "rho": 0.1,
        "states": {"x": {"min": -1, "max": 1, "drift": 0}},
        "controls": {"p": {"min": 0, "max": 50}, "new": {"min": -3, "max": 3}},
        "jumps": [{"rate": "2*p", "to": {"x": "new"}}],
        "reward": "-(x - 0.303)^2 - p*(0.2 + (new - 0.303)^2) - p^2",
        "grid": {"x": {"points": 401}},
        "solver": {"estimate_error": False},
    }
    result = bewley.solve(spec).to_dict()
    loss = (np.array(result["grids"]["x"]) - 0.303) ** 2
    # With v = 0 at the target, p = -v - 0.1 and 0.1 v = p^2 - loss.
    chance = np.sqrt(np.maximum(loss, 0.01) - 0.0075) - 0.05
    assert result["policies"]["p"] == pytest.approx(chance, abs=2e-4)
    assert result["policies"]["new"] == pytest.approx(np.full(401, 0.303), abs=1e-4)
