"""Redraw the manual's pictures in docs/images, by running the demos and the examples.

With names, such as `cavity bar`, it draws only those.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]
WIDEST = 1100
# For a demo that draws several pictures, the one that the manual shows.
SHOWN = {
    "cavity": "pressure",
    "dalem": "dalem",
    "damaged_plate": "damage",
    "flow_cell": "pressure",
    "hemisphere": "posterior",
    "horkheim": "wells",
    "permafrost": "profile",
    "solid_part": "von_mises",
    "steel_plate": "strain",
    "surface_fields": "samples",
    "tapered_bar": "bands",
    "vibrating_beam": "load",
}


def draw(script: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, script], cwd=folder, check=True)
        picture = min(Path(folder).rglob(f"{SHOWN.get(script.stem, '*')}.png"))
        image = Image.open(picture).convert("RGB")
    image.thumbnail((WIDEST, 2 * WIDEST), Image.Resampling.LANCZOS)
    # A palette makes the file a third of the size.
    small = image.quantize(dither=Image.Dither.NONE)
    small.save(ROOT / "docs/images" / f"{script.stem}.png", optimize=True)


if __name__ == "__main__":
    demos = [x for x in ROOT.glob("demos/*.py") if "__main__" in x.read_text()]
    for script in sorted([*demos, *ROOT.glob("examples/*.py")]):
        if script.stem in sys.argv[1:] or len(sys.argv) == 1:
            print(f"\n{script.stem}", flush=True)
            draw(script)
