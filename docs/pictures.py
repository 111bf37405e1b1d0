"""Draws the manual's pictures anew: `python docs/pictures.py [EXAMPLE ...]`."""

import io
import re
import runpy
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from bewley import Result, solve

FOLDER = Path(__file__).with_suffix("")


def save(name: str, result: Result) -> None:
    """With a palette, which takes a third of the bytes."""
    picture = Image.open(io.BytesIO(result.plot()._repr_png_())).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(FOLDER / f"{name}.png", optimize=True)


def last_step() -> Result:
    """Of the tutorial on firms."""
    code = re.findall(r"^```python\n(.*?)^```$", (FOLDER.parent / "firms.md").read_text("utf-8"), re.M | re.S)
    with TemporaryDirectory() as folder:
        script = Path(folder, "firms.py")
        script.write_text("\n".join(code), "utf-8")
        result: Result = runpy.run_path(str(script))["path"]
    return result


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(file.stem for file in FOLDER.glob("*.png")):
        save(name, last_step() if name == "firms" else solve(name))
        print(name)
