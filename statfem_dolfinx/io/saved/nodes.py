"""Blocks on a space, in and out of a saved file, on any partition. Everything is collective.

A table's rows are values at nodes, since the unknowns of Raviart-Thomas and Nédélec elements change
with the partition. The first table on each space says where those nodes lie, for all that follow.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.spatial import cKDTree

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.spaces.assembly import COMPLEX_BUILD
from statfem_dolfinx.spaces.blocked import BlockedSpace, space_of
from statfem_dolfinx.spaces.identity import identities
from statfem_dolfinx.spaces.piola.nodes import are_nodal_values, from_nodes, node_space, to_nodes
from statfem_dolfinx.spaces.space import Space
from statfem_dolfinx.storage.archive import Reader, Writer

type Spaces = fem.FunctionSpace | list[fem.FunctionSpace] | ufl.MixedFunctionSpace
"""A function space, or those of a blocked problem."""

# In mesh diameters: far above round-off, and far below the spacing of any nodes.
_TOLERANCE = 1e-9


def put(file: Writer, name: str, space: Space, values: Array) -> None:
    """Add a block of functions on a space, of shape (owned rows, columns)."""
    put_nodal(file, name, space, to_nodes(space, values))


def put_nodal(file: Writer, name: str, space: Space, values: Array) -> None:
    """Add a block on a space's `node_space`, with what identifies its rows and the space."""
    nodes = node_space(space)
    first = file.shared.setdefault("nodes", {}).setdefault(nodes, file.prefix + name)
    is_first = first == file.prefix + name
    file.tables[name] = {"values": values} | ({"nodes": identities(nodes)} if is_first else {})
    blocks = [x.V for x in space.blocks] if isinstance(space, BlockedSpace) else [space.V]
    file.facts.setdefault("tables", {})[name] = {
        "element": " and ".join(str(V.ufl_element()) for V in blocks),
        "shape": list(space.shape),
        "complex": space.parts == 2,
        "rows": nodes.layout.size,
        "columns": values.shape[1],
        "box": space.cells.box.tolist(),
        "nodes": first,
    }


def take(file: Reader, name: str, V: Spaces | None) -> tuple[Space, Array]:
    """Return a table as a block on V, which must be the space that it was saved from."""
    space, block = take_nodal(file, name, V)
    return space, as_functions(file, name, space, block)


def take_nodal(file: Reader, name: str, V: Spaces | None) -> tuple[Space, Array]:
    """Return the rows of V, and a table as a block on their `node_space`."""
    facts: Mapping[str, Any] = file.facts["tables"][name]
    if V is None:
        raise InputError(
            f"{file.path} holds functions, so pass their space: load(path, V), with "
            f"{facts['element']} on the mesh that they were saved from."
        )
    space = rows_of(file, V, facts["complex"])
    if (key := ("places", facts.get("nodes", name), space)) not in file.shared:
        file.shared[key] = _places(file, facts, key[1], node_space(space))
    places, start = file.shared[key], 0
    block = np.empty((len(places), facts["columns"]))
    for (values,) in file.pieces(file.prefix + name, "values"):
        rows = np.flatnonzero((start <= places) & (places < start + len(values)))
        block[rows], start = values[places[rows] - start], start + len(values)
    if start != facts["rows"]:
        raise ValueError(f"table {name} has {start} rows")
    return space, block


def as_functions(file: Reader, name: str, space: Space, block: Array) -> Array:
    """Return columns of a table as functions on a space, if that is what they are."""
    if not are_nodal_values(space, block):
        raise _other_space(file, file.facts["tables"][name], space)
    return from_nodes(space, block)


def rows_of(file: Reader, V: Spaces, is_complex: bool) -> Space:
    """Return the rows of the user's space. All tables of an open file share them."""
    if is_complex and not COMPLEX_BUILD:
        raise InputError(f"{file.path} holds complex fields. Load it with DOLFINx's complex build.")
    known = file.shared.setdefault("spaces", {})
    if (key := (id(V), is_complex)) not in known:
        known[key] = space_of(V, next((x.cells for x, _ in known.values()), None), is_complex), V
    return known[key][0]


def mesh_of(V: Spaces) -> Any:
    """Return the mesh of a space, or the main one of several."""
    spaces = V.ufl_sub_spaces() if isinstance(V, ufl.MixedFunctionSpace) else V
    spaces = spaces if isinstance(spaces, list | tuple) else [spaces]
    if not spaces or not all(isinstance(x, fem.FunctionSpace) for x in spaces):
        raise InputError(
            f"V must be a dolfinx.fem.FunctionSpace, or the list of a blocked problem's, not "
            f"{V!r:.60}."
        )
    return max((x.mesh for x in spaces), key=lambda mesh: mesh.topology.dim)


def _places(file: Reader, facts: Mapping[str, Any], table: str, space: Space) -> Indices:
    """Return where each owned row is among all rows of a table that has their nodes."""
    places, hits = np.zeros(space.layout.owned, int), np.zeros(space.layout.owned)
    is_alike = (space.layout.size, list(space.shape)) == (facts["rows"], facts["shape"])
    if (
        is_alike
        and np.abs(space.cells.box - facts["box"]).max() <= _TOLERANCE * space.cells.diameter
    ):
        if (key := ("tree", space)) not in file.shared:
            file.shared[key] = cKDTree(identities(space), balanced_tree=False)
        start = 0
        for (nodes,) in file.pieces(table, "nodes"):
            gaps, rows = file.shared[key].query(nodes, distance_upper_bound=_TOLERANCE)
            found = np.flatnonzero(np.isfinite(gaps))
            places[rows[found]], start = start + found, start + len(nodes)
            np.add.at(hits, rows[found], 1)
    if space.comm.allreduce(int((hits != 1).sum())):
        raise _other_space(file, facts, space)
    return places


def _other_space(file: Reader, facts: Mapping[str, Any], space: Space) -> InputError:
    low, high = (np.array(corner)[: space.cells.gdim].tolist() for corner in facts["box"])
    return InputError(
        f"{file.path} was saved from another space: {facts['element']}, with {facts['rows']} "
        f"values on a mesh from {low} to {high}. Pass that space, on the same mesh. For a blocked "
        "problem, pass the list of its blocks' spaces."
    )
