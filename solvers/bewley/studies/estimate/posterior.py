"""The posterior, as a study. Its rounds are, in order:

1. `starts`: one trial finds points to climb from.
2. `climb`: a trial from each of them finds a peak.
3. `approximate`: a trial for each distinct peak fits a normal distribution there (Laplace's approximation).
4. `warm up`: each chain is a trial. After each of these rounds, the proposal is fitted to all the chains' points.
5. `draw`: the chains go on with the proposal held still, so that the posterior is their exact limit.

A chain's random numbers depend on the seed, the round and its own number alone.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict
from itertools import pairwise

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.roots.maximum_likelihood import LocalMaximum, maximise_likelihood
from bewley.numerics.sampling.metropolis import first_point, walk
from bewley.numerics.sampling.proposal import Proposal
from bewley.runtime.progress import Monitor
from bewley.specs.data import Estimate
from bewley.studies.estimate.density import Density
from bewley.studies.estimate.likelihood import Likelihood
from bewley.studies.estimate.peaks import FINE, ROUGH, is_elsewhere, starts
from bewley.studies.estimate.unknowns import Unknowns
from bewley.studies.study import Outcome, Trial
from bewley_client.results.tree import Tree

# How many climbs, where an unknown is the economy's and where all are the shocks', which seldom give several peaks.
_CLIMBS, _CLIMBS_FOR_SHOCKS = 6, 2
# A peak that is this much lower than the highest, in logs, is left out of the proposal.
_NEGLIGIBLE = 12.0
# The shares of the warm-up at which its rounds end. Later ones are longer, as the proposal then needs less change.
_WARM_UP_ENDS = (0, 0.15, 0.45, 1)
# A round of draws takes about so many steps of each chain, which is what a kill may lose. The rounds are no more than
# the second number, since each stores all earlier draws.
_STEPS_A_ROUND, _MOST_ROUNDS = 500, 20
# The share of independent proposals is this multiple of the rate at which they are accepted, within these limits.
_PER_ACCEPTED, _LEAST_SHARE, _MOST_SHARE = 4.0, 0.3, 0.85
# A fit counts for so many independent points for each unknown, against the next round's.
_WORTH_OF_A_FIT = 4
# The likelihoods of a climb, for each unknown. It only sets the progress.
_CLIMB_STEPS = 30


def peak_of(data: Tree) -> LocalMaximum:
    return LocalMaximum(np.array(data["point"]), data["height"], np.array(data["spans"]), data["is_reached"])


def proposal_of(data: Tree) -> Proposal:
    return Proposal(**{name: np.array(x) for name, x in data.items()})


class Posterior:
    """A `Study`, whose result is its `state`.

    Args:
        given: the point of the box that the spec's own values make.
        likelihood_at: gives a likelihood that no earlier trial has changed, on the grids that suit those values.
    """

    def __init__(
        self,
        task: Estimate,
        unknowns: Unknowns,
        given: Array,
        likelihood_at: Callable[[Mapping[str, float]], Likelihood],
        monitor: Monitor,
    ) -> None:
        assert unknowns.priors
        self._task, self._box, self._priors = task, unknowns.box, unknowns.priors
        self._given, self._likelihood_at, self._monitor = given, likelihood_at, monitor
        self._climbs = _CLIMBS if task.structural else _CLIMBS_FOR_SHOCKS
        self._rounds = [("starts", 0), ("climb", 0), *self._rounds_of_chains()]
        """Each one's stage, and the steps of a chain in it."""
        self.state: Tree = {"round": 0, "grids": {}, "share": 0.5, "failures": 0, "proposed": []}
        self.state |= {name: [[] for _ in range(task.chains)] for name in ("ends", "points", "ratios")}

    def _rounds_of_chains(self) -> list[tuple[str, int]]:
        task = self._task
        if not task.draws:
            return []
        kept = math.ceil(task.draws / task.chains)
        count = min(math.ceil(kept * task.thinning / _STEPS_A_ROUND), _MOST_ROUNDS)
        warm_up = [math.ceil((b - a) * task.warm_up / task.chains) for a, b in pairwise(_WARM_UP_ENDS)]
        draws = [task.thinning * (kept * (k + 1) // count - kept * k // count) for k in range(count)]
        return [("approximate", 0), *(("warm up", x) for x in warm_up), *(("draw", x) for x in draws)]

    def ask(self) -> list[Trial]:
        state = self.state
        if state["round"] == len(self._rounds):
            return []
        stage, steps = self._rounds[state["round"]]
        common = {"stage": stage, "grids": state["grids"]}
        if stage == "starts":
            return [common]
        if stage == "climb":
            return [common | {"start": start, "is_noisy": state["is_noisy"]} for start in state["starts"]]
        if stage == "approximate":
            lowest = state["peaks"][0]["height"] - _NEGLIGIBLE
            common |= {"is_noisy": state["is_noisy"]}
            return [common | {"start": peak["point"]} for peak in state["peaks"] if peak["height"] > lowest]
        common |= {"steps": steps, "proposal": state["proposal"], "share": state["share"]}
        return [
            common | {"start": start, "seed": [self._task.seed, state["round"], chain]}
            for chain, start in enumerate(state["ends"])
        ]

    def expected_progress(self) -> float:
        climb = _CLIMB_STEPS * len(self._given)
        fixed = {"starts": climb / 10, "climb": climb * self._climbs, "approximate": climb}
        work = [fixed.get(stage, steps * self._task.chains) for stage, steps in self._rounds]
        return float(sum(work[: self.state["round"] + 1]) / sum(work))

    def solve(self, trial: Trial) -> Outcome:
        likelihood, stage = self._likelihood_at(trial["grids"]), trial["stage"]
        if stage == "starts":
            found = starts(likelihood, self._given)[: self._climbs]
            return {"starts": found, "is_noisy": likelihood.model.is_noisy}
        start, span = np.array(trial["start"]), ROUGH if trial.get("is_noisy") else FINE
        if stage == "climb":
            return asdict(maximise_likelihood(likelihood.terms, start, span, []))
        if stage == "approximate":
            return Density(likelihood).laplace(start, span)._asdict()
        return self._walked(Density(likelihood), start, trial)

    def _walked(self, density: Density, start: Array, trial: Trial) -> Outcome:
        proposal, random, count = (
            proposal_of(trial["proposal"]),
            np.random.default_rng(trial["seed"]),
            trial["steps"],
        )

        def height(point: Array) -> float:
            done = min(density.calls, count - 1)
            with self._monitor.part(done / count, (done + 1) / count):
                return density.at(point)

        start = start if start.size else first_point(height, proposal, random)
        stretch = walk(height, proposal, start, count, trial["share"], random)
        kept = slice(self._task.thinning - 1, None, self._task.thinning)
        points = stretch.points[kept]
        return {
            "end": stretch.points[-1],
            "points": points,
            "ratios": stretch.heights[kept] - proposal.log_density(points),
            "proposed": stretch.ratios[: len(points)],
            "moves": [len(stretch.ratios), stretch.jumps, stretch.steps],
            "failures": density.failures,
            "failure": density.failure,
        }

    def tell(self, outcomes: list[Outcome]) -> None:
        state, (stage, _) = self.state, self._rounds[self.state["round"]]
        state["round"] += 1
        if stage == "starts":
            state |= outcomes[0]
        elif stage == "climb":
            self._take_peaks(outcomes)
        elif stage == "approximate":
            self._take_approximations(outcomes)
        else:
            state["ends"] = [each["end"] for each in outcomes]
            (self._adapt if stage == "warm up" else self._keep)(outcomes)

    def _take_peaks(self, outcomes: list[Outcome]) -> None:
        peaks = list[Tree]()
        for each in sorted(outcomes, key=lambda peak: -peak["height"]):
            if all(is_elsewhere(peak_of(higher), peak_of(each)) for higher in peaks):
                peaks.append(each)
        self.state["peaks"] = peaks
        if self.state[
            "is_noisy"
        ]:  # agents' problems move with the unknowns, so their grids should suit the mode
            values = self._box.values(np.array(peaks[0]["point"]))
            self.state["grids"] = {path: values[path] for path in self._task.structural}

    def _take_approximations(self, outcomes: list[Outcome]) -> None:
        masses = np.array([each["log_mass"] for each in outcomes])
        if not np.isfinite(masses).any():
            masses[:] = 0
        weights = np.exp(masses - np.logaddexp.reduce(masses))
        means, covariances = (np.array([each[name] for each in outcomes]) for name in ("mean", "covariance"))
        self._propose(Proposal(weights, means, covariances, *self._priors.spreads()))

    def _propose(self, proposal: Proposal) -> None:
        self.state["proposal"] = {name: x.tolist() for name, x in asdict(proposal).items()}

    def _adapt(self, outcomes: list[Outcome]) -> None:
        tried, jumps, steps = np.sum([each["moves"] for each in outcomes], axis=0).tolist()
        size, points = len(self._given), np.vstack([each["points"] for each in outcomes])
        # A point counts for less the longer a chain stays there, and a random walk crosses in `size` steps.
        worth = min(jumps / 2 + steps / size, len(points))
        self._propose(proposal_of(self.state["proposal"]).refitted(points, worth, _WORTH_OF_A_FIT * size))
        self.state["share"] = min(max(_PER_ACCEPTED * jumps / max(tried, 1), _LEAST_SHARE), _MOST_SHARE)

    def _keep(self, outcomes: list[Outcome]) -> None:
        state = self.state
        for chain, each in enumerate(outcomes):
            state["points"][chain] += each["points"]
            state["ratios"][chain] += each["ratios"]
            state["proposed"] += each["proposed"]
            state["failures"] += each["failures"]
            state["failure"] = state.get("failure") or each["failure"]

    def result(self) -> Tree:
        return self.state
