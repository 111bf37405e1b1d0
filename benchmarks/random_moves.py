"""Seeded random agents with moves, and the identities that they must obey.

Every move adds what it does to each state and regime to a total, `to_<name>`, and each state's drift is the mean
`flow_<name>`. Bounds are far from where noise takes agents, so those two and the entrants explain all change.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import bewley
from benchmarks.dynamics.experiments import Draws, short
from benchmarks.economies import Spec

TIMES = (0.0, 0.25, 1.0, 3.0)
SPANS = ((0.0, 0.25), (0.0, 1.0), (1.0, 3.0))
_REVERSION = 0.5


class Mix(NamedTuple):
    spec: Spec
    parameter: str
    """The one that is shocked. None is 0."""
    sign: int

    def path(self, size: float) -> Spec:
        """The parameter jumps by the share `size`, and decays."""
        shock = {
            "parameter": f"parameters.{self.parameter}",
            "size": self.sign * size,
            "reversion": _REVERSION,
        }
        return self._with({"type": "transition", "shocks": [shock]})

    def response(self, size: float) -> Spec:
        """The same to first order, but for the `sign` of the jump, which is up."""
        jump = size * abs(self.spec["parameters"][self.parameter])
        shock = {"parameter": f"parameters.{self.parameter}", "volatility": jump, "reversion": _REVERSION}
        return self._with({"type": "aggregate_shocks", "form": "level", **shock})

    def _with(self, task: Spec) -> Spec:
        return self.spec | {"task": task | {"times": [*TIMES], "averages": [*map(list, SPANS)]}}


def _maybe(draw: Draws, chance: float = 0.5) -> bool:
    return draw.rng.random() < chance


def _timing(draw: Draws, taste: float) -> Spec:
    """An option is instant, comes at a rate, or has a taste shock too."""
    rate = draw.log(0.5, 5)
    return draw.pick([{}, {}, {"rate": rate}, {"rate": rate, "taste": draw.log(taste / 2, 2 * taste)}])


def _income(draw: Draws, spread: float) -> Spec:
    rates = [[0, draw(0.1, 0.4)], [draw(0.1, 0.4), 0]]
    return {"exogenous": {"type": "poisson", "levels": [1 - spread, 1 + spread], "rates": rates}}


def _with_push(draw: Draws, spec: Spec, cost: float) -> None:
    """A control that adds to the drift of x, at a quadratic cost."""
    spec["controls"] = {"push": {"min": -0.15, "max": 0.15}}
    spec["states"]["x"]["drift"] += " + push"
    spec["reward"] += f" - {draw.log(cost, 3 * cost)}*push^2"


def _firm(draw: Draws) -> Spec:
    """Its productivity x is noisy. It may mothball, quit, upgrade, be hit, or be shut at a barrier."""
    parameters = {"cost": draw(0.8, 1.1), "start": draw(0.2, 0.5), "death": draw(0.05, 0.15)}
    motion = {"drift": f"-{draw(0.01, 0.05)} - {draw(0.1, 0.2)}*x", "volatility": draw(0.15, 0.25)}
    spec: Spec = {"states": {"x": {"min": -3.5, "max": 3.5, **motion}}, "reward": "(exp(x) - cost)"}
    jumps, options = [{"name": "die", "rate": "death", "exit": True}], {}
    if _maybe(draw, 0.3):
        spec |= _income(draw, 0.15) | {"reward": "(z*exp(x) - cost)"}
    if has_regimes := _maybe(draw):
        parameters |= {"build": draw(0.1, 0.5)}
        spec |= {"regimes": ["idle", "active"], "reward": f"active*{spec['reward']} - 0.03*idle"}
        options["open"] = {"when": "idle", "to": {"regime": "active"}, "payoff": "-build"} | _timing(
            draw, 0.1
        )
        options["close"] = {"when": "active", "to": {"regime": "idle"}, "payoff": -draw(0.03, 0.15)}
        options["close"] |= _timing(draw, 0.1)
    if not has_regimes or _maybe(draw):
        parameters |= {"scrap": draw(0.05, 0.25)}
        options["quit"] = {"exit": True, "payoff": "scrap"} | _timing(draw, 0.1)
    if _maybe(draw, 0.4):
        parameters |= {"barrier": -draw(0.15, 0.6)}
        fate = draw.pick([{"exit": True}, {"to": {"x": "barrier + 0.5"}}])
        jumps.append({"name": "fail", "when": "x <= barrier", "payoff": -draw(0.6, 1.5), **fate})
    if _maybe(draw, 0.4):
        parameters |= {"loss": draw(0.1, 0.4)}
        jumps.append({"name": "hit", "rate": draw(0.05, 0.3), "to": {"x": "x - loss"}})
    if _maybe(draw, 0.3):
        parameters |= {"frontier": draw(0.4, 0.7)}
        upgrade = {"when": "x < 0.2", "to": {"x": "frontier"}, "payoff": f"-{draw(4, 6)}*frontier"}
        options["upgrade"] = upgrade | _timing(draw, 0.2)
    if _maybe(draw, 0.3):
        _with_push(draw, spec, 20)
    entry = draw.pick([{"at": {"x": "start"}}, {"density": "exp(-(x - start)^2/0.18)"}])
    if _maybe(draw):
        parameters |= {"entrants": draw(0.1, 0.5)}
        entry |= {"rate": "entrants"}
    return spec | {"parameters": parameters, "jumps": jumps, "options": options, "entry": entry}


def _band(draw: Draws) -> Spec:
    """It resets a gap x at a fixed cost. Without noise the gap only drifts."""
    parameters = {"fee": draw.log(0.02, 0.08), "target": draw(0.12, 0.2), "trend": draw(0.03, 0.1)}
    motion = {"drift": "-trend"} | ({"volatility": draw(0.08, 0.15)} if _maybe(draw, 0.65) else {})
    spec: Spec = {"states": {"x": {"min": -1.5, "max": 1.5, **motion}}, "reward": "-10*(x - target)^2"}
    chosen = {"choose": {"new": {"min": -0.5, "max": 0.7}}, "to": {"x": "new"}}
    landing = draw.pick([chosen, chosen, {"to": {"x": "target + 0.03"}}])
    payoff = draw.pick(["-fee", "-fee - 0.1*abs(after(x) - x)"])
    jumps, options = [], {"reset": landing | {"payoff": payoff} | _timing(draw, 0.01)}
    if _maybe(draw, 0.3):
        spec |= _income(draw, 0.3) | {"reward": "-10*(x - z*target)^2"}
    if _maybe(draw, 0.4):
        parameters |= {"luck": draw(0.2, 1)}
        fresh = {"choose": {"fresh": {"min": -0.5, "max": 0.7}}, "to": {"x": "fresh"}}
        options["free"] = {"rate": "luck", **fresh}
    if _maybe(draw, 0.3):
        parameters |= {"barrier": draw(0.01, 0.06)}
        jumps.append({"name": "audit", "when": "x <= barrier", "to": {"x": "target"}, "payoff": "-2*fee"})
    if _maybe(draw, 0.3):
        parameters |= {"kick": draw.signed(0.04, 0.15)}
        jumps.append({"name": "hit", "rate": draw(0.1, 0.5), "to": {"x": "x + kick"}})
    if _maybe(draw, 0.25):
        _with_push(draw, spec, 5)
    return spec | {"parameters": parameters, "jumps": jumps, "options": options}


def _saver(draw: Draws) -> Spec:
    """It consumes out of wealth a, which has no noise, and rents or owns."""
    parameters = {
        "price": draw(2, 4),
        "r": draw(0.015, 0.03),
        "pride": draw(0.06, 0.12),
        "rent": draw(0.18, 0.24),
    }
    limit = draw.pick([0, f"-{short(0.7 * parameters['price'])}*owner"])
    state = {"min": limit, "max": 30, "drift": "z + r*a - rent*renter - 0.15*owner - c"}
    options = {
        "buy": {"when": "renter", "to": {"regime": "owner", "a": "a - 1.04*price"}} | _timing(draw, 0.05),
        "sell": {"when": "owner", "to": {"regime": "renter", "a": "a + 0.96*price"}} | _timing(draw, 0.05),
    }
    spec: Spec = _income(draw, 0.4) | {"regimes": ["renter", "owner"], "states": {"a": state}}
    spec |= {"controls": {"c": {"min": 0, "max": 30}}, "reward": "-1/c + pride*owner"}
    jumps = [{"name": "move", "when": "owner", "rate": draw(0.01, 0.05), "to": options["sell"]["to"]}]
    if _maybe(draw):
        jumps.append({"name": "die", "rate": draw(0.01, 0.03), "exit": True, "payoff": -22})
        parameters |= {"start": draw(0.2, 1.5)}
        spec["entry"] = {"at": {"a": "start"}} | draw.pick([{}, {"rate": 0.02}])
    return spec | {"parameters": parameters, "jumps": jumps, "options": options}


def _plant(draw: Draws) -> Spec:
    """It has two states: noisy productivity x, and log capital k, which wears and is renewed in lumps."""
    parameters = {"fee": draw(0.03, 0.1), "wear": draw(0.06, 0.12), "gain": draw(0.5, 0.9)}
    states = {
        "x": {"min": -1.2, "max": 1.2, "drift": f"-{draw(0.3, 0.5)}*x", "volatility": draw(0.15, 0.2)},
        "k": {"min": -2.5, "max": 1.5, "drift": "-wear"},
    }
    chosen = {"choose": {"new": {"min": -1, "max": 1.2}}, "to": {"k": "new"}}
    invest = draw.pick([chosen, {"to": {"k": "gain*x + 0.1"}}]) | {"payoff": "-fee"} | _timing(draw, 0.02)
    spec = {"states": states, "reward": "1 - (k - gain*x)^2", "options": {"invest": invest}, "jumps": []}
    if _maybe(draw):
        parameters |= {"start": draw(0.1, 0.3)}
        spec["jumps"] = [{"name": "die", "rate": draw(0.05, 0.1), "exit": True}]
        spec["entry"] = {"at": {"x": 0, "k": "start"}}
    return spec | {"parameters": parameters}


FAMILIES = (_firm, _band, _saver, _firm, _band, _firm, _band, _plant)


def _stocks(spec: Spec) -> list[str]:
    return [*spec["states"], *spec.get("regimes", [])[1:]]


def random_mix(seed: int) -> Mix:
    draw = Draws(32, seed)
    spec = {"model": "control", "rho": draw(0.04, 0.07)} | FAMILIES[seed % len(FAMILIES)](draw)
    for move in (*spec["jumps"], *spec["options"].values()):
        landing = "0" if "exit" in move else "after({})"
        move["totals"] = {f"to_{name}": f"{landing.format(name)} - {name}" for name in _stocks(spec)}
    spec["means"] = {f"flow_{name}": state["drift"] for name, state in spec["states"].items()}
    return Mix(spec, draw.pick([*spec["parameters"]]), draw.pick((-1, 1)))


def _sources(spec: Spec) -> dict[str, dict[str, float]]:
    """For each stock, the series whose sum is its rate of change, with their weights."""
    found = {name: {f"to_{name}": 1.0} for name in _stocks(spec)}
    for name in spec["states"]:
        found[name][f"flow_{name}"] = 1.0
    if "entry" in spec:
        found[[*spec["states"]][-1]]["entry"] = spec["parameters"]["start"]
        moves = spec["options"] | {jump["name"]: jump for jump in spec["jumps"]}
        found["mass"] = {"entry": 1.0} | {name: -1.0 for name, move in moves.items() if "exit" in move}
    return found


class Balance(NamedTuple):
    """What an identity leaves over, the sum of the errors that its terms claim, and the size of those terms."""

    name: str
    gap: float
    error: float
    size: float


def _balance(name: str, result: bewley.Result, terms: list[tuple[str, int | None, float]]) -> Balance:
    """The `terms` are a figure's path, its index if it has one, and its weight."""
    parts, errors = [], []
    for path, index, weight in terms:
        parts.append(weight * np.asarray(result[path])[index].item())
        errors.append(abs(weight) * np.asarray(error_of(result, path))[index].item())
    return Balance(name, sum(parts), sum(errors), float(np.abs(parts).sum()))


def error_of(result: bewley.Result, path: str) -> np.ndarray:
    """That of the grid and of the steps in time together."""
    group, _, name = path.partition(".")
    in_time = {
        "averages": path,
        "average_deviations": f"averages.{name}",
        "impact": path,
        "aggregates": "none",
    }
    return result.get(f"grid_error.{path}", 0.0) + result.get(f"time_error.{in_time.get(group, name)}", 0.0)


def balances(mix: Mix, result: bewley.Result) -> Iterator[Balance]:
    """At rest; and on a path or a response, over each of the `SPANS`. Those from 0 start before the lump."""
    is_linear = "responses" in result
    dated, averaged = ("responses", "averages") if is_linear else ("deviations", "average_deviations")
    for name, sources in _sources(mix.spec).items():
        yield _balance(f"{name} at rest", result, [(f"aggregates.{x}", None, w) for x, w in sources.items()])
        if dated not in result or (mix.parameter == "start" and "entry" in sources and name != "mass"):
            continue
        for index, (start, end) in enumerate(SPANS):
            terms = [(f"{averaged}.{x}", index, w * (end - start)) for x, w in sources.items()]
            terms.append((f"{dated}.{name}", TIMES.index(end), -1.0))
            terms += [(f"{dated}.{name}", TIMES.index(start), 1.0)] if start else []
            yield _balance(f"{name} from {start:g} to {end:g}", result, terms)
        if not is_linear:
            terms = [(f"impact.{x}", None, w) for x, w in sources.items() if f"impact.{x}" in result]
            yield _balance(f"{name} at the lump", result, [*terms, (f"deviations.{name}", 0, -1.0)])


def series(spec: Spec) -> list[str]:
    """The stocks, the controls, and the rates of the moves."""
    moves = [*spec["options"], *(jump["name"] for jump in spec["jumps"])]
    return [
        *_stocks(spec),
        *spec.get("controls", {}),
        *moves,
        *(["mass", "entry_value"] if "entry" in spec else []),
    ]


def disagreements(mix: Mix, path: bewley.Result, response: bewley.Result) -> Iterator[Balance]:
    """Each series on a `path` less its `response`, at the dates after 0 and over the `SPANS`."""
    sign = mix.sign * np.sign(mix.spec["parameters"][mix.parameter])
    for name in series(mix.spec):
        for own, linear, first in ("deviations", "responses", 1), ("average_deviations", "averages", 0):
            x, y = path[f"{own}.{name}"][first:], sign * response[f"{linear}.{name}"][first:]
            errors = (error_of(path, f"{own}.{name}") + error_of(response, f"{linear}.{name}"))[first:]
            for index, (gap, error) in enumerate(zip(x - y, errors, strict=True)):
                yield Balance(f"{own}.{name}.{first + index}", gap, error, np.abs([x, y]).max())
