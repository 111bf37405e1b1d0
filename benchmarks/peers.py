"""Against sequence-jacobian (Auclert, Bardóczy, Rognlie and Straub), an optional dependency.

Its economy is the discrete-time Krusell-Smith model with 7 income states and 500 wealth points. Ours is the
continuous-time one with the same size, income process, preferences and technology, so the answers differ a little.
"""

import numpy as np
from sequence_jacobian import create_model
from sequence_jacobian.examples import krusell_smith as peer

from benchmarks.timing import RACE, race, seconds, solve_seconds, table

CALIBRATION = {
    "eis": 1.0,
    "delta": 0.025,
    "alpha": 0.11,
    "rho": 0.966,
    "sigma": 0.5,
    "Y": 1.0,
    "L": 1.0,
    "r": 0.01,
}
SIZES = {"nS": 7, "nA": 500, "amax": 200}

HOUSEHOLD = peer.hh.add_hetinputs([peer.income, peer.make_grids])
AT_REST = create_model([HOUSEHOLD, peer.firm_ss, peer.mkt_clearing], name="at rest")


def peer_steady_state():
    unknown = {"beta": (0.98 / 1.01, 0.999 / 1.01)}
    return AT_REST.solve_steady_state(CALIBRATION | SIZES, unknown, {"asset_mkt": 0.0}, solver="brentq")


def counterpart(steady) -> dict:
    grids = steady.internals["hh"]
    return {
        "model": "aiyagari",
        "rho": float(-np.log(steady["beta"])),
        "utility": {"type": "crra", "gamma": 1},
        "income": {
            "type": "markov",
            "levels": grids["e_grid"].tolist(),
            "probabilities": grids["Pi"].tolist(),
        },
        "firm": {"alpha": steady["alpha"], "delta": steady["delta"], "tfp": float(steady["Z"])},
        "grid": {"a": {"max": 200, "points": 500, "power": 2}},
        "solver": {"estimate_error": False},
    }


def races():
    steady = peer_steady_state()
    spec = counterpart(steady)
    yield race("steady state, 500 x 7", seconds(peer_steady_state), solve_seconds(spec))


def main() -> None:
    table("Against sequence-jacobian", RACE, races())


if __name__ == "__main__":
    main()
