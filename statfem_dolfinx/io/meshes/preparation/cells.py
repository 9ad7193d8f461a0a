"""The cells among a file's elements, in one block for each shape and each listed once."""

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import ABSENT, SECOND_ORDER, SERENDIPITY, Elements, by_type
from statfem_dolfinx.io.meshes.geometry import place
from statfem_dolfinx.io.meshes.raw import RawMesh
from statfem_dolfinx.io.meshes.topology import distinct_rows, has_repeats
from statfem_dolfinx.linalg.layout import Array


def top_elements(raw: RawMesh, notes: Notes) -> list[Elements]:
    """Return the elements of the highest dimension, in one block for each shape.

    Serendipity cells, and straight cells beside curved ones, get `ABSENT` for the nodes they lack.
    """
    blocks = [block for block in raw.elements if len(block.nodes)]
    tdim = max((block.dim for block in blocks), default=0)
    if tdim == 0:
        raise InputError(f"{raw.source} has no cells. Mesh the geometry, and export it again.")
    for block in blocks + [x for group in raw.groups for x in group.members]:
        lowest = np.where(np.arange(block.nodes.shape[1]) < block.corners.shape[1], 0, ABSENT)
        if len(bad := block.nodes[(block.nodes < lowest) | (block.nodes >= len(raw.points))]):
            raise InputError(
                f"{raw.source} has {len(raw.points)} nodes, but an element or a set uses index "
                f"{bad[0]}, counted from 0. Export the mesh again."
            )
    blocks = [block for block in blocks if block.dim == tdim]
    if simplified := [block for block in blocks if block.is_simplified]:
        notes.append(
            f"{raw.source} has {sum(len(x.nodes) for x in simplified)} cell(s) of a high order "
            f"that DOLFINx lacks. They are read as cells of order {simplified[0].degree}, which "
            "changes their shape if they are curved. Export Lagrange cells of order 2 to keep it."
        )
    return [_joined(raw.source, [blocks[i] for i in alike]) for alike in by_type(blocks)]


def _joined(source: str, blocks: list[Elements]) -> Elements:
    shape, widths = blocks[0].shape, {block.nodes.shape[1] for block in blocks}
    if len(widths) == 1 and SERENDIPITY.get(shape) not in widths:
        return Elements(shape, np.concatenate([block.nodes for block in blocks]))
    if max(widths) > SECOND_ORDER[shape]:
        raise InputError(
            f"{source} has cells of type {shape} with {sorted(widths)} nodes. Only the orders 1 "
            "and 2 can be mixed. Mesh it again with one order."
        )
    lacking = [((0, 0), (0, SECOND_ORDER[shape] - x.nodes.shape[1])) for x in blocks]
    padded = [
        np.pad(x.nodes, y, constant_values=ABSENT) for x, y in zip(blocks, lacking, strict=True)
    ]
    return Elements(shape, np.concatenate(padded))


def distinct(source: str, cells: Elements, points: Array, notes: Notes) -> Elements:
    """Return each cell once, though a file may list it for each group, and none without extent."""
    ordered = np.sort(cells.corners, axis=1)
    is_empty = has_repeats(ordered) & (np.count_nonzero(np.diff(ordered), axis=1) < cells.dim)
    if is_empty.any():
        notes.append(
            f"{source} has {is_empty.sum()} cell(s) with a repeated corner, the first near "
            f"{place(points[cells.corners[is_empty.argmax()]])}. They have no extent, and are left "
            "out."
        )
        cells = cells[~is_empty]
    return cells[np.sort(distinct_rows(cells.corners)[0])]
