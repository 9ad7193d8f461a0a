"""Views into a Function, such as `g.sub(0)`, rewritten as components of the Function itself.

DOLFINx makes a view a new UFL coefficient that shares the memory of its parent. It assembles
like `g[0]`, but `ufl.derivative` by `g` does not see it, so its uncertainty would be lost.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from statfem_dolfinx.compat import share_values
from statfem_dolfinx.spaces.elements import scalars_of_element


def without_views(expression_or_form: Any, functions: Iterable[Any]) -> Any:
    """Rewrite each view into one of some Functions as components of that Function.

    If one of those is itself a view, it takes the place of its entries in the whole.

    Args:
        expression_or_form: A UFL expression or form.
        functions: The parents. Entries that are not Functions, such as Constants, are skipped.

    Returns:
        An expression or form of the same value, which is the given one if it holds no such view.
    """
    parents = [function for function in functions if isinstance(function, fem.Function)]
    components = {
        view: component_of(parent, path)
        for view in extract_coefficients(expression_or_form)
        for parent in parents
        if (path := path_of_view(view, parent)) is not None
    }
    for whole in extract_coefficients(expression_or_form):
        if parts := [(path, x) for x in parents if (path := path_of_view(x, whole))]:
            components[whole] = _with_parts(whole, parts)
    return ufl.replace(expression_or_form, components) if components else expression_or_form


def path_of_view(view: Any, parent: fem.Function) -> list[int] | None:
    """Return the indices of the calls to `sub` that lead from a Function to a view into it.

    Returns:
        An empty list for a second Function on the same vector and space, and `None` for the
        parent itself and for anything that is no view into it.
    """
    if view is parent or not all(isinstance(x, fem.Function) for x in (view, parent)):
        return None
    if not share_values(view, parent):
        return None
    if not parent.function_space.contains(view.function_space):
        return None
    return list(view.function_space.component())[len(parent.function_space.component()) :]


def component_of(parent: Any, path: Sequence[int]) -> ufl.core.expr.Expr:
    """Return the part of a Function or test function that a path of `sub` indices leads to."""
    if not path:
        return parent
    entries = [parent[index] for index in np.ndindex(parent.ufl_shape)]
    start, shape = _place_of(parent, path)
    return _as_tensor(entries[start : start + math.prod(shape)], shape)


def _with_parts(whole: fem.Function, parts: Iterable[tuple[list[int], Any]]) -> ufl.core.expr.Expr:
    """Return a Function with views, each after its path, in the place of their entries."""
    entries = [whole[index] for index in np.ndindex(whole.ufl_shape)]
    for path, view in parts:
        start, shape = _place_of(whole, path)
        entries[start : start + math.prod(shape)] = [view[index] for index in np.ndindex(shape)]
        # An entry of a symmetric tensor stands for its mirror image too.
        scalars = scalars_of_element(whole.ufl_element(), 0, whole.function_space.mesh.geometry.dim)
        for entry, scalar in enumerate(scalars):
            if not shape and scalar.dofs[0] == scalars[start].dofs[0]:
                entries[entry] = view
    return _as_tensor(entries, whole.ufl_shape)


def _place_of(parent: Any, path: Sequence[int]) -> tuple[int, tuple[int, ...]]:
    """Return the first of a part's entries among those of the whole, and the part's shape."""
    domain, element, start = parent.ufl_function_space().ufl_domain(), parent.ufl_element(), 0
    for index in path:
        if element.is_symmetric:  # it stores the lower triangle, row by row
            side = math.isqrt(2 * element.block_size)
            start += int(np.ravel_multi_index(np.tril_indices(side), (side, side))[index])
        else:
            start += sum(
                ufl.FunctionSpace(domain, x).value_size for x in element.sub_elements[:index]
            )
        element = element.sub_elements[index]
    return start, ufl.FunctionSpace(domain, element).value_shape


def _as_tensor(entries: Sequence[Any], shape: tuple[int, ...]) -> ufl.core.expr.Expr:
    """Return scalar expressions, given row by row, as one expression of this shape."""
    if not shape:
        return ufl.as_ufl(entries[0])
    width = len(entries) // shape[0]
    rows = (entries[start : start + width] for start in range(0, len(entries), width))
    return ufl.as_tensor([_as_tensor(row, shape[1:]) for row in rows])
