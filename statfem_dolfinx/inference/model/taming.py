"""The readings without their wildest values, from which a search takes its scales.

One logger's error code of −9999 would otherwise set the ranges and the default priors of all free
numbers, before `StudentT` noise could find it out. Nothing here communicates.
"""

import numpy as np

from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Free

# A residual is cut back to this many times the size that this share of its set's stay below.
_WILD, _SOUND_SHARE = 5.0, 0.8
_STEPS = 60


def tamed_readings(model: DiscreteModel, expected: Array) -> Array:
    """Return the table of readings, with the wild ones under `StudentT` noise cut back.

    Args:
        model: The model.
        expected: The prior mean of each channel, with one for a free ρ.
    """
    values, is_heavy = model.channels.values.copy(), model.likelihood.is_heavy
    basis = model.trend_at_sensors
    if any(isinstance(rho.number, Free) for rho in model.declared.rhos):
        basis = np.column_stack([basis, expected])
    for index in np.unique(model.channels.set_index[is_heavy.any(axis=0)]):
        at = (is_heavy & (model.channels.set_index == index)).nonzero()
        residuals = _least_absolute(values[at] - expected[at[1]], basis[at[1]])
        # The fit passes through as many readings as it has functions.
        sizes = np.sort(np.abs(residuals))[basis.shape[1] :]
        if len(sizes) and (limit := _WILD * np.quantile(sizes, _SOUND_SHARE, method="lower")):
            values[at] += residuals.clip(-limit, limit) - residuals
    return values


def _least_absolute(values: Array, basis: Array) -> Array:
    """Return the residuals of a least-absolute-deviations fit, by reweighted least squares."""
    basis, roots = basis[:, basis.any(axis=0)], np.ones(len(values))
    basis, residuals = basis / np.linalg.norm(basis, axis=0), values
    for _ in range(_STEPS if basis.size else 0):
        residuals = values - basis @ np.linalg.lstsq(roots[:, None] * basis, roots * values)[0]
        if not (floor := 1e-3 * np.median(np.abs(residuals))):
            break
        roots = np.maximum(np.abs(residuals), floor) ** -0.5
    return residuals
