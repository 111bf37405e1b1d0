"""Draws the manual's pictures anew: `python docs/pictures.py [EXAMPLE ...]`."""

import io
import re
import runpy
import shutil
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from bewley import Result, solve

FOLDER = Path(__file__).resolve().with_suffix("")


def save(name: str, result: Result, panel: str | None = None) -> None:
    """With a palette, which takes a third of the bytes."""
    picture = Image.open(io.BytesIO(result.plot(panel)._repr_png_())).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(FOLDER / f"{name}.png", optimize=True)


def last_step(tutorial: str, name: str) -> Result:
    """The result that a tutorial's code leaves under that `name`."""
    text = (FOLDER.parent / f"{tutorial}.md").read_text("utf-8")
    with TemporaryDirectory() as folder, chdir(folder):
        shutil.copy(FOLDER.parent / "accounts.csv", folder)
        Path("tutorial.py").write_text(
            "\n".join(re.findall(r"^```python\n(.*?)^```$", text, re.M | re.S)), "utf-8"
        )
        result: Result = runpy.run_path("tutorial.py")[name]
    return result


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(file.stem for file in FOLDER.glob("*.png")):
        if name == "history":
            save(name, last_step(name, "result"), "History of Y")
        else:
            save(name, last_step(name, "path") if name == "firms" else solve(name))
        print(name)
