"""A Markov field rescaled to have variance one at every node.

Its covariance is W C W, where the diagonal matrix W holds the inverse roots of C's diagonal.
"""

from statfem_dolfinx.linalg.blocks import BlockSystem, Combination, times
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.markov import MarkovSystem
from statfem_dolfinx.random.sources import Markov, Variable


class Normalised(Markov):
    """A field divided by its own standard deviation. Construction is collective."""

    def __init__(self, field: Markov):
        self._field = field
        self.layout, self.error = field.layout, field.error
        self.solves, self.width, self.is_direct = field.solves, field.width, field.is_direct
        system, variable = MarkovSystem(self.layout.comm), Variable(self.layout)
        system.add_source(variable, field, 1.0)
        self._weights = system.variance(LinearMap.of(variable))[:, None] ** -0.5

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
