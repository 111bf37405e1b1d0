"""Draws the manual's pictures anew: `python docs/pictures.py [EXAMPLE ...]`."""

import io
import sys
from pathlib import Path

from PIL import Image

from bewley import Result, solve

FOLDER = Path(__file__).with_suffix("")


def save(name: str, result: Result) -> None:
    """With a palette, which takes a third of the bytes."""
    picture = Image.open(io.BytesIO(result.plot()._repr_png_())).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(FOLDER / f"{name}.png", optimize=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(file.stem for file in FOLDER.glob("*.png")):
        save(name, solve(name))
        print(name)
