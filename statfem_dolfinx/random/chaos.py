"""Polynomial chaos: a source whose entries are the Hermite polynomials ψ(ξ) of a germ.

They are uncorrelated and of unit variance, so conditioning treats them as it does standard normal
numbers. That is the Gauss-Markov-Kálmán filter of Narouie, Wessels, Cirak and Römer, Mechanical
state estimation with a polynomial-chaos-based statistical finite element method, whose gain is
their equation 19. Samples stay polynomials of the germ.
"""

from collections.abc import Mapping

from mpi4py import MPI

from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.quadrature.hermite import Hermite
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Blocks, Source, StandardNormal


class Chaos(Source):
    """The polynomials of a basis, less the constant. Construction is collective.

    Attributes:
        inputs: How many of the germ's variables belong to each uncertain coefficient, by name.
    """

    def __init__(self, comm: MPI.Comm, basis: Hermite, inputs: Mapping[str, int], error: float):
        super().__init__(Layout.even(comm, basis.size - 1), error=error)
        self.basis, self.inputs = basis, dict(inputs)

    def distribution(self, values: Values) -> StandardNormal:
        return _Polynomials(self.layout, self.basis, self._error)

    def coefficients(self, law: Law, output: LinearMap) -> Array:
        """Return the chaos coefficients of each owned row of a map, under any law. Collective."""
        units: Blocks = {self: self.layout.unit_columns(slice(None))}
        return output.forward(law.covariance(units), self.layout.size)


class _Polynomials(StandardNormal):
    def __init__(self, layout: Layout, basis: Hermite, error: float):
        super().__init__(layout, error)
        self._basis, self.is_gaussian = basis, basis.order == 1

    @property
    def germ_size(self) -> int:
        return self._basis.dimension

    def from_germ(self, germ: Array) -> Array:
        return self._basis(germ)[1:][self.layout.mine]


def chaos_of(law: Law) -> Chaos | None:
    """Return the law's chaos, if it has one and all its other sources are Gaussian."""
    found = [part.source for part in law.unconditioned if isinstance(part.source, Chaos)]
    others = (part for part in law.unconditioned if part.source not in found)
    return found[0] if len(found) == 1 and all(part.is_gaussian for part in others) else None
