"""White noise, as a function and as the load vector that it gives.

The load vector g holds the integrals of the noise against the basis functions. Its covariance is
σ² M, where M is the mass matrix (Koh and Cirak, Stochastic PDE representation of random fields for
large-scale Gaussian process regression and statistical finite element analysis, equations 17 to
20). The function is the L² projection M⁻¹ g, whose covariance is σ² M⁻¹. A σ that varies
multiplies either one node by node. If it jumps between cells, it multiplies each cell's share of g
before those are added up.
"""

from functools import cached_property
from typing import Any

import numpy as np

from statfem_dolfinx.covariances.arguments import ComponentArgument, checked_sigma, copied, shown
from statfem_dolfinx.covariances.base import Covariance
from statfem_dolfinx.covariances.varying import NodalSigma
from statfem_dolfinx.linalg.blocks import BlockSystem, Combination
from statfem_dolfinx.linalg.factors.factor import Factor
from statfem_dolfinx.linalg.layout import Array, largest
from statfem_dolfinx.linalg.solver import Settings
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import Keys, RandomStream
from statfem_dolfinx.parameters import Parameter, Values
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Markov, Source
from statfem_dolfinx.spaces.assembly import mass_form, mass_matrix
from statfem_dolfinx.spaces.blocked import BlockedSpace
from statfem_dolfinx.spaces.cellwise import Cellwise
from statfem_dolfinx.spaces.piola.nodes import evaluation, node_space
from statfem_dolfinx.spaces.space import Space

# A jump of σ below this share of its largest value is round-off.
_NO_JUMP = 1e-8


class WhiteNoise(Covariance):
    """The covariance σ² δ(x − y), projected on the space.

    As a load it gives the vector with covariance σ² M, where M is the consistent mass matrix. Its
    integral over a volume v has variance σ² v on any mesh, so nodal values grow with refinement.

    Args:
        sigma: A number, `Free()`, a UFL expression, or a list with one of them for each component.
    """

    __slots__ = ("sigma",)

    def __init__(self, sigma: Any):
        checked_sigma(sigma)
        self.sigma = copied(sigma)

    def __repr__(self) -> str:
        return f"WhiteNoise({shown(self.sigma)})"

    def discretise(self, space: Space, name: str) -> LinearMap:
        return self._map(space, name, as_load=False)

    def load(self, space: Space, name: str) -> LinearMap:
        """Like `discretise`, but return the integrals against the basis functions. Collective."""
        return self._map(space, name, as_load=True)

    def _map(self, space: Space, name: str, *, as_load: bool) -> LinearMap:
        total, shared = LinearMap(space.layout), dict[Space, _ScalarNoise]()
        mapped: _MappedNoise | None = None
        for component, sigma in enumerate(checked_sigma(self.sigma).spread(space, name)):
            scalar = space.scalars[component // space.parts]
            if scalar.is_mirror:
                continue
            if scalar.is_mapped:
                mapped = mapped or _MappedNoise(space.main, as_load)
                part = mapped.times(sigma, component)
                total += part.then(space.padding) if isinstance(space, BlockedSpace) else part
                continue
            carrier = space.carrier(component, continuous=False)
            if carrier not in shared:
                shared[carrier] = _ScalarNoise(carrier, as_load)
            part, embedding = shared[carrier].times(sigma), space.embedding(component, carrier)
            total += part if embedding is None else part.then(embedding)
        return total


class _ScalarNoise:
    """White noise on a scalar space, whose matrices all components on that space share."""

    def __init__(self, space: Space, as_load: bool):
        self._space, self._as_load, self._load = space, as_load, WhiteLoad(space)
        settings = Settings("definite", "statfem_mass_", dimension=space.cells.tdim)
        self._mass = Factor(self._load.matrix, settings)
        self._plain = self._load if as_load else _Projected(self._load, self._mass)

    def times(self, sigma: ComponentArgument) -> LinearMap:
        """Return a new noise with this σ. Collective."""
        nodal = NodalSigma(sigma, self._space) if sigma.varies else None
        if nodal is not None and nodal.jump > _NO_JUMP:
            return self._cell_by_cell(sigma)
        part = self._load.volume ** (0.5 if self._as_load else -0.5) * LinearMap.of(
            _FixedSource(self._plain, sigma.scale)
        )
        return part if nodal is None else part.then(Sparse.diagonal_of(nodal.values, part.layout))

    def _cell_by_cell(self, sigma: ComponentArgument) -> LinearMap:
        """Return the noise for a σ that jumps, from the loads on a discontinuous space."""
        space = self._space
        broken = space.sibling(("DG", space.scalars[0].element.embedded_superdegree))
        shares, values = WhiteLoad(broken), NodalSigma(sigma, broken).values
        size, embedding = largest(space.comm, values), broken.embedding(0, space)
        assert embedding is not None
        add_up = embedding.scaled(left=values / size).T
        size *= shares.volume**0.5
        if self._as_load:
            return size * LinearMap.of(_FixedSource(shares, None), add_up)
        projected = _ProjectedShares(shares, add_up, self._mass)
        return size / self._load.volume * LinearMap.of(_FixedSource(projected, None))


class _MappedNoise:
    """White noise for an element under a Piola map, whose mass matrix couples the components.

    Each component's load is added up from that on the discontinuous space of its nodal values.
    """

    def __init__(self, space: Space, as_load: bool):
        self._space, self._as_load, mass = space, as_load, mass_matrix(space)
        # The unknowns of a mixed element are in different units.
        self._units = mass.diagonal() ** -0.5
        settings = Settings("definite", "statfem_mass_", dimension=space.cells.tdim)
        self._mass = Factor(mass.scaled(left=self._units, right=self._units), settings)

    def times(self, sigma: ComponentArgument, component: int) -> LinearMap:
        """Return a new noise with this σ in one component. Collective."""
        space, nodes = self._space, node_space(self._space)
        broken = nodes.carrier(component, continuous=False)
        shares, embedding = WhiteLoad(broken), nodes.embedding(component, broken)
        assert embedding is not None
        values = NodalSigma(sigma, broken).values if sigma.varies else np.ones(broken.layout.owned)
        size = largest(space.comm, values) or 1.0
        add_up = evaluation(space).T @ embedding.scaled(right=shares.volume**0.5 * values / size)
        if self._as_load:
            return size * LinearMap.of(_FixedSource(shares, sigma.scale), add_up)
        projected = _ProjectedShares(shares, add_up.scaled(left=self._units), self._mass)
        units = Sparse.diagonal_of(self._units, space.layout)
        return size * LinearMap.of(_FixedSource(projected, sigma.scale), units)


class _FixedSource(Source):
    """A source whose distribution has no hyperparameter."""

    def __init__(self, distribution: Markov, scale: Parameter | None):
        super().__init__(distribution.layout, scale)
        self._distribution = distribution

    def distribution(self, values: Values) -> Markov:
        return self._distribution


class WhiteLoad(Markov):
    """The load vector of white noise on a scalar space, scaled to entries of order one.

    Attributes:
        matrix: Its covariance, which is the mass matrix divided by `volume`.
        volume: The mean of the mass matrix's diagonal.
    """

    width, is_direct, logdet = 2, True, 0.0

    def __init__(self, space: Space):
        self.space, self.layout, mass = space, space.layout, mass_matrix(space)
        self.volume = space.comm.allreduce(float(mass.diagonal().sum())) / space.layout.size
        self.matrix = Sparse.sum([(1 / self.volume, mass)])

    def covariance(self, adjoints: Array) -> Array:
        return self.matrix @ adjoints

    @cached_property
    def _root(self) -> tuple[Sparse, Keys]:
        cellwise = Cellwise(self.space, lambda V: [mass_form(V)])
        return cellwise.root(cellwise.matrices[0] / self.volume), cellwise.keys

    def draw(self, stream: RandomStream) -> Array:
        root, keys = self._root
        return root @ stream.normal(keys)

    def express(self, system: BlockSystem) -> Combination:
        load, multiplier = system.unknown(self.layout), system.unknown(self.layout)
        system.add(multiplier, [(1.0, None, load), (-1.0, self.matrix, multiplier)])
        return [(1.0, None, load)]


class _Projected(Markov):
    """The function M⁻¹ g for a white load g. Its precision is M, the covariance of g."""

    width, is_direct, solves = 1, True, 1

    def __init__(self, load: WhiteLoad, mass: Factor):
        self._load, self._mass, self.layout = load, mass, load.layout

    def covariance(self, adjoints: Array) -> Array:
        return self._mass.solve(adjoints)

    def draw(self, stream: RandomStream) -> Array:
        return self._mass.solve(self._load.draw(stream))

    def express(self, system: BlockSystem) -> Combination:
        field = system.unknown(self.layout)
        system.add(field, [(1.0, self._mass.matrix, field)])
        return [(1.0, None, field)]

    @property
    def logdet(self) -> float:
        return self._mass.logdet


class _ProjectedShares(Markov):
    """The function M⁻¹ B g, where B weights the cells' shares g of a white load and adds them.

    It has no precision where σ is zero, so the sparse system holds the covariance of B g.
    """

    width, is_direct, solves = 2, True, 2

    def __init__(self, shares: WhiteLoad, add_up: Sparse, mass: Factor):
        self._shares, self._add_up, self._mass, self.layout = shares, add_up, mass, mass.layout
        self._load_covariance = add_up @ shares.matrix @ add_up.T

    def covariance(self, adjoints: Array) -> Array:
        return self._mass.solve(self._load_covariance @ self._mass.solve(adjoints))

    def draw(self, stream: RandomStream) -> Array:
        return self._mass.solve(self._add_up @ self._shares.draw(stream))

    def express(self, system: BlockSystem) -> Combination:
        field, multiplier = system.unknown(self.layout), system.unknown(self.layout)
        system.add(multiplier, [(1.0, self._mass.matrix, field)])
        system.add(multiplier, [(-1.0, self._load_covariance, multiplier)])
        return [(1.0, None, field)]

    @property
    def logdet(self) -> float:
        return 2 * self._mass.logdet
