"""Any agent to first order. One who lives for ever and one with ages give the same kind of `ReducedAgent`."""

from collections.abc import Sequence

from bewley.blocks.ages import AgedState
from bewley.blocks.block import BlockState
from bewley.blocks.cohort_jacobians import Driver
from bewley.blocks.cohort_linearization import CohortLinearization
from bewley.blocks.linearization import Linearization, Resolution
from bewley.engine.linear.differentiability import require_motion
from bewley.runtime.progress import Monitor

LinearAgent = Linearization | CohortLinearization


def linearized(
    rest: BlockState,
    drivers: Sequence[Driver],
    outputs: Sequence[str],
    resolution: Resolution,
    monitor: Monitor,
    decays: Sequence[float] = (),
    figures: Sequence[str] = (),
) -> LinearAgent:
    """Where agents read a driver's future, its change is taken to die out at its rate among the `decays`."""
    if isinstance(rest, AgedState):
        return CohortLinearization(rest, drivers, outputs, resolution, monitor)
    require_motion(rest)
    pairs = zip(drivers, decays or [0.0] * len(drivers), strict=True)
    inputs = [rest.block.perturbed(outputs, *driver, decay) for driver, decay in pairs]
    return rest.block.linearize(rest, inputs, outputs, resolution, monitor, figures)
