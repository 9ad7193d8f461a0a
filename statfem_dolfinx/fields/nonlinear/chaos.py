"""A quantity of a polynomial chaos, as a polynomial chaos.

The field and its inputs are polynomials of the germ ξ. What the first-order expansion leaves of the
quantity, r(ξ), is projected onto those polynomials by the sparse grid that made the chaos, and is
added to the expansion. Readings then act on its coefficients as they do on the field's. Variables
beside the chaos, such as a discrepancy's, stay of first order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.fields.formula import Formula
from statfem_dolfinx.fields.mixture.law import MixtureLaw
from statfem_dolfinx.fields.nonlinear.checks import POOR, at_centres, root_mean_square, warn_if_poor
from statfem_dolfinx.fields.nonlinear.exact import ExactQuantity, WrittenQuantity, stood_in
from statfem_dolfinx.linalg.layout import Array, chunks, largest
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.linalg.tall import Tall
from statfem_dolfinx.quadrature.smolyak import projection
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.chaos import Chaos, chaos_of
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap, Solved
from statfem_dolfinx.random.sources import Blocks, Variable
from statfem_dolfinx.runtime import memory_per_rank, progress_bar
from statfem_dolfinx.spaces.pointwise.samples import SamplesAtNodes
from statfem_dolfinx.spaces.space import Space, split

_CHECKS, _POOR = 24, 0.1
_SLOW_VALUES = 3e7


class _Polynomials(NamedTuple):
    """A chaos within a law.

    Attributes:
        chaos: Its source.
        variable: The law's variable that holds its polynomials.
        deviations: Gives the law's variables less their means, for columns of germs.
    """

    chaos: Chaos
    variable: Variable
    deviations: Callable[[Array], Blocks]


def _polynomials_of(law: Law) -> _Polynomials | None:
    if (chaos := chaos_of(law.reference.law if isinstance(law, MixtureLaw) else law)) is None:
        return None
    variable = law.polynomials if isinstance(law, MixtureLaw) else chaos
    assert variable is not None

    def deviations(germs: Array) -> Blocks:
        own: Blocks = {
            chaos: chaos.basis(germs)[1:][chaos.layout.mine] - law.mean.get(variable, 0.0)
        }
        if isinstance(law, MixtureLaw):  # whose ρ hardly matters to a remainder
            return {x: y.forward(own, germs.shape[1]) for x, y in law.reference.maps.items()}
        return own

    return _Polynomials(chaos, variable, deviations)


def chaos_remainder(written: WrittenQuantity, formula: Formula, target: Space) -> Affine | None:
    """Project what a quantity's first-order formula leaves onto the field's chaos. Collective.

    Returns:
        That remainder on the target space, or `None` where the projection does not serve. Given
        readings, a quantity of the field alone is nearer to linear about the posterior's mean than
        the filter's update of its coefficients would be.
    """
    field, law = written.field, written.field.law
    if not written.inputs and (written.is_linear_in_field or law.depth):
        return None
    if law.has_free or (polynomials := _polynomials_of(law)) is None:
        return None
    basis, comm = polynomials.chaos.basis, target.comm
    # A PDE that takes a chaos as its input is solved to first order only.
    if (
        any(
            isinstance(x, Solved) and polynomials.variable in set(x.load.operands())
            for x in field.value.map.operands()
        )
        or 32 * basis.size * target.layout.size > memory_per_rank(comm) * comm.size
    ):
        return None

    exact, (linear, stand_ins) = written.exact(), stood_in(formula)
    remainder = ExactQuantity(exact.expression - linear, (*exact.stand_ins, *stand_ins), law)
    nodes, (points, matrix) = SamplesAtNodes(remainder.pointwise, target), projection(basis)
    coefficients, count = np.zeros((target.layout.owned, basis.size)), points.shape[1]
    with progress_bar(comm, "derive", count, count * target.layout.size > _SLOW_VALUES) as progress:
        for columns in chunks(count, target.layout.size, comm):
            germs, weights = points[:, columns], matrix[columns]
            deviations = remainder.deviations(polynomials.deviations(germs), germs.shape[1])
            values = split(nodes.values(remainder.tables(deviations)), target.parts)
            if not np.isfinite(largest(comm, np.nan_to_num(values, nan=np.inf, posinf=np.inf))):
                return None
            touched = np.unique(weights.indices)
            coefficients[:, touched] += values @ weights[:, touched].toarray()
            progress.update(germs.shape[1])
    terms = Tall(coefficients[:, 1:], target.layout, polynomials.chaos.layout)
    return Affine(target, coefficients[:, 0].copy(), LinearMap.of(polynomials.variable, terms))


def check_projection(written: WrittenQuantity, formula: Formula) -> None:
    """Warn if a formula misses the quantity at random germs. Collective."""
    law = written.field.law
    polynomials = _polynomials_of(law)
    assert polynomials is not None
    germs = RandomStream(0, range(_CHECKS)).normal(np.arange(polynomials.chaos.basis.dimension))
    variables = polynomials.deviations(germs)
    exact, projected = (
        at_centres(x, x.deviations(variables, _CHECKS))
        for x in (written.exact(), ExactQuantity(*stood_in(formula), law))
    )
    mean, error = projected.mean(axis=-1, keepdims=True), root_mean_square(exact - projected)
    size, spread = np.abs(mean[..., 0]), root_mean_square(projected - mean)
    if written.inputs:
        # A truncated field times an input has terms beyond the order, which are rightly dropped.
        spread += (POOR / _POOR if written.is_linear_in_field else _POOR) * size
    warn_if_poor(formula.value.cells, size, spread, error, "polynomial expansion", _POOR)
