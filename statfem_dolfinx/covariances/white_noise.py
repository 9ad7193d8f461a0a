"""White noise, as a function and as the load vector that it gives."""

from functools import cached_property
from typing import Any

from statfem_dolfinx.covariances.base import Covariance, PerComponent
from statfem_dolfinx.linalg.blocks import BlockSystem, Combination
from statfem_dolfinx.linalg.factor import Factor
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.solver import Settings
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import Keys, RandomStream
from statfem_dolfinx.parameters import Parameter, Values
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Markov, Source
from statfem_dolfinx.spaces.assembly import mass_form, mass_matrix
from statfem_dolfinx.spaces.cellwise import Cellwise
from statfem_dolfinx.spaces.space import Space


class WhiteNoise(Covariance):
    """The covariance σ² δ(x − y), projected on the space.

    As a load it gives the vector with covariance σ² M, where M is the consistent mass matrix. Its
    integral over a volume v has variance σ² v on any mesh, so nodal values grow with refinement.

    Args:
        sigma: A number, `Free()`, a UFL expression, or one of them for each component.
    """

    def __init__(self, sigma: Any):
        self.sigma, self._sigma = sigma, PerComponent(sigma, "sigma", zero=True, varying=True)

    def __repr__(self) -> str:
        return f"WhiteNoise({self._sigma})"

    def discretise(self, space: Space, name: str) -> LinearMap:
        return self._map(space, name, as_load=False)

    def load(self, space: Space, name: str) -> LinearMap:
        """Its integrals against the basis functions. Collective."""
        return self._map(space, name, as_load=True)

    def _map(self, space: Space, name: str, *, as_load: bool) -> LinearMap:
        total, shared = LinearMap(space.layout), {}
        for component, sigma in enumerate(self._sigma.spread(space, name)):
            carrier = space.carrier(component, continuous=False)
            if carrier not in shared:
                load = WhiteLoad(carrier)
                shared[carrier] = (load, load if as_load else _Projected(load))
            load, distribution = shared[carrier]
            part = load.volume ** (0.5 if as_load else -0.5) * LinearMap.of(
                _Given(distribution, sigma.scale)
            )
            total += sigma.placed(part, carrier, space, component)
        return total


class _Given(Source):
    def __init__(self, distribution: Markov, scale: Parameter | None):
        super().__init__(distribution.layout, scale)
        self._distribution = distribution

    def distribution(self, values: Values) -> Markov:
        return self._distribution


class WhiteLoad(Markov):
    """A vector whose covariance is sparse: the mass matrix, divided by its mean diagonal entry.

    Attributes:
        matrix: That covariance.
        volume: That entry.
    """

    width, is_direct, logdet = 2, True, 0.0

    def __init__(self, space: Space):
        self.space, self.layout, mass = space, space.layout, mass_matrix(space)
        self.volume = space.comm.allreduce(float(mass.diagonal().sum())) / space.layout.size
        self.matrix = Sparse.sum([(1 / self.volume, mass)])

    def covariance(self, loads: Array) -> Array:
        return self.matrix @ loads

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
    """The function with that load, whose precision is the same matrix."""

    width, is_direct, solves = 1, True, 1

    def __init__(self, load: WhiteLoad):
        self._load, self.layout = load, load.layout
        settings = Settings("definite", "statfem_mass_", dimension=load.space.cells.tdim)
        self._factor = Factor(load.matrix, settings)

    def covariance(self, loads: Array) -> Array:
        return self._factor.solve(loads)

    def draw(self, stream: RandomStream) -> Array:
        return self._factor.solve(self._load.draw(stream))

    def express(self, system: BlockSystem) -> Combination:
        field = system.unknown(self.layout)
        system.add(field, [(1.0, self._load.matrix, field)])
        return [(1.0, None, field)]

    @property
    def logdet(self) -> float:
        return self._factor.logdet
