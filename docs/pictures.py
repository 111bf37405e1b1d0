"""Draws the manual's pictures anew: `python docs/pictures.py [EXAMPLE ...]`."""

import io
import sys
from pathlib import Path

from PIL import Image

from service.plots import render
from solvers import Result, solve
from solvers.examples import load_example

FOLDER = Path(__file__).with_suffix("")
# Its automatic grid covers the mass, and ends short of the inaction region.
CHANGES = {"two_asset": {"grid": {"b": {"max": 25}}, "solver": {"accuracy": 0.00003}}}


def save(name: str, result: Result) -> None:
    """With a palette, which takes a third of the bytes."""
    picture = Image.open(io.BytesIO(render(result, "png"))).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(FOLDER / f"{name}.png", optimize=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(file.stem for file in FOLDER.glob("*.png")):
        save(name, solve(load_example(name) | CHANGES.get(name, {})))
        print(name)
