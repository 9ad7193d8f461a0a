"""From the fields of each component to the fields of their mixture."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.formula import Formula, FormulaTerm
from statfem_dolfinx.fields.mixture.group import Component, Group
from statfem_dolfinx.fields.mixture.law import MixtureLaw
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.chaos import chaos_of
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sharing import stand_ins
from statfem_dolfinx.random.sources import Variable
from statfem_dolfinx.spaces.pointwise.evaluation import Pointwise
from statfem_dolfinx.spaces.space import Space


def mixed_fields(
    weights: ArrayLike,
    component: Callable[[int], Sequence[DiscreteField]],
    labels: Sequence[Hashable] | None = None,
    grouped: Callable[[Sequence[Component], Array], Group] = Group,
) -> list[DiscreteField]:
    """Average some fields over components. Collective.

    Args:
        weights: A positive number for each component, the same on every rank.
        component: Makes the fields of the component with a given number, all under one law. They
            may differ between components in their law, offsets and maps. It is called when a
            component is needed, and again if there was no room to keep it.
        labels: Components with equal labels are made together. By default each is alone.
        grouped: Makes the group of some components, given their weights.

    Returns:
        The mixture of each of the fields, all under one law.
    """
    shares = np.array(weights, dtype=float)
    shares /= shares.sum()
    if len(shares) == 1:
        return list(component(0))
    by_label: dict[Hashable, list[int]] = {}
    for index, label in enumerate(range(len(shares)) if labels is None else labels):
        by_label.setdefault(label, []).append(index)
    # The largest group comes first, as it is asked whether groups are quick.
    members = sorted(map(np.array, by_label.values()), key=len, reverse=True)

    reference = component(int(members[0][0]))
    slots = _Slots(reference)

    def make_group(number: int, made: Sequence[Component] = ()) -> Group:
        rest = [slots.component(component(int(k))) for k in members[number][len(made) :]]
        return grouped([*made, *rest], shares[members[number]])

    first = make_group(0, [slots.component(reference)])
    law = MixtureLaw(shares, members, make_group, first, slots.polynomials)
    return slots.fields(reference, law)


class _Slots:
    """A variable for each distinct random function of some fields: values, inputs and deviations.

    A derived field's formula holds UFL, which cannot be averaged. So where ρ scales it, ρ is moved
    from the UFL into the random functions, and the UFL is then that of every component.

    Attributes:
        polynomials: If the fields hold a chaos, one more variable for its polynomials.
    """

    def __init__(self, reference: Sequence[DiscreteField]):
        self._spaces: dict[int, Space] = {}
        self._variables: list[Variable] = []
        known: dict[int, Variable] = {}
        for function in (functions := self._functions(reference)):
            self._variables.append(known.setdefault(id(function), Variable(function.space.layout)))
        self._chaos = chaos_of(reference[0].law)
        self.polynomials = self._chaos and Variable(self._chaos.layout)
        for variable in (*self._variables, *filter(None, [self.polynomials])):
            variable.summarises = stand_ins(reference[0].law.variables)
        self._mixed = [
            replace(x, offset=np.zeros_like(x.offset), map=LinearMap.of(variable))
            for x, variable in zip(functions, self._variables, strict=True)
        ]

    def component(self, fields: Sequence[DiscreteField]) -> Component:
        """Return the component that has these fields."""
        values = dict(zip(self._variables, self._functions(fields), strict=True))
        if self._chaos and self.polynomials:  # they have no space, and nothing asks for theirs
            zero = np.zeros(self._chaos.layout.owned)
            values[self.polynomials] = Affine(fields[0].space, zero, LinearMap.of(self._chaos))
        return Component(fields[0].law, values)

    def fields(self, reference: Sequence[DiscreteField], law: MixtureLaw) -> list[DiscreteField]:
        """Return the mixture's fields."""
        functions, fields = iter(self._mixed), []
        for field in reference:
            value, formula = next(functions), None
            inputs = {key: x and next(functions) for key, x in field.inputs.items()}
            if field.formula is not None:
                known, derivatives = _unscaled_expressions(field, self._spaces)
                formula = Formula(
                    known, tuple(FormulaTerm(x, next(functions)) for x in derivatives)
                )
            fields.append(replace(field.under(law), value=value, inputs=inputs, formula=formula))
        return fields

    def _functions(self, fields: Sequence[DiscreteField]) -> list[Affine]:
        functions = []
        for field in fields:
            functions += [field.value, *(x for x in field.inputs.values() if x)]
            if field.formula is not None:
                functions += _scaled_deviations(field, self._spaces)
        return functions


def _factor_space(field: DiscreteField, spaces: dict[int, Space]) -> Space:
    """Return the space of a number that is uniform over the field's mesh. It is made once."""
    own = field.space
    if id(own) not in spaces:
        spaces[id(own)] = Space(fem.functionspace(own.mesh, ("DG", 0)), own.cells, False)
    return spaces[id(own)]


def _scaled_deviations(field: DiscreteField, spaces: dict[int, Space]) -> list[Affine]:
    """Return ρ − 1 and ρ δᵢ for each entry of a scaled formula, and then its further deviations."""
    formula = field.formula
    assert formula is not None
    if formula.scaled_from is None:
        return [term.deviation for term in formula.terms]
    (unscaled, factors), space = formula.scaled_from, _factor_space(field, spaces)
    functions = []
    for rho in factors.tolist():
        functions.append(
            Affine(space, np.full(space.layout.owned, rho - 1), LinearMap(space.layout))
        )
        functions += [replace(x, offset=rho * x.offset, map=rho * x.map) for _, x in unscaled.terms]
    return functions + [term.deviation for term in formula.terms[len(unscaled.terms) :]]


def _unscaled_expressions(
    field: DiscreteField, spaces: dict[int, Space]
) -> tuple[Pointwise, list[Pointwise]]:
    """Return a formula's value, and the derivatives that go with `_scaled_deviations`."""
    formula, own = field.formula, field.space
    assert formula is not None
    if formula.scaled_from is None:
        return formula.value, [term.derivative for term in formula.terms]
    unscaled, derivatives = formula.scaled_from[0], []
    by_factor: Any = ufl.TestFunction(_factor_space(field, spaces).V)
    for unit in np.eye(len(own.scalars)):
        entry = unscaled.scaled(unit, own)
        derivatives.append(Pointwise(by_factor * entry.value.expression, own.cells))
        derivatives += [term.derivative for term in entry.terms]
    further = [term.derivative for term in formula.terms[len(unscaled.terms) :]]
    return unscaled.value, derivatives + further
