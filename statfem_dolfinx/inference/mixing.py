"""Posterior fields that are averaged over many hyperparameters."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

from numpy.typing import ArrayLike

from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.mixture.fields import mixed_fields
from statfem_dolfinx.inference.gaussian.sensor.mixture.group import sensor_group


def mixed(
    weights: ArrayLike,
    component: Callable[[int], Sequence[DiscreteField]],
    shapes: Sequence[Hashable] | None = None,
) -> list[DiscreteField]:
    """Average the fields of one model over values of its free numbers. Collective.

    Args:
        weights: A positive number for each set of values, the same on every rank.
        component: Makes the fields for the set with a given number, under one new law. It is called
            when they are needed, and again if there was no room to keep them.
        shapes: On the sensor route, the free lengths and other shapes in each set. Sets with equal
            shapes share their solves, so that many scales cost little more than one. By default
            every set is taken to need a factorisation of its own.

    Returns:
        The mixture of each of the fields, all under one law.
    """
    return mixed_fields(weights, component, shapes, partial(sensor_group, shared={}))
