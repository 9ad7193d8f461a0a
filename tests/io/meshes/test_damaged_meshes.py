"""Whatever happens to a file, reading it gives a mesh or an InputError.

STATFEM_MUTATIONS sets the number of damaged copies of each file, for a longer search.
"""

import os
import re
from pathlib import Path

import meshio
import numpy as np
import pytest
from scipy.io import netcdf_file

import statfem_dolfinx as sf

FIXTURES = Path(__file__).parent / "fixtures"
MUTATIONS = int(os.environ.get("STATFEM_MUTATIONS", "30"))
WORDS = b"0 1 2 3 4 9 -1 0.5 1e40 1e300 1e-300 nan 2147483647 99999999999999999999 x , *".split()
POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0.5, 0], [1, 2, 0], [0, 2, 0.5]])
TRIANGLES = [("triangle", np.array([[0, 1, 2], [0, 2, 3], [1, 4, 2]], "i4"))]
POLYGONS = [*TRIANGLES, ("polygon", np.array([[3, 2, 4, 5, 6]], "i4"))]
TAGS = {name: [[1, 1, 2]] for name in ("gmsh:physical", "gmsh:geometrical")}


def by_meshio(cells, arrays=None, **options):
    return lambda path: meshio.Mesh(POINTS, cells, cell_data=arrays).write(path, **options)


def curved_square():
    grid = np.indices((5, 5)).reshape(2, -1).T / 4
    cells = np.array([0, 2, 10, 12])[:, None] + [0, 10, 12, 2, 5, 11, 7, 1, 6]
    return meshio.Mesh(grid, [("quad9", cells)], cell_data={"region": [[1, 1, 2, 3]]})


def write_exodus(path):
    arrays = {"coord": POINTS.T, "connect1": TRIANGLES[0][1] + 1}
    arrays |= {name: np.array([1, 3], "i4") for name in ("elem_ss1", "side_ss1", "node_ns1")}
    with netcdf_file(path, "w") as file:
        for length in (2, 3, 7):
            file.createDimension(str(length), length)
        for name, array in arrays.items():
            variable = file.createVariable(name, array.dtype, [*map(str, array.shape)])
            variable[:], variable.elem_type = array, "TRI3"


WRITERS = {
    **{x.name: lambda path, x=x: path.write_bytes(x.read_bytes()) for x in FIXTURES.iterdir()},
    "text.msh": by_meshio(TRIANGLES, TAGS, file_format="gmsh", binary=False),
    "binary.msh": by_meshio(TRIANGLES, TAGS, file_format="gmsh"),
    "older.msh": by_meshio(TRIANGLES, TAGS, file_format="gmsh22"),
    "mixed.xdmf": by_meshio([*TRIANGLES, ("quad", [[3, 2, 5, 6]])], data_format="XML"),
    "curved.xdmf": lambda path: curved_square().write(path, data_format="XML"),
    "a.med": by_meshio(TRIANGLES, {"cell_tags": [[-1, -1, -2]]}),
    "a.exo": write_exodus,
    "a.off": by_meshio(TRIANGLES),
    "a.obj": by_meshio(POLYGONS),
    "text.ply": by_meshio(POLYGONS, binary=False),
    "binary.ply": by_meshio(POLYGONS),
    "a.stl": by_meshio(TRIANGLES),
    "a.vtu": by_meshio(POLYGONS, {"region": [[1, 1, 2], [3]]}, binary=False),
    "a.vtk": by_meshio(POLYGONS, binary=False),
}


def mutated(data, rng):
    """The data with a number, a byte, a line or the end changed."""
    at, kind, lines = rng.integers(len(data)), rng.integers(8), data.splitlines(keepends=True)
    if kind < 4 and (found := list(re.finditer(rb"-?[\d.]+", data))):
        old, other = (found[k] for k in rng.integers(len(found), size=2))
        new = other[0] if kind < 2 else WORDS[rng.integers(len(WORDS))]
        return data[: old.start()] + new.rjust(len(old[0])) + data[old.end() :]
    if kind < 6:
        return data[:at] + rng.bytes(1) + data[at + (kind == 4) :]
    if kind == 6:
        source, target = rng.integers(len(lines), size=2)
        lines[target] = lines[source] + lines[target] if rng.random() < 0.5 else b""
        return b"".join(lines) or data
    return data[: at + 1]


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore::statfem_dolfinx.AccuracyWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.long] * (".vt" in x)) for x in sorted(WRITERS)]
)
def test_a_damaged_file_gives_a_mesh_or_an_input_error(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    original = path.read_bytes()
    assert sf.read_mesh(path).mesh.topology.dim > 1
    # VTK reads each file in a new process, which takes a hundred times as long.
    for seed in range(4 + MUTATIONS // 100 if ".vt" in name else MUTATIONS):
        rng, data = np.random.default_rng([seed, *name.encode()]), original
        for _ in range(rng.integers(1, 3)):
            data = mutated(data, rng)
        path.write_bytes(data)
        try:
            result = sf.read_mesh(path, merge_nodes=[None, True][seed % 2])
        except sf.InputError:
            continue
        assert np.isfinite(result.mesh.geometry.x).all(), seed
        assert all(len(group.entities) for group in result.physical_groups.values()), seed
