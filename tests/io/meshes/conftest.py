"""Writing a file on one rank, reading it on all, and measuring the mesh with DOLFINx alone."""

from functools import cached_property

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import statfem_dolfinx as sf

from support import COMM


class Inspected:
    """The result of `read_mesh`, with its attributes and some measurements from all ranks."""

    def __init__(self, path, **options):
        self.result = sf.read_mesh(path, **options)
        self.tdim = self.mesh.topology.dim

    def __getattr__(self, name):
        return getattr(self.result, name)

    def middles(self, dim=None, entities=None):
        """The sorted midpoints of entities."""
        mesh, dim = self.mesh, self.tdim if dim is None else dim
        mesh.topology.create_connectivity(dim, self.tdim)
        owned = mesh.topology.index_map(dim).size_local
        entities = np.arange(owned) if entities is None else entities[entities < owned]
        own = dmesh.compute_midpoints(mesh, dim, entities.astype(np.int32))[:, : mesh.geometry.dim]
        return sorted(np.round(np.concatenate(mesh.comm.allgather(own)), 9).tolist())

    @cached_property
    def places(self):
        return {name: self.middles(x.dim, x.entities) for name, x in self.physical_groups.items()}

    def size(self, name=None):
        """The measure of the mesh, or of a group of cells or of facets on the boundary."""
        if name is None:
            cells = np.arange(self.mesh.topology.index_map(self.tdim).size_local)
            return self._size(self.tdim, cells)
        return self._size(self.physical_groups[name].dim, self.physical_groups[name].entities)

    def surface(self):
        """The measure of the facets with one cell, to which an unmatched face would add."""
        self.mesh.topology.create_connectivity(self.tdim - 1, self.tdim)
        return self._size(self.tdim - 1, dmesh.exterior_facet_indices(self.mesh.topology))

    def _size(self, dim, entities):
        # One tag for all, so that few forms are compiled.
        tags = dmesh.meshtags(self.mesh, dim, entities.astype(np.int32), 1)
        measure = ufl.Measure("dx" if dim == self.tdim else "ds", self.mesh, 1, subdomain_data=tags)
        return self.mesh.comm.allreduce(fem.assemble_scalar(fem.form(1 * measure))).real

    def assert_straight(self, tolerance=1e-9):
        """In a mesh with straight sides, nodes in the wrong order are in the wrong place."""
        geometry, variant = self.mesh.geometry, basix.LagrangeVariant.equispaced
        linear, curved = (
            basix.create_element(basix.ElementFamily.P, self.mesh.basix_cell(), degree, variant)
            for degree in (1, geometry.cmaps[0].degree)
        )
        nodes = geometry.x[geometry.dofmaps[0]]
        weights = linear.tabulate(0, curved.points)[0, :, :, 0]
        np.testing.assert_allclose(weights @ nodes[:, : linear.dim], nodes, atol=tolerance)


@pytest.fixture(scope="session")
def inspect():
    return Inspected


@pytest.fixture
def read(folder):
    """Reads a file with this text, or one that this function of the path writes."""

    def read(name, content, **options):
        COMM.barrier()
        if COMM.rank == 0 and isinstance(content, str):
            (folder / name).write_text(content)
        elif COMM.rank == 0:
            content(folder / name)
        return Inspected(folder / name, **options)

    return read


@pytest.fixture
def gmsh():
    try:
        module = pytest.importorskip("gmsh")
    except OSError as error:
        pytest.skip(f"gmsh lacks a system library: {error}")
    module.initialize(readConfigFiles=False, interruptible=False)
    module.option.setNumber("General.Terminal", 0)
    yield module
    module.finalize()
