"""The standard normal numbers behind a law whose sources are all `Finite`."""

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.random.laws import Law, Product, Single
from statfem_dolfinx.random.sources import Blocks, Finite


class Germ:
    """The germs of all sources, one after the other.

    Args:
        law: The law, whose sources must all be `Finite`.
        method: What to call the user's method in an error.

    Attributes:
        parts: Each source's law and distribution.
        size: The number of standard normal numbers.
    """

    def __init__(self, law: Law, method: str):
        self.parts: list[tuple[Single, Finite]] = []
        require_numbers(law, method)
        for part in Product([law]).parts:
            if not (isinstance(part, Single) and isinstance(part.distribution, Finite)):
                raise InputError(
                    f"{method} needs fields of few variables. Replace each covariance with "
                    "karhunen_loeve(V, covariance), or with one from a reduced_basis."
                )
            self.parts.append((part, part.distribution))
        self._ends = np.cumsum([0, *(x.germ_size for _, x in self.parts)])
        self.size = int(self._ends[-1])

    def sources(self, germs: Array) -> Blocks:
        """Return the sources for columns of germs, which are the same on every rank. Collective."""
        rows = np.split(germs, self._ends[1:-1])
        return {
            part.source: part.scale * distribution.from_germ(own)
            for (part, distribution), own in zip(self.parts, rows, strict=True)
        }


def require_numbers(law: Law, method: str) -> None:
    """Refuse a law with no sources, or with numbers that are left to `fit`."""
    if not law.variables:
        raise InputError(f"{method} needs something uncertain. Name it in uncertain={{...}}.")
    if law.has_free:
        raise InputError(
            f"{method} cannot learn a Free(). Give a number, or give a scipy.stats distribution to "
            "the covariance(...) of a reduced_basis."
        )
