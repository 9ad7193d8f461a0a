"""Animations: a page for each time, joined into one file by Pillow, which Matplotlib brings."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.errors import failing_together
from statfem_dolfinx.plotting.chart import Page
from statfem_dolfinx.runtime import progress_bar
from statfem_dolfinx.storage.access import file_errors
from statfem_dolfinx.storage.staging import staged

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.transforms import Bbox
    from PIL.Image import Image as Picture

_FORMATS = {".gif": "GIF", ".apng": "PNG"}
_DPI, _MILLISECONDS_A_FRAME = 80, 125


def is_animation(path: object) -> bool:
    """Return whether a file's name asks for an animation."""
    return isinstance(path, str | os.PathLike) and Path(path).suffix.lower() in _FORMATS


def animate(
    comm: MPI.Comm, pages: Iterator[Page], count: int, path: str | os.PathLike, overwrite: bool
) -> "Figure | None":
    """Save so many pages as an endless loop, and return the last one on rank 0. Collective."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    from statfem_dolfinx.plotting.figure import draw

    frames, figure = [], None
    places: list[Bbox] = []
    with staged(comm, path, overwrite) as scratch, progress_bar(comm, "frames", count, True) as bar:
        for page in pages:
            with failing_together(comm):
                if comm.rank == 0:
                    figure = draw(page, None)
                    figure.set_dpi(_DPI)
                    if places:  # laying each frame out anew is slow, and makes the panels jump
                        figure.set_layout_engine("none")
                        for axes, place in zip(figure.axes, places, strict=True):
                            axes.set_position(place)
                    (canvas := FigureCanvasAgg(figure)).draw()
                    places = [axes.get_position(original=True) for axes in figure.axes]
                    size, pixels = canvas.get_width_height(), canvas.buffer_rgba()
                    frames.append(Image.frombytes("RGBA", size, bytes(pixels)).convert("RGB"))
            bar.update()
        with failing_together(comm), file_errors("write", path):
            if comm.rank == 0:
                _save(frames, scratch)
    return figure


def _save(frames: list["Picture"], path: Path) -> None:
    from PIL import Image

    if (kind := _FORMATS[path.suffix.lower()]) == "GIF":
        # A GIF has 256 colours. Choosing them by area, frame by frame, would spoil the colour bars.
        found = {colour for x in frames for _, colour in x.getcolors(x.width * x.height) or ()}
        tinted = sorted(x for x in found if np.min(x) < 240)  # the page must stay pure white
        palette = Image.fromarray(np.array([tinted], np.uint8)).quantize(255)
        palette.putpalette([255, 255, 255, *(palette.getpalette() or [])[: 3 * 255]])
        frames = [x.quantize(palette=palette, dither=Image.Dither.NONE) for x in frames]
    first, *others = frames
    first.save(
        path, kind, save_all=True, append_images=others, duration=_MILLISECONDS_A_FRAME, loop=0
    )
