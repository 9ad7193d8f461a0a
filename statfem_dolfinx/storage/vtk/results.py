"""What a user may hand over to be written or drawn, behind one interface."""

from functools import cached_property
from typing import Protocol

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from statfem_dolfinx.storage.vtk.nodal import Nodal, parts_of


class Uncertain(Protocol):
    """A function with error bars: a `Field`, or a `SavedField` from `load`."""

    @property
    def function_space(self) -> fem.FunctionSpace: ...

    @property
    def mean(self) -> fem.Function: ...

    def std(self) -> fem.Function: ...


type Displayable = Uncertain | fem.Function


def is_displayable(thing: object) -> bool:
    """Return whether a thing is a `Function` or is `Uncertain`, without computing its mean."""
    has_space = isinstance(getattr(thing, "function_space", None), fem.FunctionSpace)
    return has_space and (isinstance(thing, fem.Function) or hasattr(thing, "std"))


class Displayed:
    """A result as it is written or drawn: its mean and std, part by part. All is collective.

    Attributes:
        source: The result.
        mesh: Its mesh.
        is_uncertain: Whether it has a standard deviation.
        is_complex: Whether its values have an imaginary part.
        means: The parts of its mean, or of the `Function` itself, as `parts_of` gives them.
    """

    def __init__(self, source: Displayable):
        self.source, self.mesh = source, source.function_space.mesh
        self.is_uncertain = not isinstance(source, fem.Function)
        if discrete := getattr(source, "discrete", None):
            # The user may have edited the Function that `Field.mean` returned.
            self.means = parts_of(discrete.value.function(discrete.mean, "mean"))
            self.is_complex = discrete.space.parts == 2
        else:
            self.means = parts_of(source.mean if self.is_uncertain else source)
            parts = [*self.means.values(), *(self.stds.values() if self.is_uncertain else ())]
            is_complex = any(np.iscomplex(part.coefficients).any() for part in parts)
            self.is_complex = self.mesh.comm.allreduce(is_complex, op=MPI.LOR)

    @cached_property
    def stds(self) -> dict[tuple[int, ...], Nodal]:
        """The parts of the standard deviation. That of an imaginary part is the imaginary part."""
        return parts_of(self.source.std())
