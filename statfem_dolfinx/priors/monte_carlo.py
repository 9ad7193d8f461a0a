"""The mean and covariance of a PDE's solution, estimated from full solves.

For solutions u₁, ..., uₙ at samples of the inputs, the prior is the Gaussian with

    ū = Σ uᵢ / n,    C = Σ (uᵢ − ū)(uᵢ − ū)ᵀ / (n − 1).

C is truncated to a low rank, and then scaled so that its diagonal is kept in full.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.linalg.layout import Array, Layout, largest
from statfem_dolfinx.linalg.streams import RandomStream, SobolNormals
from statfem_dolfinx.linalg.tall import Tall
from statfem_dolfinx.parameters import checked_count
from statfem_dolfinx.pde.calls import takes_forms
from statfem_dolfinx.pde.dirichlet import Condition
from statfem_dolfinx.pde.equation import Equation
from statfem_dolfinx.pde.forms import Toolchain, solution_space
from statfem_dolfinx.pde.inputs import Inputs
from statfem_dolfinx.pde.model import PdeModel
from statfem_dolfinx.pde.null_space import NullFunctions
from statfem_dolfinx.pde.problem import Forms, Load
from statfem_dolfinx.priors.moments import Moments, RowStatistics, Sketch
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.germ import Germ, require_numbers
from statfem_dolfinx.random.laws import Law, Product, Single
from statfem_dolfinx.random.maps import LinearMap, added
from statfem_dolfinx.random.sharing import stand_ins
from statfem_dolfinx.random.sources import Blocks, Source
from statfem_dolfinx.runtime import progress_bar, single_threaded
from statfem_dolfinx.spaces.assembly import EntityMaps
from statfem_dolfinx.spaces.piola.nodes import from_nodes, node_space, to_nodes

# Samples are solved in blocks of a fixed size, so that the result is the same on any number of
# ranks. Many numbers of ranks divide this one evenly.
_BLOCK, _REPLICATES = 48, 16


@dataclass(frozen=True)
class Estimate:
    """The statistics of one of the `quantities` of `monte_carlo`, the same on every rank.

    Attributes:
        mean: The mean of the samples.
        std: Their standard deviation.
        mean_error: The standard error of `mean`.
        std_error: The standard error of `std`.
        values: The quantity in each sample, shape (samples,).
    """

    mean: float
    std: float
    mean_error: float
    std_error: float
    values: Array = field(repr=False)


class MonteCarlo(Field):
    """The Gaussian field with the moments of the samples. It comes from `monte_carlo`.

    Attributes:
        samples: The number of solves.
        quantities: An `Estimate` for each quantity, by name.
    """

    def __init__(
        self,
        value: Affine,
        law: Law,
        coefficients: Sequence[Any],
        samples: int,
        statistics: RowStatistics,
        quantities: dict[str, Estimate],
    ):
        self.samples, self.quantities, self._statistics = samples, quantities, statistics
        comm, std = value.space.comm, statistics.std
        known = std, largest(comm, statistics.std_error) / (largest(comm, std) or 1.0)
        super().__init__(DiscreteField(value, law, dict.fromkeys(coefficients), known_std=known))

    def __repr__(self) -> str:
        space = self.discrete.space
        return (
            f"MonteCarlo({self.samples} samples, shape={space.shape}, "
            f"unknowns={space.layout.size}, quantities={list(self.quantities)})"
        )

    def mean_error(self) -> fem.Function:
        """The standard error of the mean. Collective.

        Returns:
            A Function on the field's space.
        """
        return self.discrete.at_nodes.value.function(self._statistics.mean_error, "mean_error")

    def std_error(self) -> fem.Function:
        """The standard error of the standard deviation. Collective.

        Returns:
            A Function on the field's space.
        """
        return self.discrete.at_nodes.value.function(self._statistics.std_error, "std_error")


@takes_forms
@single_threaded
def monte_carlo(
    a: Forms,
    L: Load,
    *,
    bcs: Sequence[Condition] = (),
    uncertain: Mapping[Any, Any],
    samples: int = 1024,
    quantities: Mapping[str, Callable[[Any], ufl.Form]] | None = None,
    quasi: bool = False,
    seed: int = 0,
    terms: int = 100,
    nullspace: NullFunctions = None,
    J: Forms | None = None,
    entity_maps: EntityMaps = None,
    petsc_options: Mapping[str, Any] | None = None,
    form_compiler_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> MonteCarlo:
    """Solve for samples of the uncertain coefficients, and keep the moments. Collective.

    The result is the same on any number of ranks, and serves as a prior. The arguments not listed
    are as for `pde_prior`.

    Args:
        samples: How many solves.
        quantities: By name, functions from the solution to a UFL integral. They may hold the
            uncertain coefficients.
        quasi: Use scrambled Sobol points. `samples` must then be a power of two, and each field
            a Karhunen-Loève expansion or from a reduced basis.
        seed: The same seed gives the same samples.
        terms: The rank of the covariance that is kept. The variance at each node is kept in full,
            and `covariance_error` is the share of it that the correlations miss.
        progress: Whether rank 0 shows a progress bar.

    Returns:
        A Gaussian field with the samples' moments, their standard errors, and the quantities.

    Example:
        If exp(κ) u = 1 with κ ~ N(0, 0.5²), then u is log-normal, with the mean 1.133.

        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import default_scalar_type as scalar, fem, mesh
        >>> import statfem_dolfinx as sf
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("Lagrange", 1))
        >>> u, v, kappa = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, scalar(0))
        >>> a, L = ufl.exp(kappa) * ufl.inner(u, v) * ufl.dx, ufl.conj(v) * ufl.dx
        >>> result = sf.monte_carlo(
        ...     a, L, uncertain={kappa: sf.Normal(0.5)}, samples=256, quasi=True,
        ...     quantities={"total": lambda u: u * ufl.dx}, progress=False,
        ... )
        >>> round(result.quantities["total"].mean, 1)
        1.1
    """
    samples, seed = checked_count(samples, "samples", 2), checked_count(seed, "seed", 0)
    if quasi and (samples < 2 * _REPLICATES or samples & (samples - 1)):
        raise InputError(f"With quasi=True, samples must be 32, 64, 128 and so on, not {samples}.")
    if not isinstance(quantities := quantities or {}, Mapping):
        raise InputError("quantities must be a dict, such as {'mean': lambda u: u * ufl.dx}.")
    toolchain = Toolchain(entity_maps, petsc_options, form_compiler_options, jit_options)
    space = solution_space(a, L, bcs)
    inputs = Inputs.declared(uncertain, space, used_in=(a, L, bcs))
    law = inputs.law
    require_numbers(law, "monte_carlo")
    draw = _quasi(law, seed) if quasi else partial(_plain, law, seed)
    nodes = node_space(space)
    sketch = Sketch(nodes, checked_count(terms, "terms"))
    equation = Equation(a, L, bcs, space, inputs, toolchain, J, nullspace)
    forms = [equation.functional(name, quantity) for name, quantity in quantities.items()]
    model, replicates = PdeModel(equation), _REPLICATES if quasi else 1
    moments, values = Moments(nodes.layout.owned, replicates), np.empty((len(forms), samples))
    with progress_bar(space.comm, "monte carlo", samples, progress) as bar:
        for start in range(0, samples, _BLOCK):
            indices = range(samples)[start : start + _BLOCK]
            block, values[:, indices] = model.samples(draw(indices), len(indices), forms)
            moments.add(block := to_nodes(space, block))
            sketch.add(block)
            bar.update(len(indices))

    scalars = Moments(len(forms), replicates)
    scalars.add(values)
    rows = zip(quantities, np.transpose(scalars.result()).tolist(), values, strict=True)
    estimates = {name: Estimate(m, s, dm, ds, own) for name, (m, s, dm, ds), own in rows}
    statistics = moments.result()
    root, lost = sketch.result(statistics.std)
    mean, root = from_nodes(space, statistics.mean[:, None])[:, 0], from_nodes(space, root)
    source = Source(Layout.even(space.comm, root.shape[1]), error=max(lost, law.error))
    source.summarises = stand_ins(law.variables)
    deviation = LinearMap.of(source, Tall(root, space.layout, source.layout))
    value, own_law = Affine(space, mean, deviation), Product([Single(source)])
    return MonteCarlo(value, own_law, list(inputs.known), samples, statistics, estimates)


def _plain(law: Law, seed: int, indices: range) -> Blocks:
    """Draw samples, about the mean that a `Field` among the inputs may have."""
    means = {x: np.repeat(mean, len(indices), axis=1) for x, mean in law.mean.items()}
    return added(law.draw(RandomStream(seed, indices, (law.depth,))), means)


def _quasi(law: Law, seed: int) -> Callable[[range], Blocks]:
    """Return a function that draws the next samples, from independent Sobol sequences in turn."""
    germ = Germ(law, "quasi=True")
    sequences = [SobolNormals(germ.size, (seed, index)) for index in range(_REPLICATES)]

    def draw(indices: range) -> Blocks:
        turns = np.stack([x.next(len(indices) // _REPLICATES) for x in sequences], axis=-1)
        return germ.sources(turns.reshape(germ.size, -1))

    return draw
