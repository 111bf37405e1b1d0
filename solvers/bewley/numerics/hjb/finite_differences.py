"""Finite differences of a control problem's value, and the rates of its generator. Arrays are by flat node."""

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.hjb.residuals import SLACK
from bewley.numerics.jit import kernel

# The rows of what is known of the value along an axis. A closed side has the slope NaN, and so has the centre where
# differences are not central.
BELOW, ABOVE, CENTRE, CURVATURE, PER_BELOW, PER_ABOVE, KINDS = range(7)


@kernel
def fill_differences(
    value: Array, nodes: Array, stride: int, is_noisy: np.ndarray, is_central: bool, local: Array
) -> None:
    """Fill in `local`, the value's slopes and curvature along the axis whose `nodes` lie that `stride` apart."""
    last = len(nodes) - 1
    for start in range(0, value.shape[1], stride * len(nodes)):
        for i in range(len(nodes)):
            low, high = max(i - 1, 0), min(i, last - 1)
            per_below, per_above = 1 / (nodes[low + 1] - nodes[low]), 1 / (nodes[high + 1] - nodes[high])
            per_span = per_below * per_above / (per_below + per_above)
            for k in range(start + i * stride, start + (i + 1) * stride):
                down, up = k - stride * (i > 0), k + stride * (i < last)
                below = ((value[0, k] - value[0, down]) + (value[1, k] - value[1, down])) * per_below
                above = ((value[0, up] - value[0, k]) + (value[1, up] - value[1, k])) * per_above
                # Beyond an edge that reflects, the value is level; or for central differences, its own mirror image.
                if i == 0:
                    below = -above * is_central
                elif i == last:
                    above = -below * is_central
                curvature = (above - below) * per_span
                local[CENTRE, k] = above - curvature / per_above if is_central and is_noisy[k] else np.nan
                # An edge reflects a state that noise would carry across it. Otherwise the control must keep it inside.
                if (i == 0 or i == last) and not is_noisy[k]:
                    below, above = (np.nan, above) if i == 0 else (below, np.nan)
                    curvature /= 1 + is_central
                local[BELOW, k], local[ABOVE, k], local[CURVATURE, k] = below, above, curvature
                local[PER_BELOW, k], local[PER_ABOVE, k] = per_below, per_above


@kernel
def fill_rates(
    local: Array, drift: Array, variance: Array, count: int, stride: int, rates: Array, scale: Array
) -> None:
    """Fill in the `rates` (2, flat node) down and up an axis of `count` nodes, and add the noise's size to `scale`.

    On an even grid with the step h, upwinding gives max(-+drift, 0)/h + variance/(2 h^2). Central differences first
    take the diffusion that upwinding adds, h |drift|, off the variance, as far as that leaves it non-negative.
    """
    for start in range(0, len(drift), stride * count):
        for i in range(count):
            for k in range(start + i * stride, start + (i + 1) * stride):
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
                if i == 0:
                    down, up = 0.0, up + down * is_central
                elif i == count - 1:
                    down, up = down + up * is_central, 0.0
                rates[0, k], rates[1, k] = down, up
