"""How far a state moves before a firm acts. These are rough, and only set the ends of a grid."""

import math

# exp(-16) is 1e-7: the share of firms that survive this many mean lives, or get this many mean distances away.
_LIVES = 16


def menu_cost_band(ratio: float, volatility: float, inflation: float, discount: float) -> float:
    """A bound on the half-width of the inaction band, where `ratio` is the menu cost over the loss's curvature.

    It is the sum of the half-widths under noise alone (Dixit, 1991), inflation alone (Sheshinski and Weiss, 1977)
    and discounting alone.
    """
    by_noise: float = (6 * volatility * volatility * ratio) ** (1 / 4)
    by_inflation: float = (3 * abs(inflation) * ratio) ** (1 / 3)
    return by_noise + by_inflation + math.sqrt(discount * ratio)


def fall_to_exit(at_entry: float, at_exit: float, profit_share: float) -> float:
    """How far log productivity x falls while variable profit, which goes with exp(x/profit_share), falls so."""
    return profit_share * math.log(max(at_entry / at_exit, 1)) if at_exit else math.inf


def fall_to_death(drift: float, volatility: float, death: float) -> float:
    """How far a Brownian motion falls, at the very most, before it ends at the rate `death`."""
    return _LIVES * (max(-drift, 0) / death + abs(volatility) / math.sqrt(2 * death)) if death else math.inf
