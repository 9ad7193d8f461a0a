"""The derivatives of the log evidence by ρ, the scales and the noise, which need no solve.

With α = P r, the derivative by any number θ is ½ tr((ααᵀ − P) ∂S/∂θ) + αᵀ ∂(prior mean)/∂θ
(Rasmussen and Williams, Gaussian processes for machine learning, chapter 5).
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from statfem_dolfinx.inference.gaussian.sensor.blocks import ModelBlocks
from statfem_dolfinx.inference.gaussian.sensor.means import Means
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Free, Number, Values


def evidence_gradient(
    model: DiscreteModel,
    blocks: ModelBlocks,
    values: Values,
    means: Means,
    weights: Array,
    sensitivity: Array,
    by_effect: Array | None,
) -> dict[Free, float]:
    """Return the derivative by each free number that is no shape parameter of any source.

    Args:
        model: The model.
        blocks: Its covariances at the sensors.
        values: The values of the free numbers.
        means: The mean readings.
        weights: The derivative by the channels' prior mean, which is α for a Gaussian prior.
        sensitivity: Twice the derivative by their covariance, which is then ααᵀ − P.
        by_effect: For a source that is not Gaussian, the derivative by the readings of each of its
            entries. The other two then leave that source's covariance out.
    """
    rho, prior = model.rho_at_sensors(values), blocks.prior.total(values)
    by_varying, by_log_std = means.derivatives(weights, sensitivity)

    by_rho = weights * model.prior_at_sensors
    if by_effect is not None and model.non_gaussian is not None:
        effect = model.non_gaussian.at_sensors
        by_rho += np.einsum("ij,ij->i", by_effect, effect)
        prior -= effect @ effect.T
    by_rho += (sensitivity * prior) @ rho
    if model.renewed_law.parts:
        by_rho += (by_varying * blocks.renewed.total(values)) @ rho
    rhos = model.declared.rhos
    by_entry = np.bincount(np.maximum(model.channels.entry, 0), by_rho, len(rhos))

    by_discrepancy = by_varying if model.discrepancy_varies else sensitivity
    gradient = defaultdict[object, float](float)
    for number, derivative in (
        *zip((parameter.number for parameter in rhos), by_entry, strict=True),
        *blocks.prior.scale_gradient(values, sensitivity * np.outer(rho, rho)),
        *blocks.discrepancy.scale_gradient(values, by_discrepancy),
        *blocks.bias.scale_gradient(values, sensitivity),
        *_offset_gradient(model, values, sensitivity),
        *model.likelihood.gradient(values, by_log_std).items(),
    ):
        gradient[number] += float(derivative)
    shapes = {p.number for part in model.free_sources for p in part.source.shape}
    return {free: gradient[free] for free in model.frees if free not in shapes}


def _offset_gradient(
    model: DiscreteModel, values: Values, sensitivity: Array
) -> Iterator[tuple[Number, float]]:
    """Yield the derivative by the standard deviation of each set's offsets."""
    for part, reached in model.bias_offsets.items():
        (scale,) = part.source.parameters
        yield scale.number, scale.value(values) * sensitivity.diagonal()[reached].sum()
