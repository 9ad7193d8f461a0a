"""XDMF from DOLFINx, old FEniCS and meshio."""

import re
from contextlib import nullcontext
from itertools import product
from pathlib import Path

from mpi4py import MPI

import h5py
import meshio
import numpy as np
import pytest
from dolfinx import io
from dolfinx import mesh as dmesh

import statfem_dolfinx as sf

MARKERS = (Path(__file__).parents[1] / "fixtures/old_fenics.xdmf").read_text()


@pytest.mark.parametrize("encoding", [io.XDMFFile.Encoding.HDF5, io.XDMFFile.Encoding.ASCII])
def test_xdmf_from_dolfinx_with_its_tags(read, encoding):
    def write(path):
        mesh = dmesh.create_unit_square(MPI.COMM_SELF, 2, 1, dmesh.CellType.quadrilateral)
        with io.XDMFFile(MPI.COMM_SELF, path, "w", encoding) as file:
            file.write_mesh(mesh)
            for dim, edge in ((2, 0.5), (1, 0)):
                found = dmesh.locate_entities(mesh, dim, lambda x, edge=edge: x[0] <= edge)
                mesh.topology.create_connectivity(dim, 2)
                tags = dmesh.meshtags(mesh, dim, found, 7)
                tags.name = f"tags{dim}"
                file.write_meshtags(tags, mesh.geometry)

    assert read("a.xdmf", write).places == {"7:cells": [[0.25, 0.5]], "7:facets": [[0, 0.5]]}


GROUPS = {"7": [[4, 1]], "8": [[2, 2]], "1": [[0, 1.5]], "2": [[6, 1.5]]}
GEOMETRY = MARKERS[MARKERS.index("<Geometry G") :].partition("\n")[0]


@pytest.mark.parallel
@pytest.mark.parametrize(
    "geometry",
    [
        '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>',
        "<Geometry Reference=\"/Xdmf/Domain/Grid[@Name='mesh']/Geometry[1]\"/>",
        '<Geometry Type="XY"><DataItem Reference="//Geometry/DataItem"/></Geometry>',
        GEOMETRY.replace("6 3<", "6.0 3.0<"),
    ],
)
def test_markers_from_old_fenics(read, geometry):
    assert read("a.xdmf", re.sub("<Geometry Ref.*", geometry, MARKERS)).places == GROUPS


def test_two_different_meshes_are_refused(read):
    with pytest.raises(sf.InputError, match="several meshes"):
        read("a.xdmf", re.sub("<Geometry Ref.*", GEOMETRY.replace("6 3<", "6 4<"), MARKERS))


@pytest.mark.parametrize("speed", [0, 1])
def test_time_steps_from_old_fenics_that_each_repeat_the_mesh(read, speed):
    def step(name, k):
        return f"""<Grid><Topology TopologyType="Triangle">
<DataItem Dimensions="1 3" Format="HDF">a.h5:/{name}/{k}/topology</DataItem></Topology>
<Geometry GeometryType="XY"><DataItem Format="HDF">a.h5:/{name}/{k}/geometry</DataItem></Geometry>
<Time Value="{k}"/><Attribute Name="{name}" Center="Cell">
<DataItem Format="HDF">a.h5:/{name}/{k}/values</DataItem></Attribute></Grid>"""

    def write(path):
        with h5py.File(path.with_suffix(".h5"), "w") as file:
            for name, k in product("up", range(3)):
                file[f"{name}/{k}/topology"] = np.array([[0, 1, 2]], np.uint64)
                file[f"{name}/{k}/geometry"] = 3 * np.eye(3)[:, :2] + speed * k
                file[f"{name}/{k}/values"] = [[0.5]]
        start = '<Grid GridType="Collection" CollectionType="Temporal">'
        series = (start + "".join(step(name, k) for k in range(3)) + "</Grid>" for name in "up")
        path.write_text(f"<Xdmf><Domain>{''.join(series)}</Domain></Xdmf>")

    with pytest.warns(sf.AccuracyWarning, match="changes with time") if speed else nullcontext():
        data = read("a.xdmf", write)
    assert data.middles() == [[1, 1]] and data.places == {}


@pytest.mark.parametrize("form", ["XML", "HDF", "Binary"])
def test_each_kind_of_storage_that_meshio_writes(read, form):
    cells = [("line", [[0, 1]]), ("triangle", [[0, 1, 2]])]
    mesh = meshio.Mesh(6 * np.eye(3)[:, :2], cells, cell_data={"region": [[5], [1]]})
    data = read("a.xdmf", lambda path: mesh.write(path, data_format=form))
    assert data.places == {"1": [[2, 2]], "5": [[3, 3]]}


def test_tags_in_a_time_series_from_meshio(read):
    def write(path):
        with meshio.xdmf.TimeSeriesWriter(path, data_format="XML") as file:
            file.write_points_cells(3 * np.eye(3), [("triangle", np.array([[0, 1, 2]]))])
            for time in range(2):
                file.write_data(time, cell_data={"phase": [np.array([4 + time])]})

    assert read("a.xdmf", write, tag_array="phase").places == {"4": [[1, 1, 1]]}
