"""Blocks on a space, in and out of a saved file, on any partition. Everything is collective."""

from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem
from scipy.spatial import cKDTree

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.spaces.assembly import COMPLEX_BUILD
from statfem_dolfinx.spaces.identity import identities
from statfem_dolfinx.spaces.space import Space
from statfem_dolfinx.storage.archive import Reader, Writer

# In mesh diameters: far above round-off, and far below the spacing of any nodes.
_TOLERANCE = 1e-9
# While a file is open, the tables on one space share it and the tree of its nodes.
_SPACES = WeakKeyDictionary[Reader, dict[tuple[int, bool], tuple[Space, cKDTree]]]()


def put(file: Writer, name: str, space: Space, values: Array) -> None:
    """Add a block, with what identifies its rows and its space."""
    file.tables[name] = {"nodes": identities(space), "values": values}
    file.facts.setdefault("tables", {})[name] = {
        "element": str(space.V.ufl_element()),
        "shape": list(space.shape),
        "complex": space.parts == 2,
        "rows": space.layout.size,
        "columns": values.shape[1],
        "box": space.cells.box.tolist(),
    }


def take(file: Reader, name: str, V: fem.FunctionSpace | None) -> tuple[Space, Array]:
    """Return a table as a block on V, which must be the space that it was saved from."""
    facts: Mapping[str, Any] = file.facts["tables"][name]
    if V is None:
        raise InputError(
            f"{file.path} holds functions, so pass their space: load(path, V), with "
            f"{facts['element']} on the mesh that they were saved from."
        )
    if facts["complex"] and not COMPLEX_BUILD:
        raise InputError(f"{file.path} holds complex fields. Load it with DOLFINx's complex build.")
    known = _SPACES.setdefault(file, {})
    if (key := (id(V), facts["complex"])) not in known:
        space = Space(V, next((x.cells for x, _ in known.values()), None), facts["complex"])
        known[key] = space, cKDTree(identities(space), balanced_tree=False)
    space, tree = known[key]
    block, hits = np.empty((space.layout.owned, facts["columns"])), np.zeros(space.layout.owned)
    if (space.layout.size, list(space.shape)) == (facts["rows"], facts["shape"]) and np.abs(
        space.cells.box - facts["box"]
    ).max() <= _TOLERANCE * space.cells.diameter:
        for nodes, values in file.pieces(name, "nodes", "values"):
            gaps, rows = tree.query(nodes, distance_upper_bound=_TOLERANCE)
            found = np.isfinite(gaps)
            block[rows[found]] = values[found]
            np.add.at(hits, rows[found], 1)
    if space.comm.allreduce(int((hits != 1).sum())):
        low, high = (np.array(corner)[: space.cells.gdim].tolist() for corner in facts["box"])
        raise InputError(
            f"{file.path} was saved from another space: {facts['element']}, with {facts['rows']} "
            f"unknowns on a mesh from {low} to {high}. Pass that space, on the same mesh."
        )
    return space, block


def input_spaces(
    file: Reader, coefficients: Any, V: fem.FunctionSpace | None
) -> list[tuple[Any, fem.FunctionSpace]]:
    """Return the user's uncertain coefficients with their spaces, or none if they are not given."""
    kinds, given = file.facts["inputs"], list(coefficients or ())
    types = {"Constant": fem.Constant, "Function": fem.Function}
    if given and (
        V is None
        or len(given) != len(kinds)
        or not all(isinstance(x, types[kind]) for x, kind in zip(given, kinds, strict=True))
    ):
        raise InputError(
            f"{file.path} has the uncertain coefficients {kinds}. Pass V, and those in that order "
            "as uncertain=[...], or leave them out."
        )
    return [(x, _space_of(x, V)) for x in given]


def _space_of(coefficient: Any, V: Any) -> fem.FunctionSpace:
    if isinstance(coefficient, fem.Function):
        return coefficient.function_space
    return fem.functionspace(V.mesh, ("DG", 0, coefficient.ufl_shape))


def declared(file: Writer, inputs: Mapping[Any, Any]) -> list[Any]:
    """Return the user's coefficients that a field is correlated with, and note them in the file."""
    kept = [
        x for x, value in inputs.items() if value and isinstance(x, fem.Constant | fem.Function)
    ]
    file.facts["inputs"] = ["Constant" if isinstance(x, fem.Constant) else "Function" for x in kept]
    return kept
