"""A coarse space inside a fine one, on meshes of any partitions. Everything is collective.

Each coarse basis function is a combination of the fine ones, ψ = Φᵀ φ. This is (17) of Poot,
Kerfriden, Rocha and van der Meer, "A Bayesian approach to modeling finite element discretization
error". For Lagrange elements, Φ holds the coarse functions' values at the fine nodes.
"""

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import inner
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.spaces.assembly import mass_matrix
from statfem_dolfinx.spaces.locate import locate_quickly
from statfem_dolfinx.spaces.space import Space, averaged

_POINTS_AT_ONCE = 2**17
# Round-off in a basis function's value, and the relative change of a squared norm in nested spaces.
_ROUND_OFF, _NESTED = 1e-9, 1e-10
_MEND = "Refine the coarse mesh to get the fine one, or use a lower degree on the same mesh."


def prolongation(coarse: Space, fine: Space) -> Sparse:
    """Return Φ, whose columns are the coarse basis functions in the fine space.

    Raises:
        InputError: If the fine space cannot represent them.
    """
    if coarse.shape != fine.shape or coarse.cells.gdim != fine.cells.gdim:
        raise InputError(
            f"The coarse space has values of shape {coarse.shape} in {coarse.cells.gdim}D, and the "
            f"fine one of shape {fine.shape} in {fine.cells.gdim}D. Give it the same."
        )
    if MPI.Comm.Compare(coarse.comm, fine.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("The two meshes are on different ranks. Give them one communicator.")
    matrix = interpolation(coarse, fine)
    # Interpolation keeps a random function's norm only if it loses nothing.
    own = RandomStream(0, range(2)).normal(coarse.layout.indices)
    norms = [
        inner(fine.comm, block, mass_matrix(space) @ block)
        for space, block in ((coarse, own), (fine, matrix @ own))
    ]
    if fine.comm.bcast(change := np.abs(norms[1] - norms[0]).max() / norms[0].max()) > _NESTED:
        raise InputError(
            "The spaces are not nested: the fine one cannot represent the coarse one's functions "
            f"(their squared norm changes by {change:.1g} of itself). {_MEND}"
        )
    return matrix


def interpolation(source: Space, target: Space) -> Sparse:
    """Return the matrix that evaluates a function on `source` at the nodes of `target`."""
    if source.mesh is target.mesh:
        return _on_one_mesh(source, target)
    comm, width, missing = target.comm, target.block_size, 0
    parts = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
    for rank in range(comm.size):  # a few nodes at a time, so that no rank holds all
        for start in range(0, int(target.layout.counts[rank]), width * _POINTS_AT_ONCE):
            rows = slice(start, start + width * _POINTS_AT_ONCE)
            own = (target.points[rows][::width], target.row_components[rows].reshape(-1, width))
            points, components = comm.bcast(own, root=rank)
            where = locate_quickly(source.cells, points)
            missing += int((~where.found).sum())
            dofs, first = source.cell_dofs(where.cells), target.layout.offsets[rank] + start
            for entry, scalar in enumerate(source.scalars):
                held, slot = np.nonzero(components[where.held] == entry)
                weights = scalar.basis(where.reference[held])
                point, node = np.nonzero(np.abs(weights) > _ROUND_OFF)
                i = first + where.held[held] * width + slot
                parts.append((i[point], dofs[held[point], scalar.dofs[node]], weights[point, node]))
    if missing:
        raise InputError(
            f"The spaces are not nested: {missing} nodes of one mesh are outside the other. {_MEND}"
        )
    i, j, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return Sparse.from_entries(i, j, values, target.layout, source.layout)


def _on_one_mesh(source: Space, target: Space) -> Sparse:
    """Interpolate cell by cell, which needs no search for the nodes."""
    rows, columns = (space.cell_dofs(slice(space.cells.count)) for space in (target, source))
    terms = []
    for given, wanted in zip(source.scalars, target.scalars, strict=True):
        weights = given.basis(wanted.points)
        weights[np.abs(weights) <= _ROUND_OFF] = 0.0
        places = (rows[:, wanted.dofs], weights, columns[:, given.dofs])
        terms.append((1.0, averaged(*places, target.layout, source.layout)))
    return Sparse.sum(terms)
