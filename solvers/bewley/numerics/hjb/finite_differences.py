"""Finite differences of a control problem's value, and the rates of its generator. Arrays are by flat node."""

import numpy as np

from bewley.numerics.arrays import Array, Flags, Indices
from bewley.numerics.hjb.residuals import SLACK
from bewley.numerics.jit import kernel

# The rows of what is known of the value along an axis. A closed side has the slope NaN, and so has the centre where
# differences are not central.
BELOW, ABOVE, CENTRE, CURVATURE, PER_BELOW, PER_ABOVE, KINDS = range(7)


@kernel
def fill_differences(
    value: Array,
    nodes: Array,
    stride: int,
    ends: Indices,
    reflects: Flags,
    is_central: bool,
    beyond: Array,
    local: Array,
) -> None:
    """Fill in `local`, the value's slopes and curvature along the axis whose `nodes` lie that `stride` apart.

    `ends` (2, state) has each state's first and last node, outside which the value is level. `beyond` (2, flat node) is
    added to the value a step down and a step up, unless it is empty.
    """
    states, has_beyond = ends.shape[1], beyond.shape[1] > 0
    for start in range(0, value.shape[1], stride * len(nodes)):
        for i in range(len(nodes)):
            low, high = max(i - 1, 0), min(i, len(nodes) - 2)
            per_low, per_high = 1 / (nodes[low + 1] - nodes[low]), 1 / (nodes[high + 1] - nodes[high])
            state = -1
            for k in range(start + i * stride, start + (i + 1) * stride):
                state = state + 1 if state < states - 1 else 0
                is_first, is_last = i <= ends[0, state], i >= ends[1, state]
                per_below, per_above = per_high if is_first else per_low, per_low if is_last else per_high
                down, up = k - stride * (not is_first), k + stride * (not is_last)
                below = (value[0, k] - value[0, down]) + (value[1, k] - value[1, down])
                above = (value[0, up] - value[0, k]) + (value[1, up] - value[1, k])
                if has_beyond:
                    below, above = below - beyond[0, k], above + beyond[1, k]
                below, above = below * per_below, above * per_above
                is_outside = i < ends[0, state] or i > ends[1, state]
                # Beyond an edge that reflects, the value is level; or for central differences, its own mirror image.
                if is_outside:
                    below = above = 0.0
                elif is_first:
                    below = -above * is_central
                elif is_last:
                    above = -below * is_central
                curvature = (above - below) * (per_below * per_above / (per_below + per_above))
                local[CENTRE, k] = above - curvature / per_above if is_central and reflects[k] else np.nan
                # An edge reflects a state that noise would carry across it. Otherwise the control must keep it inside.
                if (is_first or is_last) and not (reflects[k] or is_outside):
                    below, above = (np.nan, above) if is_first else (below, np.nan)
                    curvature /= 1 + is_central
                local[BELOW, k], local[ABOVE, k], local[CURVATURE, k] = below, above, curvature
                local[PER_BELOW, k], local[PER_ABOVE, k] = per_below, per_above


@kernel
def fill_rates(
    local: Array,
    drift: Array,
    variance: Array,
    count: int,
    stride: int,
    ends: Indices,
    rates: Array,
    scale: Array,
) -> None:
    """Fill in the `rates` (2, flat node) down and up an axis of `count` nodes, and add the noise's size to `scale`.

    On an even grid with the step h, upwinding gives max(-+drift, 0)/h + variance/(2 h^2). Central differences first
    take the diffusion that upwinding adds, h |drift|, off the variance, as far as that leaves it non-negative.
    """
    states = ends.shape[1]
    for start in range(0, len(drift), stride * count):
        for i in range(count):
            state = -1
            for k in range(start + i * stride, start + (i + 1) * stride):
                state = state + 1 if state < states - 1 else 0
                per_below, per_above = local[PER_BELOW, k], local[PER_ABOVE, k]
                is_central, spread = local[CENTRE, k] == local[CENTRE, k], variance[k]
                falls, rises = max(-drift[k], 0.0), max(drift[k], 0.0)
                if spread > 0:
                    for side in range(2):
                        slope = local[BELOW + side, k]
                        if not np.isnan(slope):
                            scale[k] += SLACK * spread * abs(slope) * local[PER_BELOW + side, k]
                    spread = max(spread - is_central * (falls / per_below + rises / per_above), 0.0)
                    spread *= per_below * per_above / (per_below + per_above)
                down, up = (falls + spread) * per_below, (rises + spread) * per_above
                if i < ends[0, state] or i > ends[1, state]:
                    down = up = 0.0
                elif i == ends[0, state]:
                    down, up = 0.0, up + down * is_central
                elif i == ends[1, state]:
                    down, up = down + up * is_central, 0.0
                rates[0, k], rates[1, k] = down, up
