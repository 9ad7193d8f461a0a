"""Whether a quantity's first-order expansion will do, judged from a few samples.

For a sample δ of the deviations from the means, the expansion leaves the remainder

    r = q(δ) − q(0) − q′(0) δ,

which is found at the centre of every cell. Its root mean square is set against that of q′(0) δ.
"""

from collections.abc import Sequence

import numpy as np

from statfem_dolfinx.errors import warn
from statfem_dolfinx.fields.mixture.law import MixtureLaw
from statfem_dolfinx.fields.nonlinear.exact import ExactQuantity, WrittenQuantity
from statfem_dolfinx.fields.spread import draws
from statfem_dolfinx.linalg.layout import Array, largest
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.laws import Product
from statfem_dolfinx.spaces.cells import Cells

_SAMPLES, _STEP = 24, 1e-5
# A remainder of this share of the std is poor. That is so for the exponential of a Gaussian whose
# std is a third, and for the modulus of one whose mean is 1.5 stds from zero.
POOR = 0.3
_SMALL = POOR / 2
# It must also reach this share of the largest std, and exceed the round-off of the differences.
_MATTERS, _ROUND_OFF = 0.1, 1e-9


def check_first_order(written: WrittenQuantity, *, with_inputs: bool) -> None:
    """Warn if a quantity is far from linear in the field, or `with_inputs`. Collective."""
    with_inputs = with_inputs and bool(written.inputs)
    law = written.field.law
    if law.has_free or (written.is_linear_in_field and not with_inputs):
        return
    quantity = written.exact()
    if written.is_linear_in_field and _inputs_hardly_vary(quantity):
        return
    batches = [
        quantity.deviations(variables, columns.stop - columns.start)
        for columns, variables in draws(law, range(_SAMPLES), 0, written.field.space.comm)
    ]
    deviations = [np.hstack(blocks) for blocks in zip(*batches, strict=True)]
    cells = quantity.pointwise.cells
    if not written.is_linear_in_field:
        alone = [
            0 * x if y.is_input else x for x, y in zip(deviations, quantity.stand_ins, strict=True)
        ]
        if warn_if_poor(cells, *_sizes(quantity, alone), "first-order expansion"):
            return
    if with_inputs:
        size, spread, remainder = _sizes(quantity, deviations)
        if law.is_gaussian or (isinstance(law, MixtureLaw) and law.has_gaussian_components):
            # The field is then of first order in its inputs too. In a stress, the remainder of the
            # product E·ε(u) makes up for the one that u lacks, so it is no error unless it is huge.
            spread = np.hypot(size, spread)
        warn_if_poor(cells, size, spread, remainder, "first-order expansion")


def _inputs_hardly_vary(quantity: ExactQuantity) -> bool:
    """Say whether a quantity that is linear in the field is sure to be nearly so in its inputs.

    This spares a stress the samples of the whole posterior, which cost more than its std. Gaussian
    inputs vary no more than they did before the readings, so their own sources serve. Noise stands
    for the field, and shows how much they change the quantity's derivative.
    """
    law, comm = quantity.law, quantity.pointwise.cells.comm
    used = {y for x in quantity.stand_ins if x.is_input for y in x.value.map.operands()}
    sources = Product(x for x in law.unconditioned if x.source in used)
    if not law.is_gaussian or used.intersection(law.variables) != set(sources.variables):
        return False
    stream = RandomStream(0, range(_SAMPLES))
    variables, still, noisy = sources.draw(stream.child(0)), [], []
    for _, value, is_input in quantity.stand_ins:
        deviation = value.map.forward(variables if is_input else {}, _SAMPLES)
        still.append(deviation)
        if not is_input:
            scale = largest(comm, value.values(law.mean, 1)) or 1.0
            deviation = scale * stream.child(1).normal(value.space.layout.indices)
        noisy.append(deviation)
    size, spread, remainder = _sizes(quantity, still)
    is_small = remainder <= _SMALL * np.hypot(size, spread) + _ROUND_OFF * largest(comm, size)
    _, spread, remainder = _sizes(quantity, noisy)
    is_small &= remainder <= _SMALL * spread + _ROUND_OFF * largest(comm, spread)
    return not comm.allreduce(int(not is_small.all()))


def _sizes(quantity: ExactQuantity, deviations: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Return |q(0)|, the first-order std and the remainder's size, each (cells, entries)."""
    centre = at_centres(quantity, [0 * x[:, :1] for x in deviations])
    with np.errstate(all="ignore"):
        ahead, behind = (at_centres(quantity, [h * x for x in deviations]) for h in (_STEP, -_STEP))
        linear = (ahead - behind) / (2 * _STEP)
        remainder = at_centres(quantity, deviations) - centre - linear
        return np.abs(centre[..., 0]), root_mean_square(linear), root_mean_square(remainder)


def at_centres(quantity: ExactQuantity, deviations: Sequence[Array]) -> Array:
    """Return a quantity at the centres of the owned cells, shape (cells, entries, samples)."""
    cells, tables = quantity.pointwise.cells, quantity.tables(deviations)
    centre = cells.vertices.mean(axis=0)[None, None]
    return quantity.pointwise.sampled(tables, np.arange(cells.count), centre).values[:, 0]


def root_mean_square(samples: Array) -> Array:
    """Return the root mean square over the last axis."""
    return np.sqrt((np.abs(samples) ** 2).mean(axis=-1))


def warn_if_poor(
    cells: Cells, size: Array, spread: Array, error: Array, method: str, allowed: float = POOR
) -> bool:
    """Warn of cells in which an error is not finite or is large against the spread. Collective.

    The arrays hold the size of the quantity, its spread and the error, in shape (cells, entries).
    """
    comm, spread = cells.comm, np.nan_to_num(spread, posinf=0.0)
    least = max(
        _MATTERS * largest(comm, spread),
        _ROUND_OFF * largest(comm, np.nan_to_num(size, posinf=0.0)),
    )
    is_poor = ~(error <= np.maximum(allowed * spread, least))
    if poor := comm.allreduce(int(is_poor.any(axis=1).sum())):
        warn(
            f"The {method} of this quantity is poor in {poor} of {comm.allreduce(cells.count)} "
            f"cells: it is off by over {allowed:.0%} of the standard deviation, so the mean and "
            "the quantiles are wrong there. Use derive(quantity, samples=1000), which does not "
            "expand it."
        )
    return bool(poor)
