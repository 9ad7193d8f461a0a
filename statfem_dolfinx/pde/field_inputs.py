"""A `Field` as the distribution of an uncertain coefficient.

The coefficient becomes the field's own function of the field's own variables. So the new prior
stays correlated with the field, and with the coefficients that made the field uncertain.
Everything here is collective.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import ufl
from dolfinx import fem

from statfem_dolfinx.compat import share_values
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.derived import derived
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.sharing import Renaming, are_equal, require_same_ranks
from statfem_dolfinx.spaces.space import Space


def field_value(
    coefficient: fem.Function | fem.Constant, distribution: Any, name: str, near: Space
) -> Affine | None:
    """Return a `Field` as the random function of a coefficient, or `None` for anything else."""
    if not isinstance(distribution, Field):
        _refuse_likeness(distribution, name)
        return None
    field = distribution.discrete
    require_same_ranks({f"The Field of {name}": field.space.comm, "the forms": near.comm})
    if field.space.shape != coefficient.ufl_shape:
        raise InputError(
            f"{name} has shape {coefficient.ufl_shape}, but its Field has shape "
            f"{field.space.shape}. Take a part of the field with .sub(i) or .derive(...)."
        )
    if field.space.layout is not field.space.main.layout:
        raise InputError(f"The Field of {name} has multipliers. Give one of its blocks, .sub(i).")
    if field.space.parts > near.parts:
        raise InputError(
            f"The Field of {name} is complex, but the forms are real at their present values. "
            f"Set {name} to the field's mean first."
        )
    if isinstance(coefficient, fem.Function):
        return _on_space(field, coefficient.function_space, name)
    if not field.value.is_uniform:
        raise InputError(
            f"{name} is a Constant, but its Field varies in space. Make it a Function on the "
            "field's function_space, or give it the posterior.input(...) of a Constant."
        )
    return _on_mesh(field.value, near)


def _refuse_likeness(distribution: Any, name: str) -> None:
    """Refuse what a user may well take for a `Field`."""
    kind = type(distribution).__name__
    if hasattr(distribution, "log_evidence"):
        raise InputError(
            f"{name} is declared with a whole {kind}. Give one of its fields: .solution, "
            ".response or .input(coefficient)."
        )
    if hasattr(distribution, "function_space") and hasattr(distribution, "std"):
        raise InputError(
            f"{name} is declared with a {kind}, which holds no correlations. Save the field with "
            "samples=1000, and load that."
        )


def _on_space(field: DiscreteField, V: fem.FunctionSpace, name: str) -> Affine:
    own = field.space
    if own.mesh is not V.mesh:
        raise InputError(
            f"The Field of {name} is on another mesh than {name}. Make both on one mesh object. "
            "Only a Constant can pass from one mesh to another."
        )
    own.cells.require_unmoved()
    if own.V is V and not field.value.is_uniform:
        return field.value
    if own.V.ufl_element() != V.ufl_element() and not field.value.is_uniform:
        raise InputError(
            f"The Field of {name} has another element than {name}. Make {name} on the field's "
            f"function_space, or interpolate with field.derive(lambda u: u, {name}.function_space)."
        )
    return derived(field, lambda u: u, V).value  # two spaces may number one element's nodes apart


def _on_mesh(value: Affine, near: Space) -> Affine:
    """Return a random Constant as a uniform function on the mesh of a space."""
    own = value.space
    if own.mesh is near.mesh:
        return value
    space = near.sibling(("DG", 0, own.shape), own.parts == 2)
    first_cell = Sparse.selection(space.row_components, own.layout)
    moved = value.then(Sparse(first_cell.csr, space.layout, own.layout), space)
    return replace(moved, is_uniform=True)


def inherited_inputs(
    fields: Iterable[DiscreteField],
    renaming: Renaming,
    declared: Iterable[Any],
    used_in: Any,
    near: Space,
) -> Mapping[Any, Affine | None]:
    """Find the uncertain coefficients that fields bring into a problem.

    Args:
        fields: The fields among the problem's inputs.
        renaming: From their variables to the problem's.
        declared: The problem's own uncertain coefficients.
        used_in: Its forms and conditions. What these hold is as the problem itself declares it.
        near: Its solution's space.

    Returns:
        Each coefficient's random function, or `None` if the fields disagree on it.
    """
    own = [*declared, *_coefficients_in(used_in)]
    inherited: dict[Any, Affine | None] = {}
    for field in fields:
        for key, value in field.inputs.items():
            if any(share_values(key, x) for x in own):
                continue
            if value is not None:
                value = renaming.function(_on_mesh(value, near) if value.is_uniform else value)
            first = inherited.setdefault(key, value)
            if first is not value and not (first and value and are_equal(first, value)):
                inherited[key] = None
    return inherited


def _coefficients_in(thing: Any) -> Iterator[Any]:
    if isinstance(thing, ufl.Form):
        yield from (*thing.coefficients(), *thing.constants())
    elif isinstance(thing, fem.DirichletBC):
        yield thing.g
    elif isinstance(thing, fem.Constant):
        yield thing
    elif isinstance(thing, list | tuple):
        for part in thing:
            yield from _coefficients_in(part)
