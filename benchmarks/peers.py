"""Against sequence-jacobian (Auclert, Bardóczy, Rognlie and Straub), an optional dependency.

Its economy is the discrete-time Krusell-Smith model with 7 income states and 500 wealth points. Ours is the
continuous-time one with the same size, income process, preferences and technology, so the answers differ a little.
"""

import numpy as np
from sequence_jacobian import create_model
from sequence_jacobian.examples import krusell_smith as peer

import bewley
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
DATES = 300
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

    model = create_model([HOUSEHOLD, peer.firm, peer.mkt_clearing], name="in motion")
    drop = -0.03 * steady["Z"] * 0.8 ** np.arange(DATES)
    shock = {"parameter": "firm.tfp", "path": (steady["Z"] + drop).tolist()}
    path = spec | {"task": {"type": "transition", "horizon": DATES, "steps": DATES, "shocks": [shock]}}

    def peer_path():
        return model.solve_impulse_nonlinear(steady, ["K"], ["asset_mkt"], {"Z": drop}, verbose=False)

    theirs, ours = peer_path()["K"].min(), np.ptp(bewley.solve(path)["paths.capital"])
    assert abs(ours / theirs + 1) < 0.15, (ours, theirs)
    yield race(
        f"nonlinear path, {DATES} dates (ours includes its steady state)",
        seconds(peer_path),
        solve_seconds(path, 3),
    )


def main() -> None:
    table("Against sequence-jacobian", RACE, races())


if __name__ == "__main__":
    main()
