"""A Markov field rescaled to have variance one at every node.

Its covariance is W C W, where the diagonal matrix W holds the inverse roots of C's diagonal.
"""

from statfem_dolfinx.covariances.spde.distribution import SpdeField
from statfem_dolfinx.linalg.blocks import BlockSystem, Combination, times
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Markov, Variable
from statfem_dolfinx.random.variances import source_variance


class Normalised(Markov):
    """A field divided by its own standard deviation. Construction is collective."""

    def __init__(self, field: SpdeField):
        self._field = field
        self.layout, self.error = field.layout, field.error
        self.solves, self.width, self.is_direct = field.solves, field.width, field.is_direct
        self.block_cost = field.block_cost
        variable = Variable(self.layout)
        variance = source_variance(field, variable, LinearMap.of(variable))
        assert variance is not None
        self._weights = variance.known[:, None] ** -0.5

    def local_variance(self, matrix: Sparse) -> tuple[Array, Array] | None:
        """Return what `HasLocalVariance` describes."""
        return self._field.local_variance(matrix.scaled(right=self._weights[:, 0]))

    def covariance(self, adjoints: Array) -> Array:
        return self._weights * self._field.covariance(self._weights * adjoints)

    def gram(self, adjoints: Array) -> Array:
        return self._field.gram(self._weights * adjoints)

    def draw(self, stream: RandomStream) -> Array:
        return self._weights * self._field.draw(stream)

    def express(self, system: BlockSystem) -> Combination:
        weights = Sparse.diagonal_of(self._weights[:, 0], self.layout)
        return times(1.0, weights, self._field.express(system))

    @property
    def logdet(self) -> float:
        return self._field.logdet
