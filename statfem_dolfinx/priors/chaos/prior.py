"""The polynomial chaos prior of a PDE's solution.

The inputs are linear in a few standard normal variables ξ, the germ. The solution is expanded in
orthonormal Hermite polynomials of them, and each coefficient is a projection by quadrature:

    u(ξ) ≈ Σⱼ uⱼ Ψⱼ(ξ),    uⱼ = E[u Ψⱼ].

This is (4) of Narouie, Wessels, Cirak and Römer, "Mechanical state estimation with a
polynomial-chaos-based statistical finite element method". The mean is u₀, and the covariance is
the sum of uⱼ uⱼᵀ over the other terms.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.covariances.modes.karhunen_loeve import truncated
from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.linalg.layout import Array, summed
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.linalg.tall import Tall
from statfem_dolfinx.parameters import checked_count
from statfem_dolfinx.pde.calls import takes_forms
from statfem_dolfinx.pde.dirichlet import Condition
from statfem_dolfinx.pde.equation import Equation
from statfem_dolfinx.pde.forms import Toolchain, solution_space
from statfem_dolfinx.pde.inputs import Input, Inputs
from statfem_dolfinx.pde.model import PdeModel
from statfem_dolfinx.pde.null_space import NullFunctions
from statfem_dolfinx.pde.problem import Forms, Load
from statfem_dolfinx.priors.chaos.source import ChaosSource
from statfem_dolfinx.quadrature.hermite import Hermite
from statfem_dolfinx.quadrature.smolyak import point_count, projection
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.chaos import Chaos
from statfem_dolfinx.random.germ import Germ, require_numbers
from statfem_dolfinx.random.laws import Product, Single
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sharing import stand_ins
from statfem_dolfinx.random.sources import Blocks, Finite
from statfem_dolfinx.runtime import memory_per_rank, progress_bar, single_threaded
from statfem_dolfinx.spaces.assembly import EntityMaps
from statfem_dolfinx.spaces.space import Space

# The share of a field's variance that its modes must hold, and the most modes to look for.
_VARIANCE, _MOST_TERMS = 0.99, 512
_MOST_ORDER = 20
# The number of full solves that check the expansion, and the error that brings a warning.
_CHECKS, _DOUBTFUL_ERROR = 12, 0.2
_SOLVES_AT_ONCE = 48


class ChaosField(Field):
    """A field that is a polynomial in standard normal variables, from `chaos_prior` or `load`.

    Attributes:
        order: The total degree of the polynomial.
        variables: How many standard normal variables each uncertain coefficient has, by name.
        solves: How many solves the projection took.
        error: Its RMS error against full solves at 12 random points, relative to its RMS standard
            deviation, in the worst component.
    """

    def __init__(
        self,
        chaos: Chaos,
        solution: tuple[Space, Array],
        inputs: Mapping[Any, tuple[Space, Array]],
        error: float,
        has_unknown_inputs: bool = False,
    ):
        def expansion(space: Space, block: Array, is_uniform: bool = False) -> Affine:
            # An input has linear terms alone.
            terms = np.pad(block[:, 1:], ((0, 0), (0, chaos.basis.size - block.shape[1])))
            deviation = LinearMap.of(chaos, Tall(terms, space.layout, chaos.layout))
            return Affine(space, block[:, 0].copy(), deviation, is_uniform)

        linked = {x: expansion(*y, isinstance(x, fem.Constant)) for x, y in inputs.items()}
        value, law = expansion(*solution), Product([Single(chaos)])
        super().__init__(DiscreteField(value, law, linked, has_unknown_inputs=has_unknown_inputs))
        self.order, self.variables = chaos.basis.order, dict(chaos.inputs)
        self._terms = chaos.basis.size
        self.solves, self.error = point_count(chaos.basis.dimension, self.order), error

    def __repr__(self) -> str:
        return (
            f"ChaosField(order {self.order} in {sum(self.variables.values())} variables, "
            f"{self._terms} terms from {self.solves} solves, error {self.error:.2g})"
        )


@takes_forms
@single_threaded
def chaos_prior(
    a: Forms,
    L: Load,
    *,
    bcs: Sequence[Condition] = (),
    uncertain: Mapping[Any, Any],
    order: int,
    max_solves: int = 20_000,
    nullspace: NullFunctions = None,
    J: Forms | None = None,
    entity_maps: EntityMaps = None,
    petsc_options: Mapping[str, Any] | None = None,
    form_compiler_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> ChaosField:
    """The solution as a polynomial in the uncertain coefficients' variables. Collective.

    The arguments not listed are as for `pde_prior`.

    Args:
        uncertain: A covariance that is not yet a `karhunen_loeve` expansion becomes one with 99%
            of its variance. `covariance_error` is the share that was left out.
        order: The total degree of the Hermite polynomials.
        max_solves: A Smolyak grid with more points is refused.
        progress: Whether rank 0 shows a progress bar.

    Returns:
        The expansion as a field, with its `error` against full solves.

    Example:
        If exp(κ) u = 1 with κ ~ N(0, 0.5²), then u is log-normal.

        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import default_scalar_type as scalar, fem, mesh
        >>> import statfem_dolfinx as sf
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("Lagrange", 1))
        >>> u, v, kappa = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, scalar(0))
        >>> a, L = ufl.exp(kappa) * ufl.inner(u, v) * ufl.dx, ufl.conj(v) * ufl.dx
        >>> prior = sf.chaos_prior(a, L, uncertain={kappa: sf.Normal(0.5)}, order=6, progress=False)
        >>> middle = prior.at([0.5])
        >>> print(middle.mean.round(3), middle.std.round(3), middle.skewness().round(2))
        [1.133] [0.604] [1.75]
    """
    if (order := checked_count(order, "order")) > _MOST_ORDER:
        raise InputError(f"An order above {_MOST_ORDER} has no digits left. Choose a lower one.")
    max_solves = checked_count(max_solves, "max_solves")
    toolchain = Toolchain(entity_maps, petsc_options, form_compiler_options, jit_options)
    space = solution_space(a, L, bcs)
    declared = Inputs.declared(uncertain, space)
    inputs = Inputs(_reduced(x, uncertain.get(x.coefficient), order, max_solves) for x in declared)
    germ = Germ(inputs.law, "chaos_prior")
    _require_feasible(germ.size, order, max_solves, space, inputs)

    model = PdeModel(Equation(a, L, bcs, space, inputs, toolchain, J, nullspace))
    basis = Hermite(germ.size, order)
    coefficients, error = _projected(model, space, germ, basis, progress)
    if error > _DOUBTFUL_ERROR:
        warn(f"The expansion is off by {error:.0%} of its spread. Raise the order.")

    units = germ.sources(np.eye(germ.size, 1 + germ.size, 1))
    linear = {x.coefficient: (x.value.space, _linear_terms(x, units, germ.size)) for x in inputs}
    # Correlated Constants share their sources, each of which counts for the first that has it.
    owners = {source: x for x in reversed(list(inputs)) for source in x.sources}
    counts = {x.name: sum(s.layout.size for s in x.sources if owners[s] is x) for x in inputs}
    chaos = ChaosSource(space.comm, basis, counts, inputs.law.error)
    chaos.summarises = stand_ins(x for given in declared for x in given.variables)
    return ChaosField(chaos, (space, coefficients), linear, error)


def _projected(
    model: PdeModel, space: Space, germ: Germ, basis: Hermite, progress: bool
) -> tuple[Array, float]:
    """Return the coefficients, shape (owned rows, terms), and the expansion's relative error."""
    points, matrix = projection(basis)
    coefficients = np.zeros((space.layout.owned, basis.size), order="F")
    with progress_bar(space.comm, "chaos", points.shape[1] + _CHECKS, progress) as bar:
        for start in range(0, points.shape[1], _SOLVES_AT_ONCE):
            own = points[:, start : start + _SOLVES_AT_ONCE]
            solutions, _ = model.samples(germ.sources(own), own.shape[1])
            weights = matrix[start : start + _SOLVES_AT_ONCE]
            touched = np.unique(weights.indices)
            coefficients[:, touched] += solutions @ weights[:, touched].toarray()
            bar.update(own.shape[1])
        checks = RandomStream(0, range(_CHECKS)).normal(np.arange(germ.size))
        solutions, _ = model.samples(germ.sources(checks), _CHECKS)
    misses = solutions - coefficients @ basis(checks)
    return coefficients, _relative_error(space, misses, coefficients)


def _linear_terms(given: Input, units: Blocks, count: int) -> Array:
    """Return an input's mean and its coefficient for each of `count` variables, as columns."""
    block = given.value.map.forward(units, 1 + count)
    block[:, 0] = given.value.offset
    return block


def _reduced(given: Input, covariance: Any, order: int, max_solves: int) -> Input:
    """Return an input that is linear in a few variables, by truncating its covariance."""
    law = Product(Single(source) for source in given.sources)
    require_numbers(law, "chaos_prior")
    if not law.is_gaussian:
        raise InputError(
            f"{given.name} is hierarchical, which chaos_prior does not expand. Give its sigma and "
            "length as numbers, or use monte_carlo."
        )
    if all(isinstance(part.distribution, Finite) for part in law.unconditioned):
        return given
    # One term more than could be afforded shows that the expansion is to be refused.
    space, counts = given.value.space, range(1, _MOST_TERMS)
    most = next((n for n in counts if point_count(n, order) > max_solves), _MOST_TERMS)
    modes = truncated(space, covariance, _VARIANCE, min(most, space.layout.size))
    if modes.left_out > 1 - _VARIANCE + 1e-9:
        raise InputError(
            f"{given.name} needs over {most} variables for {_VARIANCE:.0%} of its variance, and so "
            f"over {point_count(most, order):,} solves at order {order}. Choose fewer with "
            "karhunen_loeve(V, covariance, terms=...), or use monte_carlo or pde_prior."
        )
    return replace(given, value=replace(given.value, map=modes.discretise(space, given.name)))


def _require_feasible(
    variables: int, order: int, max_solves: int, space: Space, inputs: Inputs
) -> None:
    """Refuse an expansion that would take too many solves or too much memory."""
    if (solves := point_count(variables, order)) > max_solves:
        raise InputError(
            f"Order {order} in {variables} variables needs {solves:,} solves, and max_solves is "
            f"{max_solves:,}. Lower the order, keep fewer terms, or use monte_carlo."
        )
    rows = 3 * space.layout.size + sum(x.value.space.layout.size for x in inputs)
    needed = 8 * rows * (terms := math.comb(variables + order, order))
    if needed > memory_per_rank(space.comm) * space.comm.size:
        raise InputError(
            f"The expansion's {terms:,} terms would need about {needed / 1e9:.3g} GB. Lower the "
            "order, keep fewer terms, or use more machines."
        )


def _relative_error(space: Space, misses: Array, coefficients: Array) -> float:
    """Return the RMS error over the RMS standard deviation, in the worst component."""
    # A component that is not random has round-off for its error and its spread alike.
    spread = (coefficients[:, 1:] ** 2).sum(axis=1) + 1e-16 * coefficients[:, 0] ** 2
    errors, spreads = (
        summed(space.comm, np.bincount(space.row_groups, x, space.groups) + 0.0)
        for x in ((misses**2).mean(axis=1), spread)
    )
    alive = spreads > 1e-20 * spreads.max()
    return math.sqrt((errors[alive] / spreads[alive]).max(initial=0.0))
