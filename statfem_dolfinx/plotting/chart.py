"""What every kind of picture has in common: panels that all ranks compute and rank 0 draws."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

if TYPE_CHECKING:
    from matplotlib.axes import Axes

type Panel = Callable[["Axes"], None]
"""Draws on a set of axes what has been computed already. It does not communicate."""

Z_95 = 1.96
"""The half-width of a Gaussian's 95% band, in standard deviations."""

BAND = (0.025, 0.975)
"""The probabilities of the quantiles at the edges of a 95% band."""

OUTLIER: dict[str, Any] = {
    "marker": "o", "linestyle": "none", "color": "red", "fillstyle": "none", "markersize": 11,
}  # fmt: skip
"""How a reading that the others contradict is circled."""


class Page(NamedTuple):
    """Panels, and how to arrange them on a new figure: in so many columns, each of these inches."""

    panels: list[Panel]
    columns: int
    panel_size: tuple[float, float]


class Chart(Protocol):
    """A picture that is yet to be computed.

    Attributes:
        main_panels: How many panels it has at least.
        all_panels: How many it has with their companions, such as a standard deviation's map.
    """

    main_panels: int
    all_panels: int

    def compute(self, with_companions: bool) -> Page:
        """Return the panels, each companion after its main panel. Collective."""
        ...
