"""Conditioning again, on new readings of the same sensors."""

from typing import Any

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.inference.gaussian.route import Conditioning
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.observations.readings import Data, Observations, read_again


def updated(earlier: Conditioning, values: Any, keep: bool) -> Conditioning:
    """Condition the same model on the readings that `Posterior.update` takes. Collective."""
    route = earlier.route.with_model(read_anew(earlier.model, values, keep))
    return route.condition(earlier.values)


def read_anew(model: DiscreteModel, values: Any, keep: bool) -> DiscreteModel:
    """Return the model with the readings that `Posterior.update` takes. Collective."""
    declared = model.declared
    data: Data
    if isinstance(declared.observations, Observations):
        data = read_again(declared.sets[0], values, keep)
    elif isinstance(values, list | tuple) and len(values) == len(declared.sets):
        data = [read_again(x, new, keep) for x, new in zip(declared.sets, values, strict=True)]
    else:
        raise InputError(
            f"Give a list of {len(declared.sets)} arrays, one for each set of observations."
        )
    return model.with_observations(data)
