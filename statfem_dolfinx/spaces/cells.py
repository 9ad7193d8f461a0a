"""The geometry of a mesh's cells, as arrays."""

from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices, meshtags
from scipy.spatial import cKDTree

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.linalg.streams import Keys, scramble


class Cells:
    """The cells that this rank owns. Construction is collective.

    Attributes:
        count: Their number.
        x: A copy of the coordinates of this rank's geometry nodes, shape (nodes, 3).
        nodes: The geometry nodes of each cell, vertices first.
        vertices: Those of the reference cell, shape (vertices, tdim).
        shape_functions: The Basix element that maps the reference cell to a cell.
        is_affine: Whether the cells are simplices with straight sides.
        box: The corners of the whole mesh's bounding box, shape (2, 3).
    """

    def __init__(self, mesh: Mesh):
        self.mesh = mesh
        self.comm = mesh.comm
        self.tdim, self.gdim = mesh.topology.dim, mesh.geometry.dim
        self.count = mesh.topology.index_map(self.tdim).size_local
        self.x = mesh.geometry.x.copy()
        self.nodes = mesh.geometry.dofmaps[0][: self.count]
        self.type = mesh.basix_cell()
        self.vertices = basix.geometry(self.type)
        coordinates = mesh.geometry.cmaps[0]
        self.shape_functions = basix.create_element(
            basix.ElementFamily.P, self.type, coordinates.degree,
            basix.LagrangeVariant(coordinates.variant),
        )  # fmt: skip
        self.is_affine = self.nodes.shape[1] == self.tdim + 1
        columns = np.ascontiguousarray(self.x.T)
        corners = np.array(
            [columns.min(axis=1, initial=np.inf), -columns.max(axis=1, initial=-np.inf)]
        )
        self.comm.Allreduce(MPI.IN_PLACE, corners, op=MPI.MIN)
        self.box = corners * [[1], [-1]]
        self.diameter = float(np.linalg.norm(self.box[1] - self.box[0]))

    @property
    def resolution(self) -> float:
        """The round-off in a coordinate, which matters far from the origin."""
        return 16 * float(np.spacing(np.abs(self.box).max()))

    def has_moved_here(self) -> bool:
        """Return whether this rank's nodes have moved, by more than moving back would leave."""
        current = self.mesh.geometry.x
        return not (
            np.array_equal(current, self.x) or np.abs(current - self.x).max() <= self.resolution
        )

    def require_unmoved(self) -> None:
        """Refuse to go on if the mesh's coordinates were changed. Collective."""
        if self.comm.allreduce(self.has_moved_here(), op=MPI.LOR):
            raise InputError(
                "The mesh has moved since this field was made: mesh.geometry.x was changed. Put "
                "the old coordinates back, or make the field again on the moved mesh."
            )

    @cached_property
    def balls(self) -> tuple[Array, Array]:
        """The centres, shape (cells, 3), and the radii of balls that enclose the cells."""
        columns = np.ascontiguousarray(self.nodes.T)
        centres = np.zeros((self.count, 3))
        squares = np.zeros(columns.shape)
        for axis in range(self.gdim):
            coordinate = np.ascontiguousarray(self.x[:, axis])[columns]
            centres[:, axis] = middle = coordinate.mean(axis=0)
            coordinate -= middle
            squares += coordinate * coordinate
        # A curved edge can bulge beyond its nodes.
        margin = 1.0 if self.shape_functions.degree == 1 else 1.3
        return centres, margin * np.sqrt(squares.max(axis=0))

    @cached_property
    def tree(self) -> cKDTree:
        """A search tree of the cells' centres."""
        return cKDTree(self.balls[0], balanced_tree=False, compact_nodes=False)

    @cached_property
    def size_classes(self) -> list[tuple[Indices, cKDTree, float]]:
        """Groups of cells of like size, each with a tree of their centres and its largest radius.

        One tree for a graded mesh would have to be searched with the largest cell's radius.
        """
        centres, radii = self.balls
        classes = np.log2(radii.max(initial=0) / radii).astype(int)
        groups = (np.flatnonzero(classes == c) for c in np.flatnonzero(np.bincount(classes)))
        return [
            (
                cells,
                cKDTree(centres[cells], leafsize=64, balanced_tree=False, compact_nodes=False),
                radii[cells].max(),
            )
            for cells in groups
        ]

    @cached_property
    def boundary(self) -> MeshTags:
        """The facets on the boundary, tagged with 1. Collective."""
        topology, dim = self.mesh.topology, self.tdim - 1
        topology.create_connectivity(dim, self.tdim)
        facets = exterior_facet_indices(topology)
        if dim == 0:
            # On a line with no ghost cells, DOLFINx takes the cuts between ranks for ends.
            touching = la.vector(topology.index_map(0))
            np.add.at(touching.array, topology.connectivity(1, 0).array[: 2 * self.count], 1)
            touching.scatter_reverse(la.InsertMode.add)
            facets = facets[touching.array[facets] == 1]
        return meshtags(self.mesh, dim, facets, 1)

    def vertex_keys(self, cells: Indices | slice) -> Keys:
        """Return a hash for each vertex of these cells that depends on neither partition nor units.

        DOLFINx's own indices will not do: those of a refined mesh or a submesh depend on the
        partition.
        """
        return self.point_keys(self.x[self.nodes[cells, : len(self.vertices)]])

    def point_keys(self, points: Array) -> Keys:
        """Return such a hash for any points of the mesh, given with a last axis of three."""
        grid = ((points - self.box[0]) * (2**32 / self.diameter) + 2**32 + 0.318).astype(np.uint64)
        return scramble(scramble(scramble(grid[..., 0]) + grid[..., 1]) + grid[..., 2])
