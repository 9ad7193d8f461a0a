"""The random vector behind a `Field`, as the other layers work with it.

A field is `offset + map(variables)`, where the variables follow a law. Its uncertain inputs are
other maps of the same variables, which is what keeps them correlated with it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.fields.formula import Formula, FormulaTerm
from statfem_dolfinx.fields.forward_model import ForwardModel
from statfem_dolfinx.fields.marginals import Marginals
from statfem_dolfinx.fields.mixture.law import MixtureLaw
from statfem_dolfinx.fields.mixture.marginals import marginals_of
from statfem_dolfinx.fields.mixture.spread import mixture_std
from statfem_dolfinx.fields.nonlinear.sampled import SampledQuantity
from statfem_dolfinx.fields.spread import draws, standard_deviation, warn_if_unbounded
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.observations.sensors import Sensors
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.piola.nodes import evaluation, has_moments, node_space, row_factors
from statfem_dolfinx.spaces.placement import Outside
from statfem_dolfinx.spaces.pointwise.evaluation import Pointwise
from statfem_dolfinx.spaces.quantity import ExpansionPoint, Quantity, QuantityFunction
from statfem_dolfinx.spaces.space import Space
from statfem_dolfinx.spaces.subspaces import InBlock, subspace

# A quantity with a kink at the mean is expanded this many standard deviations away from it.
_BESIDE = 1e-6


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
        known_std: The standard deviation of `at_nodes` and its relative error, if they were found
            another way.
        has_unknown_inputs: Whether some coefficients were uncertain that `inputs` does not name,
            as in a chaos prior that was loaded without them.
        formula: For a derived field, its values between the nodes. It is `None` if they are the
            interpolant of the nodal values.
        singular: For a derived field, whether each owned row is a limit from inside a cell.
        sampled: For a field that was derived from samples, its quantity with those samples.
    """

    value: Affine
    law: Law
    inputs: Mapping[Any, Affine | None] = field(default_factory=dict)
    forward_model: ForwardModel | None = None
    linearised_at: Mapping[Any, Array] = field(default_factory=dict)
    known_std: tuple[Array, float] | None = None
    has_unknown_inputs: bool = False
    formula: Formula | None = None
    singular: np.ndarray | None = None
    sampled: SampledQuantity | None = None

    @property
    def space(self) -> Space:
        """The space of the nodal values."""
        return self.value.space

    @property
    def is_interpolant(self) -> bool:
        """Whether its values between the nodes are the interpolant of those at the nodes."""
        return self.formula is None and (self.sampled is None or self.sampled.is_interpolated)

    @cached_property
    @single_threaded
    def mean(self) -> Array:
        """The mean of the owned rows."""
        return self.checked_bounded(self.value.values(self.law.mean, 1)[:, 0], "mean")

    @cached_property
    def std(self) -> tuple[Array, float]:
        """The standard deviation of the owned rows, and its relative standard error."""
        return self.std_within(None)

    @cached_property
    def marginals(self) -> Marginals:
        """The distribution of each owned row, less its mean."""
        return marginals_of(self.law, self.value.map, self.std[0])

    def std_within(self, tolerance: float | None) -> tuple[Array, float]:
        """Return what `std` holds, for a tolerance as in `Field.std`."""
        find = mixture_std if isinstance(self.law, MixtureLaw) else standard_deviation
        values, error = self.known_std or find(self.law, self.value.map, tolerance)
        is_missed = tolerance is not None and error > tolerance
        if is_missed and (self.known_std or self.law.sampling_error(self.value.map)):
            warn(
                f"This field's std is known only from samples, to a relative standard error of "
                f"{error:.2g}, which is above the tolerance. Make the field from more samples."
            )
        return self.checked_bounded(values, "standard deviation"), error

    @property
    def at_nodes(self) -> "DiscreteField":
        """This field with values at points as its rows, of which all statistics are taken.

        It is this one, unless its unknowns are moments, as those of Raviart-Thomas elements are.
        """
        return self._on_node_space if has_moments(self.space) else self

    @cached_property
    def _on_node_space(self) -> "DiscreteField":
        matrix, point = evaluation(self.space), dict(self.linearised_at)
        if None in point:
            point[None] = (matrix @ point[None][:, None])[:, 0]
        value = self.value.then(matrix, node_space(self.space))
        return replace(self, value=value, linearised_at=point, forward_model=None, singular=None)

    def checked_bounded(self, rows: Array, name: str) -> Array:
        """Return a statistic's owned rows, with a warning if it has no limit at singular nodes."""
        if self.singular is not None:
            limits, others = rows[self.singular], rows[~self.singular]
            warn_if_unbounded(self.space.comm, limits, others, f"The {name} at some nodes")
        return rows

    def under(self, law: Law) -> "DiscreteField":
        """Return the same function of the variables, when they follow another law.

        Quantities of the result are linearised at the means under that law.
        """
        return self.changed(law=law, linearised_at={})

    def scaled(self, factors: Array) -> "DiscreteField":
        """Return this field with each entry of its value multiplied by a factor."""
        value, space, formula = self.value, self.space, self.formula
        rows: Array | float
        if (factors == factors[0]).all():
            rows = factor = float(factors[0])
            if factor != 1:  # which keeps an update from touching the nodes
                value = replace(value, offset=factor * value.offset, map=factor * value.map)
        else:
            rows = row_factors(space, factors)
            value = value.then(Sparse.diagonal_of(rows, space.layout), space)
        if formula is not None:
            formula = formula.scaled(factors, space)
        point = {key: rows * x if key is None else x for key, x in self.linearised_at.items()}
        return self.changed(value=value, formula=formula, linearised_at=point)

    def plus(self, deviation: LinearMap) -> "DiscreteField":
        """Return this field plus a map, of variables that its law holds, into the same space."""
        formula = self.formula
        if formula is not None and deviation.terms:
            formula = formula.plus(Affine(self.space, np.zeros_like(self.value.offset), deviation))
        return self.changed(value=self.value.plus(deviation), formula=formula)

    def changed(self, **changes: Any) -> "DiscreteField":
        """Return a field with some attributes changed, less what was known of this one alone."""
        changes.setdefault("sampled", None)
        return replace(self, forward_model=None, known_std=None, **changes)

    def sensors_for(
        self, sets: Sequence[Observations], outside: Outside, *, nonlinear: bool = False
    ) -> Sensors:
        """Return the observation operator of some sets, whose quantities may be `nonlinear`."""
        return Sensors.on(self.space, sets, self._linearised, outside, nonlinear=nonlinear)

    def read_by(self, sensors: Sensors) -> tuple[Array, LinearMap]:
        """Return what the sensors read of this field, as `offset + map(variables)`.

        The offset has an entry for each of their rows, on every rank.
        """
        parts = [(x, self.input(key)) for key, x in sensors.input_matrices.items()]
        if self.formula is None:
            offset, deviation = np.zeros(sensors.layout.owned), LinearMap(sensors.layout)
            parts.insert(0, (sensors.matrix, self.value))
        else:
            _, offset, deviation = self.formula.read_by(sensors)
        for matrix, function in parts:
            offset = offset + (matrix @ function.offset[:, None])[:, 0]
            deviation += function.map.then(matrix)
        return sensors.layout.gather(offset) + sensors.shift, deviation

    def target_space(
        self, shape: tuple[int, ...], V: fem.FunctionSpace | None, parts: int
    ) -> Space:
        """Return the space for a quantity of the field: the user's, or a discontinuous one."""
        own = self.space
        nodes = fem.functionspace(own.mesh, ("DG", own.degree, shape)) if V is None else V
        target = Space(nodes, own.cells, parts == 2)
        if target.mesh is not own.mesh or target.shape != shape:
            raise InputError(f"The space must be on the field's mesh and have shape {shape}.")
        return target

    def expanded(self, quantity: QuantityFunction, *, beside: bool = False) -> tuple[Formula, int]:
        """Return a quantity of the field and its inputs, to first order.

        Args:
            quantity: The quantity.
            beside: Whether to expand it a little way towards one sample, to avoid a kink.

        Returns:
            The quantity as a random field, and its parts: 2 if it is complex, else 1.
        """
        own, cells = self._expansion, self.space.cells
        if beside:
            _, sample = next(draws(self.law, range(1), 0, cells.comm))
            own = own.moved([_BESIDE * x.map.forward(sample, 1)[:, 0] for _, x in own.terms])
        linear = self._linearised(quantity, own)
        terms = list(own.then(linear.derivative).terms)
        for key, (point, derivative) in linear.input_derivatives.items():
            function = self.input(key)
            deviation = replace(function, offset=function.offset - point.rows)
            terms.append(FormulaTerm(Pointwise(derivative, cells), deviation))
        centre = None if self.linearised_at or beside else self.law
        return Formula(Pointwise(linear.value, cells), tuple(terms), centre), linear.parts

    @cached_property
    def _expansion(self) -> Formula:
        """This field as a formula whose value is the point at which quantities are linearised."""
        if self.formula is not None:
            return self.formula if self.linearised_at else self.formula.centred(self.law)
        point = self.linearised_at.get(None)
        return Formula.of(self.value, self.mean if point is None else point)

    def _linearised(self, quantity: QuantityFunction, about: Formula | None = None) -> Quantity:
        def point_of(key: Any) -> ExpansionPoint:
            function, rows = self.input(key), self.linearised_at.get(key)
            rows = function.values(self.law.mean, 1)[:, 0] if rows is None else rows
            return ExpansionPoint(function.space, rows)

        space, own = self.space, (about or self._expansion).value.expression
        if isinstance(quantity, InBlock):  # a block outside the mixed element
            part, point = subspace(space, quantity.block), self.linearised_at.get(None, self.mean)
            space = part.space
            own = space.function((part.restriction @ point[:, None])[:, 0], "mean")
        linear = Quantity(quantity, space, own, self.inputs, point_of)
        if linear.holds_certain and about in (None, self._expansion):
            self.warn_of_unknown_inputs()
        return linear

    def warn_of_unknown_inputs(self) -> None:
        """Warn that a quantity's Functions and Constants may be inputs that were not loaded."""
        if self.has_unknown_inputs:
            warn(
                "The quantity holds a Function or Constant, which is taken as certain: this field "
                "was loaded without its uncertain coefficients. Name them, with "
                "load(..., uncertain=[...])."
            )

    def input(self, key: Any) -> Affine:
        """Return an uncertain coefficient that a quantity holds, unless it was not kept."""
        if (function := self.inputs[key]) is None:
            raise InputError(
                "The quantity holds an uncertain coefficient, whose correlation with this field "
                "was not kept. Give it to monte_carlo as one of its quantities=..., or use "
                "chaos_prior."
            )
        return function
