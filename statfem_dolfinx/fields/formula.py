"""A derived field as a function of position, and not only at its nodes.

The field is w(x) = q̄(x) + Σᵢ Dᵢ[δᵢ](x), where q̄ is a quantity at its expansion point, each Dᵢ is
one of its derivatives, and δᵢ is the random deviation of a finite element function from that point.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from statfem_dolfinx.errors import warn
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.observations.operator import Probe, checked_finite, is_finite
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Variable
from statfem_dolfinx.spaces.pointwise.evaluation import Pointwise
from statfem_dolfinx.spaces.rewriting import composed
from statfem_dolfinx.spaces.space import Space


class FormulaTerm(NamedTuple):
    """One Dᵢ[δᵢ], where the derivative is linear in a test function on the deviation's space."""

    derivative: Pointwise
    deviation: Affine


@dataclass(frozen=True, eq=False)
class Formula:
    """A field as a known expression plus random terms. Every method is collective.

    Attributes:
        value: The known expression q̄.
        terms: The random terms.
        centred_for: A law under which every deviation has mean zero, if one is known.
        scaled_from: If its value and its first terms are those of another formula times a factor
            for each entry, that formula and those factors.
    """

    value: Pointwise
    terms: tuple[FormulaTerm, ...]
    centred_for: Law | None = None
    scaled_from: "tuple[Formula, Array] | None" = None

    @classmethod
    def of(cls, function: Affine, point: Array) -> "Formula":
        """Return a random finite element function, expanded about some owned rows."""
        space = function.space
        value = Pointwise(space.function(point, "mean"), space.cells)
        return cls(value, ()).plus(replace(function, offset=function.offset - point))

    def plus(self, function: Affine) -> "Formula":
        """Return this plus a random finite element function of the same shape."""
        identity = Pointwise(ufl.TestFunction(function.space.V), self.value.cells)
        return replace(self, terms=(*self.terms, FormulaTerm(identity, function)), centred_for=None)

    def scaled(self, factors: Array, space: Space) -> "Formula":
        """Return this field, of the shape of `space`, with each entry multiplied by a factor."""
        entries, result = np.broadcast_to(factors, len(space.scalars)), self
        if (entries != 1).any():
            values = entries.reshape(space.shape).astype(default_scalar_type)
            result = self.then(
                ufl.elem_mult(fem.Constant(space.mesh, values), ufl.TestFunction(space.V))
            )
        return replace(result, scaled_from=(self, entries))

    def then(self, linear: ufl.core.expr.Expr) -> "Formula":
        """Return an expression that is linear in a test function, applied to this field."""

        def applied(operand: Pointwise) -> Pointwise:
            return Pointwise(composed(linear, operand.expression), operand.cells)

        terms = tuple(FormulaTerm(applied(x.derivative), x.deviation) for x in self.terms)
        return Formula(applied(self.value), terms, self.centred_for)

    def centred(self, law: Law) -> "Formula":
        """Return the same field, written so that `value` is its mean under a law."""
        if law is self.centred_for:
            return self
        means = [deviation.values(law.mean, 1)[:, 0] for _, deviation in self.terms]
        return replace(self.moved(means), centred_for=law)

    def moved(self, steps: Sequence[Array]) -> "Formula":
        """Return the same field, with some owned rows taken from each deviation into `value`."""
        value, terms = self.value.expression, []
        for (derivative, deviation), step in zip(self.terms, steps, strict=True):
            value += composed(derivative.expression, deviation.space.function(step, "mean"))
            terms.append(
                FormulaTerm(derivative, replace(deviation, offset=deviation.offset - step))
            )
        return Formula(Pointwise(value, self.value.cells), tuple(terms))

    def has_kinks(self, probe: Probe) -> bool:
        """Say whether a probe meets a point with no derivative, as √(u²) has none at u = 0."""
        checked_finite(probe.read(self.value, None))
        for derivative, deviation in self.terms:
            matrix = probe.read(derivative, deviation.space)
            if not is_finite(matrix) and not is_finite(_without_nan(matrix, _is_zero(deviation))):
                return True
        return False

    def read_by(
        self, probe: Probe, *, kinks: Literal["refuse", "warn", "ignore"] = "refuse"
    ) -> tuple[Array, Array, LinearMap]:
        """Return what a probe reads of this field.

        Args:
            probe: How it is read.
            kinks: What to do where a reading has no derivative, as √(u²) has none at u = 0. Unless
                it is refused, the derivative counts as zero.

        Returns:
            The owned rows of its readings of `value`. Then the readings of the field, as the owned
            rows of an offset and a map of the random variables.
        """
        column = checked_finite(probe.read(self.value, None))
        offset = value = np.asarray(column.csr.toarray()[:, 0], dtype=float)
        total = LinearMap(column.rows)
        for derivative, deviation in self.terms:
            if not is_finite(matrix := probe.read(derivative, deviation.space)):
                where_random = _without_nan(matrix, _is_zero(deviation))
                if kinks == "refuse":
                    checked_finite(where_random)
                elif kinks == "warn" and not is_finite(where_random):
                    warn(
                        "The quantity has no derivative where it is read, as a magnitude has none "
                        "where the mean is zero, so its standard deviation is too small there. Use "
                        "derive(quantity, samples=1000), which does not expand it."
                    )
                matrix = _without_nan(matrix, np.ones(matrix.columns.owned, bool))
            offset = offset + (matrix @ deviation.offset[:, None])[:, 0]
            total += deviation.map.then(matrix)
        return value, offset, total


def _is_zero(deviation: Affine) -> np.ndarray:
    """Return whether each owned row is zero whatever the variables are, as at a support."""
    stream = RandomStream(0, range(1))
    variables = (x for x in deviation.map.operands() if isinstance(x, Variable))
    trial = {x: stream.child(i).normal(x.layout.indices) for i, x in enumerate(variables)}
    return deviation.values(trial, 1)[:, 0] == 0


def _without_nan(matrix: Sparse, columns: np.ndarray) -> Sparse:
    """Return a matrix with zero for what is not finite in the columns that are marked."""
    csr = matrix.csr.copy()
    csr.data[matrix.columns.fetch(columns, csr.indices) & ~np.isfinite(csr.data)] = 0.0
    return Sparse(csr, matrix.rows, matrix.columns)
