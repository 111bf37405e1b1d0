"""Table II of Aiyagari (1994, Quarterly Journal of Economics), solved through a running service."""

import tempfile

from benchmarks.service import serving
from benchmarks.timing import table
from bewley.example_specs import load_example
from bewley_client import Client

_FIELDS = ["prices.r", "grid_error.prices.r", "warnings"]
AVERSIONS = (1, 3, 5)
# His net return to capital in percent, by the standard deviation and the persistence of log income.
PUBLISHED = {
    (0.2, 0.0): (4.1666, 4.1456, 4.0858),
    (0.2, 0.3): (4.1365, 4.0432, 3.9054),
    (0.2, 0.6): (4.0912, 3.8767, 3.5857),
    (0.2, 0.9): (3.9305, 3.2903, 2.5260),
    (0.4, 0.0): (4.0649, 3.7816, 3.4177),
    (0.4, 0.3): (3.9554, 3.4188, 2.8032),
    (0.4, 0.6): (3.7567, 2.7835, 1.8070),
    (0.4, 0.9): (3.3054, 1.2894, -0.3456),
}


def cell(deviation: float, persistence: float, gamma: float) -> dict:
    income = {"type": "ar1", "persistence": persistence, "stationary_sd": deviation}
    return load_example("aiyagari_1994") | {"income": income, "utility": {"type": "crra", "gamma": gamma}}


def rows(url: str):
    with Client(url) as client:
        for (deviation, persistence), published in PUBLISHED.items():
            results = [
                client.solve(cell(deviation, persistence, gamma), fields=_FIELDS) for gamma in AVERSIONS
            ]
            assert all(not each["warnings"] and each["grid_error.prices.r"] < 1e-4 for each in results)
            rates = (
                f"{100 * each['prices.r']:.2f} ({his:.2f})"
                for each, his in zip(results, published, strict=True)
            )
            yield deviation, persistence, *rates


def main() -> None:
    header = ("stationary_sd", "persistence", *(f"gamma {gamma}" for gamma in AVERSIONS))
    with tempfile.TemporaryDirectory() as folder, serving(folder) as (connection, _):
        table("r in percent, and his", header, rows(f"http://{connection.host}:{connection.port}"))


if __name__ == "__main__":
    main()
