"""Colour maps and colour bars."""

from typing import TYPE_CHECKING, NamedTuple

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.linalg.layout import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A field is signed if its weaker sign reaches this share of the stronger. A smaller undershoot is
# not worth half of the colours.
_SIGNED = 0.05


class Colours(NamedTuple):
    """A Matplotlib colour map, and the values at its two ends."""

    name: str
    low: float
    high: float


PROBABILITY = Colours("inferno", 0.0, 1.0)
"""The scale of an exceedance map. Its own range would make a tiny risk look like a large one."""


def colours_for(comm: MPI.Comm, values: Array, is_std: bool) -> Colours:
    """Choose the colours for the finite values of all ranks. Collective."""
    values = values[np.isfinite(values)]
    low = comm.allreduce(float(values.min(initial=np.inf)), op=MPI.MIN)
    high = comm.allreduce(float(values.max(initial=-np.inf)), op=MPI.MAX)
    if low > high:
        low = high = 0.0
    largest = max(-low, high)
    if min(-low, high) > _SIGNED * largest:
        # The middle of this map is grey, so a part still stands out from the white page at zero.
        return Colours("coolwarm", -largest, largest)
    if high - low <= 1e-9 * largest:  # constant, but for round-off
        margin = (largest or 1.0) / 10
        low, high = max(low - margin, 0.0) if is_std else low - margin, high + margin
    return Colours("magma" if is_std else "viridis", low, high)


def add_colour_bar(axes: "Axes", colours: Colours) -> None:
    """Put a colour bar to the right of the axes.

    Matplotlib would write a common exponent or offset above the bar, where it runs into a long
    title or into the part. Here it is the bar's label, beyond the numbers.
    """
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.ticker import MaxNLocator, ScalarFormatter

    name, low, high = colours
    ticks = np.array(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3).tick_values(low, high))
    ticks = ticks[np.abs(ticks - (low + high) / 2) <= (high - low) * (0.5 + 1e-9)]
    # An offset is harder to read than a few more digits.
    needs_offset = high - low < 1e-4 * max(-low, high)
    numbers = ScalarFormatter(useOffset=needs_offset, useMathText=True)
    numbers.set_powerlimits((-3, 4))
    bar = axes.figure.colorbar(
        ScalarMappable(Normalize(low, high), name),
        cax=axes.inset_axes((1.03, 0.05, 0.03, 0.9)),
        ticks=ticks,
        format=numbers,
    )
    numbers.set_locs(list(ticks))
    bar.ax.yaxis.get_offset_text().set_visible(False)
    bar.set_label(numbers.get_offset())
