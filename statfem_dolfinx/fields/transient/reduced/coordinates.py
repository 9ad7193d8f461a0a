"""A few coordinates for each random source of a time loop. Everything is collective.

A source z with the covariance C has the coordinates a = Uᵀ z, for orthonormal vectors U. They are
all of z if it is short, its leading modes if it drives the state, and all that the sensors see of
it otherwise. Then z = R a + a remainder that is independent of a, where R = C U (Uᵀ C U)⁻¹.

Only the small matrix Uᵀ C U depends on the hyperparameters, so a fit takes no further time step.
The vectors are in an order that does not depend on the partition, and so are samples and files.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from statfem_dolfinx.linalg.layout import Array, inner
from statfem_dolfinx.linalg.spectral.eigen import orthonormal
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.parameters import Parameter, Values
from statfem_dolfinx.random.laws import Single, Unscaled
from statfem_dolfinx.random.sources import Source, Variable
from statfem_dolfinx.random.state_space.kalman import Fluctuation
from statfem_dolfinx.random.state_space.regression import Regression, root_of

_POWER_STEPS, _OVERSAMPLING = 2, 1.25
_KEPT_SHAPES = 32
# A direction with less than this share of the largest variance holds only round-off.
_ROUND_OFF = 1e-14


class Basis:
    """The vectors U of a source, or of a trend's coefficients, which have a flat prior.

    Attributes:
        variable: The source or the coefficients.
        vectors: U, shape (owned rows, size).
        is_complete: Whether they span all of the variable.
    """

    def __init__(self, variable: Variable, vectors: Array):
        self.variable, self.vectors, self.size = variable, vectors, vectors.shape[1]
        self.is_complete = self.size == variable.layout.size
        self._grams: dict[tuple[float, ...], tuple[Array, Array]] = {}

    @classmethod
    def complete(cls, variable: Variable, values: Values) -> "Basis":
        """Return unit vectors. A sample of the source puts them in order."""
        layout = variable.layout
        units = layout.unit_columns(slice(None))
        if isinstance(variable, Source) and layout.size > 1:
            units = units[:, layout.gather(_samples(variable, values, 1))[:, 0].argsort()]
        return cls(variable, units)

    @classmethod
    def modes(cls, source: Source, values: Values, count: int) -> "Basis":
        """Return about the leading eigenvectors of the covariance, by subspace iteration."""
        comm, distribution = source.layout.comm, source.distribution(values)
        samples = _samples(source, values, int(_OVERSAMPLING * count))
        vectors = orthonormal(comm, samples)
        for _ in range(_POWER_STEPS):
            vectors = orthonormal(comm, distribution.covariance(vectors))
        rotation = comm.bcast(np.linalg.eigh(distribution.gram(vectors))[1])
        return cls._aligned(source, vectors @ rotation[:, -count:], samples)

    @classmethod
    def spanning(cls, source: Source, adjoints: Array) -> "Basis":
        """Return a basis of the span of some adjoint vectors, shape (owned rows, k)."""
        comm, count = source.layout.comm, adjoints.shape[1]
        sizes = np.sqrt(comm.allreduce((adjoints**2).sum(axis=0)))
        adjoints = adjoints / np.where(sizes > 0, sizes, 1.0)
        mixed = adjoints @ RandomStream(0, range(count)).normal(np.arange(count))
        return cls._aligned(source, orthonormal(comm, adjoints), mixed)

    @classmethod
    def _aligned(cls, source: Source, vectors: Array, guides: Array) -> "Basis":
        """Turn vectors within their span to follow some that are the same on any partition."""
        comm = source.layout.comm
        rotation, upper = comm.bcast(np.linalg.qr(inner(comm, vectors, guides)))
        return cls(source, vectors @ (rotation * np.where(upper.diagonal() < 0, -1.0, 1.0)))

    def covariance(self, values: Values) -> Array:
        """Return the covariance Uᵀ C U of the coordinates."""
        scale, (gram, _) = self._at(values)
        return scale**2 * gram

    def root(self, values: Values) -> Array:
        """Return a square root of `covariance`, or the identity for a flat prior."""
        if not isinstance(self.variable, Source):
            return np.eye(self.size)
        scale, (_, root) = self._at(values)
        return scale * root

    def unit_covariance(self, values: Values) -> Array:
        """Return `covariance` at the scale one. The values need only hold the shape."""
        return self._unit(values)[0]

    def _at(self, values: Values) -> tuple[float, tuple[Array, Array]]:
        assert isinstance(self.variable, Source)
        return Single(self.variable, values).scale, self._unit(values)

    def _unit(self, values: Values) -> tuple[Array, Array]:
        source = self.variable
        assert isinstance(source, Source)
        if (shape := tuple(x.value(values) for x in source.shape)) not in self._grams:
            if len(self._grams) == _KEPT_SHAPES:
                del self._grams[next(iter(self._grams))]
            gram = Unscaled(source, values).gram({source: self.vectors})
            gram = 0.5 * (gram + gram.T)
            self._grams[shape] = source.layout.comm.bcast((gram, root_of(gram)))
        return self._grams[shape]


def _samples(source: Source, values: Values, count: int) -> Array:
    return source.distribution(values).draw(RandomStream(0, range(count), (0, 0)))


class Split:
    """A source at some hyperparameters, as R a plus a remainder.

    Args:
        source: The source, which may be another experiment's twin of the basis's.
        basis: Its basis.
        values: The values of the free numbers.

    Attributes:
        law: The source's law before any readings.
    """

    def __init__(self, source: Source, basis: Basis, values: Values):
        self.law, self.basis, self._values = Single(source, values), basis, values

    @cached_property
    def _whitening(self) -> Array:
        squares, axes = np.linalg.eigh(self.basis.unit_covariance(self._values))
        alive = squares > _ROUND_OFF * squares.max(initial=0.0)
        return self.law.source.layout.comm.bcast(axes[:, alive] / np.sqrt(squares[alive]))

    @cached_property
    def _unit_explained(self) -> Array:
        return self.law.distribution.covariance(self.basis.vectors) @ self._whitening

    @property
    def explained(self) -> Array:
        """A root of the covariance of R a before any readings, shape (owned rows, k)."""
        return self.law.scale * self._unit_explained

    @cached_property
    def regression(self) -> Array:
        """R, shape (owned rows, coordinates)."""
        if self.basis.is_complete:
            return self.basis.vectors
        return self._unit_explained @ self._whitening.T

    def remainders(self, stream: RandomStream) -> Array:
        """Return samples of the remainder, shape (owned rows, samples)."""
        (block,), comm = self.law.draw(stream).values(), self.law.source.layout.comm
        return block - self.regression @ inner(comm, self.basis.vectors, block)


def identity_of(variable: Variable) -> Hashable:
    """Return what is equal for the variables of several experiments that stand for one input."""
    return variable if variable.origin is None else variable.origin.key


class Unknowns:
    """The coordinates θ of all experiments that are fixed in time, as the columns after the first.

    Attributes:
        bases: The basis of each, by its identity.
        columns: Its place among the columns [1, θ].
        width: The number of those columns.
    """

    def __init__(self, bases: Mapping[Hashable, Basis]):
        self.bases, self.columns = bases, dict(zip(bases, _places(bases, 1), strict=True))
        self.width = 1 + sum(x.size for x in bases.values())
        flags = [not isinstance(x.variable, Source) for x in bases.values()]
        self.is_flat = np.repeat(np.array(flags, bool), [x.size for x in bases.values()])

    def prior(self, values: Values, further: int = 0) -> Regression:
        """Return their distribution before any readings, with room for further columns."""
        root = _diagonal([x.root(values) for x in self.bases.values()])
        return Regression.prior(root, self.is_flat, self.width + further)


class Coordinates:
    """The coordinates of one experiment.

    Args:
        variables: Its variables, each with its correlation time or `None`.
        bases: The basis of each, by its identity.
        unknowns: The fixed coordinates of all experiments.

    Attributes:
        bases: The basis of each of its variables.
        columns: The columns of those that are fixed in time.
        rows: The rows of the small state that hold the others.
        size: The number of those rows.
    """

    def __init__(
        self,
        variables: Mapping[Variable, Parameter | None],
        bases: Mapping[Hashable, Basis],
        unknowns: Unknowns,
    ):
        self.unknowns, self.bases = unknowns, {x: bases[identity_of(x)] for x in variables}
        self.times = {x: time for x, time in variables.items() if time is not None}
        fixed = (x for x in variables if x not in self.times)
        self.columns = {x: unknowns.columns[identity_of(x)] for x in fixed}
        own = {x: self.bases[x] for x in self.times}
        self.rows = dict(zip(own, _places(own, 0), strict=True))
        self.size = sum(x.size for x in own.values())

    def fluctuation(self, values: Values) -> Fluctuation:
        """Return the covariance and the rates of the coordinates that fluctuate."""
        covariance = _diagonal([self.bases[x].covariance(values) for x in self.times])
        return Fluctuation(covariance, self.rates(values))

    def rates(self, values: Values) -> Array:
        """Return one over the correlation time of each of them."""
        rates = [1 / time.value(values) for time in self.times.values()]
        return np.repeat(rates, [self.bases[x].size for x in self.times])


def _places[K](bases: Mapping[K, Basis], first: int) -> list[slice]:
    ends = np.cumsum([first, *(x.size for x in bases.values())]).tolist()
    return [slice(*ends[i : i + 2]) for i in range(len(bases))]


def _diagonal(blocks: Sequence[Array]) -> Array:
    return block_diag(*blocks) if blocks else np.empty((0, 0))
