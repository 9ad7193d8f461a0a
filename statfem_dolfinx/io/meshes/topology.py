"""Entities of a mesh on one rank, each known by the set of its corners."""

import basix
import numpy as np

from statfem_dolfinx.linalg.layout import Indices


def keys(*tables: Indices) -> list[Indices]:
    """A number for each row of the tables, the same for rows with the same nodes in any order."""
    rows = np.sort(np.concatenate(tables), axis=1)
    rows -= rows.min(initial=0)
    base, key = int(rows.max(initial=0)) + 1, np.zeros(len(rows), np.int64)
    for column in rows.T:
        if (int(key.max(initial=0)) + 1) * base >= 2**63:
            key = np.unique(key, return_inverse=True)[1]
        key = key * base + column
    return np.split(key, np.cumsum([len(table) for table in tables])[:-1])


def corners_of(shape: str, cells: Indices, dim: int) -> Indices:
    """The corners of each cell's entities of one dimension, an entity a row, with repeats."""
    local = np.array(basix.topology(basix.CellType[shape])[dim])
    return cells[:, local].reshape(-1, local.shape[1])


def boundary(shape: str, cells: Indices, tdim: int) -> tuple[Indices, Indices, int]:
    """The facets with one cell, a facet with the most cells, and that number of cells."""
    facets = corners_of(shape, cells, tdim - 1)
    key = keys(facets)[0]
    order = np.argsort(key)
    starts = np.flatnonzero(np.diff(key[order], prepend=-1))
    counts = np.diff(starts, append=len(key))
    return facets[order[starts[counts == 1]]], facets[order[starts[counts.argmax()]]], counts.max()


def is_entity(shape: str, cells: Indices, dim: int, corners: Indices) -> np.ndarray:
    """Whether each row of corners is an entity of some cell. A corner of -1 is in no cell."""
    touched = np.zeros(cells.max() + 2, dtype=bool)
    touched[corners] = True
    near = corners_of(shape, cells[touched[cells].sum(axis=1) >= corners.shape[1]], dim)
    return is_among(corners, near)


def is_among(rows: Indices, others: Indices) -> np.ndarray:
    """Whether each row has the nodes of one of the others."""
    own, known = keys(rows, others)
    return np.isin(own, known)
