"""The cells on the sides of interior facets, on meshes with or without ghost cells."""

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import MeshTags

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Indices, largest
from statfem_dolfinx.spaces.cells import Cells

# The normal of the "+" side points along this: towards larger x, or failing that y, and then z.
_FORWARD = np.array([1.0, 1e-4, 1e-8])


class InteriorFacets:
    """Those of some facets that lie between cells. Everything is collective.

    Args:
        cells: The mesh.
        tags: Facet tags, or `None`. It is enough if one of the ranks that share a facet tags it.
        wanted: The tags' values that are meant, or `None` for all facets of the mesh.
    """

    def __init__(self, cells: Cells, tags: MeshTags | None, wanted: tuple[int, ...] | None):
        topology, dim = cells.mesh.topology, cells.tdim - 1
        topology.create_connectivity(cells.tdim, dim)
        self._cells, self._map = cells, topology.index_map(dim)
        self._corners = basix.topology(cells.type)[dim]
        self._of_cells = topology.connectivity(cells.tdim, dim).array.reshape(
            -1, len(self._corners)
        )
        # The number of cells at each facet of this rank, or zero if the facet is not meant.
        self._sides = self._counted(self._of_cells[: cells.count].ravel())
        self._sides[self._sides < 2] = 0
        if wanted is not None:
            tagged = (
                np.empty(0, int) if tags is None else tags.indices[np.isin(tags.values, wanted)]
            )
            self._sides[self._counted(tagged) == 0] = 0

    def _counted(self, facets: Indices) -> Indices:
        """Return how often each facet of this rank is among those that the ranks give."""
        counts = la.vector(self._map)
        counts.array[:] = np.bincount(facets, minlength=len(counts.array))
        counts.scatter_reverse(la.InsertMode.add)
        counts.scatter_forward()
        return counts.array.astype(int)

    def one_sided(self) -> dict[int, Indices]:
        """Return each facet once for each of its cells, on the rank that owns that cell.

        Returns:
            Rows of a cell and its local facet, by the number of cells at the facet. That is two,
            but for the junctions of a branching surface or curve.
        """
        sides = self._sides[self._of_cells[: self._cells.count]]
        most = int(largest(self._cells.comm, sides))
        return {count: np.argwhere(sides == count) for count in range(2, max(most, 2) + 1)}

    def two_sided(self) -> Indices:
        """Return the facets that this rank owns, with the cell and local facet of "+" and "-".

        The sides follow from the geometry, so they do not depend on the partition.
        """
        owned = (self._of_cells < self._map.size_local) & (self._sides[self._of_cells] > 0)
        pairs, facets = np.argwhere(owned), self._of_cells[owned]
        present = np.bincount(facets, minlength=len(self._sides))[: self._map.size_local]
        expected = self._sides[: self._map.size_local]
        if largest(self._cells.comm, (expected > 0) & ((present != 2) | (expected != 2))):
            raise InputError(
                "A quantity with ('+'), ('-'), jump or avg needs the two cells of each facet on "
                "one rank. Make the mesh with GhostMode.shared_facet, or leave the quantity "
                "unrestricted, which averages it over the sides."
            )
        order = np.lexsort((-self._outward(pairs) @ _FORWARD, facets))
        return pairs[order].reshape(-1, 4)

    def _outward(self, pairs: Indices) -> Array:
        """Return the unit normal out of each cell through a local facet, shape (pairs, 3)."""
        cells = self._cells
        nodes = cells.mesh.geometry.dofmaps[0][pairs[:, 0], : len(cells.vertices)]
        corners = cells.x[np.take_along_axis(nodes, np.array(self._corners)[pairs[:, 1]], axis=1)]
        normal = corners.mean(axis=1) - cells.x[nodes].mean(axis=1)
        if cells.tdim > 1:
            edges = corners[:, 1 : cells.tdim] - corners[:, :1]
            tangents = np.linalg.qr(edges.transpose(0, 2, 1)).Q
            normal -= np.einsum("pxt,pyt,py->px", tangents, tangents, normal)
        return normal / np.linalg.norm(normal, axis=1, keepdims=True)
