"""A Markov field whose precision matrix Q is assembled from a user's bilinear form.

The covariance is σ² Q⁻¹. All work is done with A = D Q D, where the diagonal matrix D gives A a
diagonal of ones, so that nothing depends on units. A sample is D A^(−1/2) z for white noise z, and
A^(−1/2) is a short sum of shifted inverses (Hale, Higham and Trefethen, Computing A^α, log(A), and
related matrix functions by contour integrals). Unlike a root made cell by cell, that serves for
forms with terms on interior facets, and for those whose cell matrices are singular.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from scipy.special import ellipj, ellipkm1

from statfem_dolfinx.covariances.arguments import PerComponent, nodal_length_range
from statfem_dolfinx.covariances.custom.hook import Hook
from statfem_dolfinx.covariances.varying import placed
from statfem_dolfinx.errors import Degenerate, InputError
from statfem_dolfinx.linalg.blocks import BlockSystem, Combination
from statfem_dolfinx.linalg.factors.factor import Analysis, Factor
from statfem_dolfinx.linalg.layout import Array, inner, largest
from statfem_dolfinx.linalg.solver import Settings, SingularMatrix
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.spectral.eigen import descending
from statfem_dolfinx.linalg.streams import Keys, RandomStream
from statfem_dolfinx.parameters import Parameter, Values
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Markov, Source
from statfem_dolfinx.runtime import Last, memory_per_rank
from statfem_dolfinx.spaces.assembly import assemble_matrix
from statfem_dolfinx.spaces.identity import node_keys
from statfem_dolfinx.spaces.space import Space

# Below this eigenvalue of A, round-off leaves the covariance fewer than three digits.
_SINGULAR = 1e-13
# The relative error of A^(−1/2), and the share of the memory that its factors may keep.
_ROOT_TOLERANCE, _MEMORY_SHARE_FOR_ROOT = 1e-6, 0.15


def precision_field(
    method: Any, sigma: PerComponent, numbers: list[PerComponent], space: Space, name: str
) -> LinearMap:
    """Discretise a covariance whose `precision` is this method. See `Covariance.discretise`."""
    if not space.is_mapped:
        space.require_point_values("A covariance with a precision form")
    total, families = LinearMap(space.layout), dict[object, _Family]()
    arguments = [x.spread(space, name) for x in (sigma, *numbers)]
    for component, (own_sigma, *own) in enumerate(zip(*arguments, strict=True)):
        carrier = space.carrier(component, continuous=True)
        # Components with the same numbers share their factorisations.
        if (key := (carrier, *(x.name for x in own))) not in families:
            keywords = {number.name: x for number, x in zip(numbers, own, strict=True)}
            families[key] = _Family(Hook(method, carrier, keywords))
        part = families[key].size * LinearMap.of(_PrecisionSource(families[key], own_sigma.scale))
        total += placed(part, own_sigma, carrier, space, component)
    return total


class _Family:
    """The Markov fields that a user's form gives for any values of its numbers. It is collective.

    Attributes:
        size: A typical standard deviation at a node, given its neighbours. The fields are divided
            by it, since a source's entries are to be of order one.
    """

    def __init__(self, hook: Hook):
        self.hook, self._analysis, self._last = hook, Analysis(), Last["PrecisionField"]()
        self._typical, space = self._matrix(hook.typical), hook.space
        total = space.comm.allreduce(float(np.abs(self._typical.diagonal()).sum()))
        self.size = math.sqrt(space.layout.size / total) if total else 1.0
        self._keys = node_keys(space)

    def _matrix(self, numbers: Sequence[float]) -> Sparse:
        form, space, label = self.hook(numbers), self.hook.space, self.hook.label
        if not isinstance(form, ufl.Form) or (
            [x.ufl_function_space() for x in form.arguments()] != [space.V] * 2
        ):
            raise InputError(
                f"{label} must return a bilinear form on the V that it is given, such as "
                "ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx."
            )
        Q = assemble_matrix(self.hook.with_constants(form), space, space)
        if not space.comm.allreduce(np.isfinite(Q.csr.data).all(), op=MPI.LAND):
            raise Degenerate(
                f"The form of {label} is NaN or infinite somewhere. Check its formula."
            )
        skew = Sparse.sum([(1.0, Q), (-1.0, Q.T)])
        if largest(space.comm, skew.csr.data) > 1e-10 * largest(space.comm, Q.csr.data):
            raise InputError(
                f"The form of {label} is not symmetric, so it is no precision. Make it the same "
                "when the trial and test functions change places."
            )
        return Q

    def at(self, values: Values) -> "PrecisionField":
        """Return the field for these values of the free numbers."""
        numbers = self.hook.numbers(values)
        return self._last.get(numbers, lambda: self._field(numbers))

    def _field(self, numbers: tuple[float, ...]) -> "PrecisionField":
        Q = self._typical
        if numbers != self.hook.typical:
            self.hook.require_same(Q.csr.data, lambda x: self._matrix(x).csr.data)
            Q = self._matrix(numbers)
        settings = Settings("definite", "statfem_precision_", dimension=self.hook.space.cells.tdim)
        try:
            return PrecisionField(Q, self.size, self._keys, settings, self._analysis)
        except SingularMatrix:
            raise Degenerate(
                f"The form of {self.hook.label} is not positive definite, or too nearly singular, "
                "so it is no precision. Check its signs. Gradients alone leave the constant free: "
                "add a term in u and v themselves, over the cells or the boundary."
            ) from None


class _PrecisionSource(Source):
    def __init__(self, family: _Family, scale: Parameter | None):
        super().__init__(family.hook.space.layout, scale, family.hook.parameters)
        self._family = family
        if not family.hook.has_free:
            family.at({})  # refuses a form that is not definite now

    def distribution(self, values: Values) -> Markov:
        return self._family.at(values)

    def length_range(self, values: Values) -> tuple[float, float]:
        return nodal_length_range(self._family.hook.space)


class PrecisionField(Markov):
    """A Gaussian with the covariance Q⁻¹/size². Construction is collective.

    It raises `SingularMatrix` unless Q is positive definite.

    Args:
        Q: A symmetric matrix.
        size: The factor by which the field is divided.
        keys: A name for each owned row, so that samples do not depend on the partition.
        settings: How to solve with Q.
        analysis: The series of matrices that share Q's pattern.
    """

    width, solves = 1, 1

    def __init__(self, Q: Sparse, size: float, keys: Keys, settings: Settings, analysis: Analysis):
        self.layout, self.is_direct, self._keys = Q.rows, settings.is_direct, keys
        if self.layout.comm.allreduce((Q.diagonal() <= 0).any(), op=MPI.LOR):
            raise SingularMatrix
        D = Q.diagonal() ** -0.5
        self._weights, self._A = D[:, None] / size, Q.scaled(D, D)
        self._factor = Factor(self._A, settings, analysis)
        self._lowest = self._lowest_eigenvalue() if self._factor.is_definite else -1.0
        if not self._lowest > _SINGULAR:
            raise SingularMatrix

    def _lowest_eigenvalue(self) -> float:
        """Estimate it from above, by inverse iteration on a few vectors.

        That also finds negative eigenvalues near zero, where MUMPS counts no negative pivots.
        """
        comm = self.layout.comm
        block = RandomStream(0, range(4)).normal(self._keys)
        for _ in range(3):
            block = self._factor.solve(block)
            squares, axes = descending(comm, inner(comm, block, block))
            alive = squares > 1e-12 * squares[0]
            block = block @ (axes[:, alive] / np.sqrt(squares[alive]))
        return float(descending(comm, inner(comm, block, self._A @ block))[0][-1])

    def covariance(self, adjoints: Array) -> Array:
        return self._weights * self._factor.solve(self._weights * adjoints)

    def express(self, system: BlockSystem) -> Combination:
        field = system.unknown(self.layout)
        system.add(field, [(1.0, self._A, field)])
        return [(1.0, Sparse.diagonal_of(self._weights[:, 0], self.layout), field)]

    @property
    def logdet(self) -> float:
        return self._factor.logdet

    def draw(self, stream: RandomStream) -> Array:
        white = stream.normal(self._keys)
        terms = self._kept_terms or self._root_terms(Analysis())
        return self._weights * sum(weight * factor.solve(white) for weight, factor in terms)

    @cached_property
    def _kept_terms(self) -> list[tuple[float, Factor]]:
        """All terms of the root, or none if their factors would take too much memory together."""
        comm, terms = self.layout.comm, list(self._root_terms(None))
        room = _MEMORY_SHARE_FOR_ROOT * memory_per_rank(comm)
        return terms if len(terms) * self._factor.cost.bytes <= room else []

    def _root_terms(self, analysis: Analysis | None) -> Iterator[tuple[float, Factor]]:
        """Yield weights w and matrices P such that the w P⁻¹ add up to A^(−1/2)."""
        # Whole powers of two, so that round-off does not make the terms depend on the partition.
        highest = largest(self.layout.comm, abs(self._A.csr).sum(axis=1))
        top = 2.0 ** math.ceil(math.log2(1.01 * highest))
        bottom = 2.0 ** math.floor(math.log2(self._lowest / 4.04))
        identity = Sparse.diagonal_of(np.ones(self.layout.owned), self.layout)
        for weight, shift in zip(*inverse_root(bottom, top, _ROOT_TOLERANCE), strict=True):
            shifted = Sparse.sum([(1 / (1 + shift), self._A), (shift / (1 + shift), identity)])
            yield weight / (1 + shift), Factor(shifted, self._factor.settings, analysis)


def inverse_root(bottom: float, top: float, tolerance: float) -> tuple[Array, Array]:
    """Approximate λ^(−1/2) by Σ w/(λ + p), to a relative tolerance for λ from bottom to top.

    This is the midpoint rule for (2/π) ∫ dt/(λ + t²), after t = √bottom · sn(u)/cn(u).

    Returns:
        The weights w and the shifts p.
    """
    pairs = math.ceil(math.log(4 / tolerance) * math.log(16 * top / bottom) / (4 * math.pi**2))
    step = ellipkm1(bottom / top) / (2 * pairs)
    sn, cn, dn, _ = ellipj((np.arange(pairs) + 0.5) * step, 1 - bottom / top)
    shifts = bottom * (sn / cn) ** 2
    weights = 2 / math.pi * step * math.sqrt(bottom) * dn / cn**2
    # The elliptic functions lose digits on the second half of the range, which mirrors the first.
    mirrored = bottom * top / shifts
    return np.append(weights, weights * np.sqrt(mirrored / shifts)), np.append(shifts, mirrored)
