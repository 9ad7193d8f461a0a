"""Karhunen-Loève expansions for a whole range of lengths, in one small basis.

The modes at a few lengths, the snapshots, are compressed to an orthonormal basis B by proper
orthogonal decomposition (POD). At any length ℓ the modes are then B w, where Bᵀ C(ℓ) B w = λ w
(Latz, Eisenberger and Ullmann, Fast sampling of parameterised Gaussian random fields, section 3).
The small matrix Bᵀ C(ℓ) B is interpolated in log ℓ, in place of the paper's power series.
"""

import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.fft
from dolfinx import fem

from statfem_dolfinx.covariances.base import Covariance, checked_covariance
from statfem_dolfinx.covariances.modes.eigenproblem import Eigenproblem, Modes
from statfem_dolfinx.covariances.modes.expansion import ModeExpansion
from statfem_dolfinx.covariances.modes.hierarchical import (
    BasisArrays,
    ReducedCovariance,
    ReducedOperator,
)
from statfem_dolfinx.covariances.modes.karhunen_loeve import KarhunenLoeve
from statfem_dolfinx.covariances.random_field import independent
from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.linalg.layout import Array, inner
from statfem_dolfinx.linalg.spectral.eigen import descending, orthonormal, settled
from statfem_dolfinx.parameters import Free, checked_count, checked_number
from statfem_dolfinx.runtime import progress_bar, single_threaded
from statfem_dolfinx.spaces.identity import node_keys
from statfem_dolfinx.spaces.space import Space

# Relative to the largest: the squared singular values that POD keeps, by default and for a size
# that the user gives.
_KEPT, _KEPT_IF_ASKED = 1e-9, 1e-13
# Relative to the largest: the eigenvalues with any digits, and the last Chebyshev coefficients.
_RESOLVED, _CONVERGED = 1e-9, 1e-11
_MOST_DEGREE = 64
_DOUBTFUL_ERROR = 1e-2


class ReducedBasis:
    """A covariance for any length in a range. It comes from `reduced_basis` or `load`."""

    __slots__ = ("__weakref__", "discrete")

    def __init__(self, discrete: BasisArrays):
        self.discrete = discrete

    def __repr__(self) -> str:
        return "ReducedBasis(lengths {:.4g} to {:.4g}, {} terms, size {}, error {:.1e})".format(
            *self.lengths, self.terms, self.size, self.error
        )

    @property
    def lengths(self) -> tuple[float, float]:
        """The shortest and the longest length."""
        return self.discrete.operator.lengths

    @property
    def terms(self) -> int:
        """The number of Karhunen-Loève terms."""
        return self.discrete.operator.terms

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self.discrete.operator.size

    @property
    def error(self) -> float:
        """The largest relative error of an eigenvalue, at the snapshots and three other lengths."""
        return self.discrete.error

    @single_threaded
    def eigenvalues(self, length: float) -> Array:
        """Find the eigenvalues at a length, at a cost that does not depend on the mesh.

        Returns:
            The eigenvalues from the largest down, shape (terms,).
        """
        return self.discrete.operator.eigenpairs(self._checked(length))[0]

    @single_threaded
    def at(self, length: float) -> KarhunenLoeve:
        """Find the expansion at a length.

        Returns:
            What `karhunen_loeve` would give, to within `error`.
        """
        space, block, operator, _ = self.discrete
        values, axes = operator.eigenpairs(length := self._checked(length))
        modes = Modes(space, values, block @ axes)
        return KarhunenLoeve(ModeExpansion(space, [modes], operator.trace(length)))

    def covariance(self, sigma: Any, length: Any) -> Covariance:
        """Make a covariance whose σ and length may be unknown.

        Each is a number, a `Free()` for `fit`, or a frozen `scipy.stats` distribution. A
        distribution makes the field hierarchical: each sample draws its own value.

        Args:
            sigma: A factor on the standard deviation that the basis was built with.
            length: The correlation length, which must stay within `lengths`.

        Returns:
            A covariance for any space on the basis's mesh.
        """
        return ReducedCovariance(self.discrete, sigma, length)

    def _checked(self, length: float) -> float:
        if isinstance(number := checked_number(length, "length"), Free):
            raise InputError("Give a number, or use basis.covariance(sigma, Free()).")
        return number


@single_threaded
def reduced_basis(
    V: fem.FunctionSpace,
    covariance: Covariance,
    *,
    terms: int,
    size: int | None = None,
    snapshots: int | Sequence[float] | None = None,
    progress: bool = True,
) -> ReducedBasis:
    """Build a basis in which the Karhunen-Loève expansion for any length is cheap. Collective.

    Args:
        V: A scalar space.
        covariance: A covariance whose length is `Free(bounds=(shortest, longest))`, and
            whose other numbers are given.
        terms: How many terms each expansion has.
        size: The most basis functions. By default, all that matter.
        snapshots: The lengths whose modes span the basis, or how many to spread over the range.
        progress: Whether rank 0 shows a progress bar.

    Returns:
        The basis. There is a warning if its eigenvalues are off by more than 1%.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> import statfem_dolfinx as sf
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 50), ("Lagrange", 1))
        >>> kernel = sf.MaternKernel(1.0, sf.Free(bounds=(0.5, 2.0)), nu=0.5)
        >>> sf.reduced_basis(V, kernel, terms=3, progress=False).eigenvalues(1.0).round(3)
        array([0.739, 0.138, 0.045])
    """
    space, terms = Space(V), checked_count(terms, "terms")
    if space.shape != () or terms > space.layout.size:
        raise InputError(
            f"reduced_basis needs a scalar space of at least {terms} unknowns, one for each term. "
            "Its result serves for each component of a vector."
        )
    size = None if size is None else checked_count(size, "size", terms)
    problem, bounds = _family(space, covariance)
    lengths = _snapshot_lengths(snapshots, *bounds)
    gaps = np.unique(np.linspace(0, len(lengths) - 2, 3).round().astype(int))
    checks = np.sqrt(lengths[gaps] * lengths[gaps + 1])
    checks = np.append(checks, [end for end in bounds if not np.isclose(lengths / end, 1).any()])

    # A mode that is beyond the last at every snapshot can overtake it between them.
    count, exact, blocks = terms + 2 + terms // 25, {}, []
    with progress_bar(space.comm, "reduced basis", len(lengths) + len(checks) + 1, progress) as bar:
        for length in (*lengths, *checks):
            modes = (current := problem(length)).modes(count)
            exact[length] = modes.values[:terms]
            if length in lengths:
                blocks.append(current.roots * modes.block[:, _resolved(modes.values)])
            bar.update()
        basis = _proper_orthogonal(space, np.hstack(blocks), size)
        if basis.shape[1] < terms:
            raise InputError(
                f"The covariance has only {basis.shape[1]} modes above round-off. Ask for fewer."
            )
        operator = ReducedOperator(bounds, terms, *_interpolate(problem, basis, bounds))

    error = max(
        float(np.abs(operator.eigenpairs(length)[0] / values - 1)[_resolved(values)].max())
        for length, values in ((x, np.maximum(y, _RESOLVED * y[0])) for x, y in exact.items())
    )
    if error > _DOUBTFUL_ERROR:
        warn(f"The eigenvalues are off by up to {error:.0%}. Give a larger size or more snapshots.")
    return ReducedBasis(
        BasisArrays(space, basis / current.roots, operator, space.comm.bcast(error))
    )


def _resolved(values: Array) -> Array:
    return values > _RESOLVED * values[0]


def _family(
    space: Space, covariance: Covariance
) -> tuple[Callable[[float], Eigenproblem], tuple[float, float]]:
    """Return the eigenproblem as a function of the length, and the length's range."""
    deviation = checked_covariance(covariance, "The field").discretise(space, "covariance")
    law = independent([deviation])
    frees = [(p.kind, p.number) for p in law.parameters if isinstance(p.number, Free)]
    kind, free = frees[0] if len(frees) == 1 else (None, Free())
    low, high = free.limits
    if kind != "length" or not 0 < low < high < math.inf:
        raise InputError(
            "reduced_basis needs length=Free(bounds=(shortest, longest)), both positive, and "
            "numbers for the rest. An unknown sigma comes later, in basis.covariance(...)."
        )
    law.review({free: low})
    return lambda x: Eigenproblem(space, deviation, law.at({free: x})), (low, high)


def _snapshot_lengths(snapshots: Any, low: float, high: float) -> Array:
    if snapshots is None:
        snapshots = 4 + round(2.3 * math.log(high / low))
    if isinstance(snapshots, Integral | Real):
        return np.geomspace(low, high, checked_count(snapshots, "snapshots", 2))
    lengths = np.unique([checked_number(x, "A snapshot's length") for x in snapshots])
    if len(lengths) < 2 or lengths[0] < low * (1 - 1e-12) or lengths[-1] > high * (1 + 1e-12):
        raise InputError(f"Give at least two snapshots, all from {low:g} to {high:g}.")
    return lengths


def _proper_orthogonal(space: Space, snapshots: Array, size: int | None) -> Array:
    """Return the orthonormal basis that fits the snapshots best."""
    comm, keys = space.comm, node_keys(space)
    squares, axes = descending(comm, inner(comm, snapshots, snapshots))
    alive = int((squares > (_KEPT_IF_ASKED if size else _KEPT) * squares[0]).sum())
    count = min(size or alive, alive)
    vectors = snapshots @ (axes[:, :alive] / np.sqrt(squares[:alive]))
    basis = orthonormal(comm, settled(comm, squares[:alive], vectors, keys, count))
    # Only the span is well determined, so let the keys choose the basis within it.
    return settled(comm, np.ones(count), basis, keys, count)


def _interpolate(
    problem: Callable[[float], Eigenproblem], basis: Array, bounds: tuple[float, float]
) -> tuple[Array, Array]:
    """Expand the reduced matrix, and the full one's trace, in Chebyshev series in log(length).

    That separates the length from the mesh for any covariance. A power series in distance/length
    would cancel to nothing at short lengths, and has logarithms for a whole ν.
    """
    known: dict[float, tuple[Array, float]] = {}
    degree = 8
    while True:
        turns = np.arange(degree + 1) / degree
        for turn in (x for x in turns if x not in known):
            share = (1 + math.cos(math.pi * turn)) / 2
            current = problem(bounds[0] ** (1 - share) * bounds[1] ** share)
            comm: MPI.Comm = current.space.comm
            known[turn] = (inner(comm, basis, current.times(basis)), current.trace)
        matrices, traces = (
            scipy.fft.dct(np.array(table), type=1, axis=0) / degree
            for table in zip(*(known[turn] for turn in turns), strict=True)
        )
        for table in (matrices, traces):
            table[[0, -1]] /= 2
        sizes = comm.bcast(np.abs(matrices).max(axis=(1, 2)))
        if sizes[-2:].max() < _CONVERGED * sizes[0] or degree == _MOST_DEGREE:
            needed = np.flatnonzero(sizes > 1e-15 * sizes[0])[-1] + 1
            return (matrices + matrices.transpose(0, 2, 1))[:needed] / 2, traces
        degree *= 2
