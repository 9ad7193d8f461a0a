"""The uncertain coefficients of a saved result, which a file knows only by their order.

The whole file has one list of them. Each section says which of those its fields are correlated
with, and calls the table of number i `input{i}`.
"""

from collections.abc import Iterable
from typing import Any

from dolfinx import fem

from statfem_dolfinx.compat import is_view
from statfem_dolfinx.covariances.constants import flattened
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.saved.nodes import Spaces, mesh_of
from statfem_dolfinx.storage.archive import Reader, Writer

_KINDS = {"Constant": fem.Constant, "Function": fem.Function}


def declared(file: Writer, coefficients: Iterable[Any]) -> dict[str, Any]:
    """Note the user's coefficients in the file, and return them by the names of their tables."""
    known, held = file.shared.setdefault("inputs", {}), {}
    for x in coefficients:
        if isinstance(x, fem.Constant | fem.Function):
            held[known.setdefault(id(x), (len(known), x))[0]] = x
    file.facts["held_inputs"] = list(held)
    return {f"input{number}": x for number, x in held.items()}


def lead_with(file: Writer, coefficients: Iterable[Any]) -> None:
    """Start the file's list with some coefficients, and let `load` do without any that follow.

    A time loop's fields also hold the keys of `state`, which the user did not declare uncertain.
    """
    known = file.shared.setdefault("inputs", {})
    numbers = [known.setdefault(id(x), (len(known), x))[0] + 1 for x in coefficients]
    file.shared["declared"] = max([file.shared.get("declared", 0), *numbers])


def list_inputs(file: Writer) -> None:
    """Note the kind of each coefficient that any section has declared."""
    if "inputs" in file.shared:
        kinds = (isinstance(x, fem.Constant) for _, x in file.shared["inputs"].values())
        file.facts["inputs"] = ["Constant" if is_constant else "Function" for is_constant in kinds]
        file.facts["declared_inputs"] = file.shared.get("declared", len(file.facts["inputs"]))


def name_inputs(file: Reader, uncertain: Any, has_space: bool) -> None:
    """Check the user's coefficients against the file's list, and keep them for `held`."""
    kinds, given = file.facts.get("inputs"), list(flattened(uncertain or ()))
    if not kinds:
        given = []
    elif len(given) == file.facts.get("declared_inputs"):
        given += [None] * (len(kinds) - len(given))
    if given and not (
        (has_space or "mode_numbers" in file.facts)
        and len(given) == len(kinds)
        and all(x is None or isinstance(x, _KINDS[y]) for x, y in zip(given, kinds, strict=True))
    ):
        raise InputError(
            f"{file.path} has the uncertain coefficients {kinds}. Pass V, and those in that order "
            "as uncertain=[...], with None for any that you do not need, or leave them out. Those "
            "of a Field that was itself an input, and the keys of state, follow the declared ones."
        )
    file.shared["inputs"] = given or [None] * len(kinds or ())


def held(file: Reader) -> dict[str, Any]:
    """Return a section's coefficients by the names of their tables. `None` is one not given."""
    given = file.shared["inputs"]
    numbers = file.facts.get("held_inputs", range(len(file.facts.get("inputs", ()))))
    return {f"input{number}": given[number] for number in numbers}


def space_of_input(file: Reader, coefficient: Any, V: Spaces) -> fem.FunctionSpace:
    """Return the space of a coefficient. A Constant gets one with a value in each cell of V."""
    if isinstance(coefficient, fem.Function):
        if (key := ("space", id(coefficient))) not in file.shared:
            own = coefficient.collapse() if is_view(coefficient) else coefficient
            file.shared[key] = own.function_space
        return file.shared[key]
    mesh, shape = mesh_of(V), coefficient.ufl_shape
    if (kind := ("uniform", id(mesh), shape)) not in file.shared:
        file.shared[kind] = fem.functionspace(mesh, ("DG", 0, shape))
    return file.shared[kind]
