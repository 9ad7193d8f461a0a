"""The entities of a mesh on one rank, each known by the set of its corners.

An entity is a vertex, an edge, a face or a cell. Arrays of them have one row of corners for each.
"""

import basix
import numpy as np

from statfem_dolfinx.io.meshes.elements import ABSENT
from statfem_dolfinx.linalg.layout import Indices


def keys(*tables: Indices) -> list[Indices]:
    """Return a number for each row of each table, equal for rows of the same nodes in any order."""
    rows = np.sort(np.concatenate(tables), axis=1)
    rows -= rows.min(initial=0)
    base, key = int(rows.max(initial=0)) + 1, np.zeros(len(rows), np.int64)
    for column in rows.T:
        if (int(key.max(initial=0)) + 1) * base >= 2**63:
            key = np.unique(key, return_inverse=True)[1]
        key = key * base + column
    return np.split(key, np.cumsum([len(table) for table in tables])[:-1])


def distinct_rows(rows: Indices) -> tuple[Indices, Indices]:
    """Return the first row of each distinct entity, and for each row which entity it is."""
    return np.unique(keys(rows)[0], return_index=True, return_inverse=True)[1:]


def find_rows(rows: Indices, others: Indices) -> Indices:
    """Return for each row the first of the others with the same nodes, or `ABSENT`."""
    first, which = distinct_rows(np.concatenate([others, rows]))
    found = first[which[len(others) :]]
    return np.where(found < len(others), found, ABSENT)


def is_among(rows: Indices, others: Indices) -> np.ndarray:
    """Return whether each row has the nodes of one of the others."""
    own, known = keys(rows, others)
    return np.isin(own, known)


def has_repeats(rows: Indices) -> np.ndarray:
    """Return whether a node occurs twice along the last axis."""
    ordered = np.sort(rows, axis=-1)
    return (ordered[..., 1:] == ordered[..., :-1]).any(axis=-1)


def corners_of(shape: str, cells: Indices, dim: int) -> Indices:
    """Return every cell's entities of one dimension, so that a shared one occurs repeatedly."""
    local = np.array(basix.topology(basix.CellType[shape])[dim])
    return cells[:, local].reshape(-1, local.shape[1])


def boundary(shape: str, cells: Indices, tdim: int) -> tuple[Indices, Indices, int]:
    """Return the facets with one cell, a facet with the most cells, and that number of cells."""
    facets = corners_of(shape, cells, tdim - 1)
    key = keys(facets)[0]
    order = np.argsort(key)
    starts = np.flatnonzero(np.diff(key[order], prepend=-1))
    counts = np.diff(starts, append=len(key))
    return facets[order[starts[counts == 1]]], facets[order[starts[counts.argmax()]]], counts.max()


def is_entity(shape: str, cells: Indices, dim: int, corners: Indices) -> np.ndarray:
    """Return whether each row of corners is an entity of some cell."""
    if corners.shape[1] != corners_of(shape, cells[:0], dim).shape[1]:
        return np.zeros(len(corners), dtype=bool)
    # The spare entry at the end takes the corners that are ABSENT.
    touched = np.zeros(max(cells.max(), corners.max(initial=0)) + 2, dtype=bool)
    touched[corners] = True
    near = corners_of(shape, cells[touched[cells].sum(axis=1) >= corners.shape[1]], dim)
    return is_among(corners, near)
