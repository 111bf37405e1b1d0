"""Why an economy has many paths or none, in words that fit what it is made of."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bewley.blocks.report import Warnings
from bewley.errors import SolveError
from bewley_client.results.tree import warning


class NoUniquePathError(SolveError):
    """The verdict that a sound stationary equilibrium has many paths near it, or none."""


class JumpNeededError(NoUniquePathError):
    """There is no path because a stock would have to jump."""


class Suspects(NamedTuple):
    """The parts of an economy that may be to blame."""

    jumping: Sequence[str] = ()
    """The variables under d() that are not predetermined."""
    predetermined: Sequence[str] = ()
    rules: Sequence[str] = ()
    """The formulas that look like rules of policy."""
    can_revalue: bool = False
    has_entry: bool = False
    """Whether an agent's entrants come at a rate of their own."""
    lumps: Sequence[str] = ()
    """The rates of agents' instant moves that equations read."""


def _motion(root: complex) -> str:
    """What a path of that root does."""
    if not root.imag:
        return f"drift back at the rate {-root.real:.3g}" if root.real else "stay there for ever"
    period = 2 * math.pi / abs(root.imag)
    kept = math.exp(root.real * period)
    return (
        f"go round in a cycle with a period of {period:.3g}, which dies out at the rate {-root.real:.3g} and so "
        f"keeps {kept:.0%} of its size from one turn to the next"
    )


def many_paths(count: int, roots: Sequence[complex], moved: Sequence[str], suspects: Suspects) -> SolveError:
    sentences = [
        f"many bounded paths solve the economy. Around rest it has {count} stable root(s) too many: with no shock at "
        f"all, {', '.join(moved) or 'the state'} can jump and then {_motion(roots[0])}.",
        "The stationary equilibrium is sound.",
    ]
    if suspects.rules:
        sentences.append(f"Policy may respond too weakly: see {', '.join(suspects.rules[:3])}.")
    if jumping := [name for name in suspects.jumping if name in moved]:
        sentences.append(f"If {' or '.join(jumping[:4])} is a stock, list it under 'predetermined'.")
    sentences.append('For the path that has none of this in it, give the task "selection": "minimal".')
    return NoUniquePathError("indeterminate", " ".join(sentences))


def selected(roots: Sequence[complex]) -> Warnings:
    """The warning of a result that leaves out those surplus `roots`, if there are any."""
    if not roots:
        return []
    count = sum(1 + bool(root.imag) for root in roots)
    message = (
        f"Many bounded paths solve the economy, and this is the minimal one: {count} surplus stable root(s) are "
        f"switched off. The other paths depart from it and then {_motion(roots[0])}."
    )
    return [warning("path_selected", message)]


def jump_needed(names: str, suspects: Suspects) -> SolveError:
    sentences = [f"no path solves the economy: {names} would have to jump."]
    if suspects.predetermined:
        sentences.append("A price that jumps does not belong in 'predetermined'.")
    if suspects.can_revalue:
        sentences.append("Agents who hold an asset whose price jumps need a 'revaluation'.")
    if suspects.has_entry:
        sentences.append(
            "Strict free entry can call for a lump of entrants, or for fewer than none. Let the cost of entry rise "
            "with their flow."
        )
    if suspects.lumps:
        sentences.append(
            f"{' or '.join(suspects.lumps)} can come in a lump at t = 0, which only a stock under d() can take up. A "
            "variable that equals it belongs in 'definitions'."
        )
    return JumpNeededError("no_solution", " ".join([*sentences, "A stock must move smoothly."]))


def no_path(root: complex, stuck: Sequence[str], suspects: Suspects) -> SolveError:
    names = ", ".join(stuck) or "the state"
    if math.isnan(root.real):
        return jump_needed(names, suspects)
    if root.imag:
        growth = f"grows at the rate {root.real:.3g}" if root.real else "never dies out"
        fate = f"go round in a cycle with a period of {2 * math.pi / abs(root.imag):.3g}, which {growth}"
    else:
        fate = f"grow at the rate {root.real:.3g}" if root.real else "follow a trend for ever"
    sentences = [
        f"no bounded path solves the economy. Around rest it has too few stable roots: {names} cannot jump, and after "
        f"the shock would {fate}."
    ]
    if suspects.rules:
        sentences.append(f"Policy may respond too weakly to a stock: see {', '.join(suspects.rules[:3])}.")
    if stocks := [name for name in stuck if name in suspects.predetermined]:
        sentences.append(
            f"If {stocks[0]} is a debt, something must pay it off. If it is a price, it does not belong in "
            "'predetermined'."
        )
    if suspects.can_revalue:
        sentences.append("If an asset's price should jump, its holders need a 'revaluation'.")
    return NoUniquePathError("no_solution", " ".join(sentences))


def on_the_border(cause: str) -> SolveError:
    message = f"the economy is within its own error of the border of indeterminacy: {cause}."
    return SolveError("not_converged", message)
