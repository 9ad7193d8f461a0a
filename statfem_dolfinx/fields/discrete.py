"""The random vector behind a `Field`, as the other layers work with it.

A field is `offset + map(variables)`, where the variables follow a law. Its uncertain inputs are
other maps of the same variables, which is what keeps them correlated with it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.forward_model import ForwardModel
from statfem_dolfinx.fields.spread import standard_deviation
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.observations.sensors import Sensors
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.placement import Outside
from statfem_dolfinx.spaces.quantity import ExpansionPoint, Quantity, QuantityFunction
from statfem_dolfinx.spaces.space import Space


@dataclass(frozen=True, eq=False)
class DiscreteField:
    """A field's nodal values as a random vector. Every method is collective.

    Attributes:
        value: The nodal values as an affine function of random variables.
        law: The joint distribution of those variables.
        inputs: Each uncertain coefficient as a function of the same variables. It is `None` for a
            coefficient whose correlation with the field was not kept.
        forward_model: The model that `value` linearises, if it is still known.
        linearised_at: The owned rows of the inputs, and under the key `None` those of the field,
            at which the model was linearised. It is empty if that was at their means.
        known_std: The standard deviation and its relative error, if they were found another way.
        has_unknown_inputs: Whether some coefficients were uncertain that `inputs` does not name,
            as in a chaos prior that was loaded without them.
    """

    value: Affine
    law: Law
    inputs: Mapping[Any, Affine | None] = field(default_factory=dict)
    forward_model: ForwardModel | None = None
    linearised_at: Mapping[Any, Array] = field(default_factory=dict)
    known_std: tuple[Array, float] | None = None
    has_unknown_inputs: bool = False

    @property
    def space(self) -> Space:
        """The space of the nodal values."""
        return self.value.space

    @cached_property
    @single_threaded
    def mean(self) -> Array:
        """The mean of the owned rows."""
        return self.value.offset + self.value.map.forward(self.law.mean, 1)[:, 0]

    @cached_property
    def std(self) -> tuple[Array, float]:
        """The standard deviation of the owned rows, and its relative standard error."""
        return self.known_std or standard_deviation(self.law, self.value.map)

    def under(self, law: Law) -> "DiscreteField":
        """Return the same function of the variables, when they follow another law."""
        return replace(self, law=law, forward_model=None, known_std=None)

    def scaled(self, factors: Array) -> "DiscreteField":
        """Return this field with each entry of its value multiplied by a factor."""
        value, space = self.value, self.space
        if (factors == factors[0]).all():
            factor = float(factors[0])
            value = replace(value, offset=factor * value.offset, map=factor * value.map)
        else:
            rows = factors[space.row_components // space.parts]
            value = value.then(Sparse.diagonal_of(rows, space.layout), space)
        return replace(self, value=value, forward_model=None, known_std=None)

    def plus(self, deviation: LinearMap) -> "DiscreteField":
        """Return this field plus a map, of variables that its law holds, into the same space."""
        return replace(self, value=self.value.plus(deviation), forward_model=None, known_std=None)

    def sensors_for(self, sets: Sequence[Observations], outside: Outside) -> Sensors:
        """Return the observation operator of some sets of observations of this field."""
        return Sensors.on(self.space, sets, self.linearise, outside)

    def read_by(self, sensors: Sensors) -> tuple[Array, LinearMap]:
        """Return what the sensors read of this field, as `offset + map(variables)`.

        The offset has an entry for each of their rows, on every rank.
        """
        deviation = self.through({None: sensors.matrix} | sensors.input_matrices, sensors.layout)
        offset = sensors.matrix @ self.mean[:, None] - deviation.forward(self.law.mean, 1)
        return sensors.layout.gather(offset)[:, 0], deviation

    def linearise(self, quantity: QuantityFunction) -> Quantity:
        """Return a quantity of the field and its inputs, to first order about their means."""

        def point(field: DiscreteField) -> ExpansionPoint:
            return ExpansionPoint(field.space, lambda: field.mean)

        inputs = {
            key: ExpansionPoint(self.space, _unlinked)
            if x is None
            else point(DiscreteField(x, self.law))
            for key, x in self.inputs.items()
        }
        return Quantity(quantity, point(self), inputs)

    def through(self, matrices: Mapping[Any, Sparse], rows: Layout) -> LinearMap:
        """Return the sum of matrices times the inputs' maps. The key `None` is the field itself."""
        total = LinearMap(rows)
        for key, matrix in matrices.items():
            value = self.value if key is None else self.inputs[key]
            total += (value or _unlinked()).map.then(matrix)
        return total


def _unlinked() -> NoReturn:
    raise InputError(
        "The quantity holds an uncertain coefficient, whose correlation with this field was not "
        "kept. Give it to monte_carlo as one of its quantities=..., or use chaos_prior."
    )
