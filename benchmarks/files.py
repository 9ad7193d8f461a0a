"""Times synthetic files of a million rows or cells, for docs/files.md and docs/meshes.md."""

import tempfile
import time
from pathlib import Path

import meshio
import numpy as np
import openpyxl

from statfem_dolfinx.io.meshes.read import read_mesh
from statfem_dolfinx.io.tables.read import read_observations
from statfem_dolfinx.io.tables.write import write_table

ROWS = 10**6


def timed(label, function, path, *arguments, **options):
    start = time.perf_counter()
    function(path, *arguments, **options)
    print(f"| {label} | {path.stat().st_size / 1e6:.0f} MB | {time.perf_counter() - start:.0f} s |")


def time_tables(folder):
    table, path = np.random.default_rng(0).normal(size=(ROWS, 4)), folder / "table.csv"
    np.savetxt(path, table, "%.9g", ",", header="x,y,ux,uy", comments="")
    timed("Read CSV, a million rows of 4 columns", read_observations, path, noise=1)
    path.write_text(path.read_text().replace(",", ";").replace(".", ","), encoding="utf-16")
    timed("The same in UTF-16 with decimal commas", read_observations, path, noise=1)

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in (["x", "y", "ux", "uy"], *table.tolist()):
        sheet.append(row)
    book.save(folder / "table.xlsx")
    timed("The same as xlsx", read_observations, folder / "table.xlsx", noise=1)

    columns, sensors = {"u": table[:, 2:]}, {"at": table[:, :2], "sensor_names": np.arange(ROWS)}
    timed("Write the same, with names", write_table, folder / "out.csv", columns, **sensors)


def time_logger(folder):
    stamps = np.datetime64("2026-01-01T00:00:00") + np.arange(ROWS)
    values = np.random.default_rng(0).normal(size=(ROWS, 3)).round(6).astype(str)
    path, rows = folder / "logger.csv", np.column_stack([stamps.astype(str), values])
    np.savetxt(path, rows, "%s", ",", header="Timestamp,A,B,C", comments="")
    options = {"positions": [0, 1, 2], "times": True, "time_zone": "Europe/Berlin"}
    timed("Read a million timestamps with 3 sensors", read_observations, path, noise=1, **options)


def time_mesh(folder):
    side = round((ROWS / 2) ** 0.5) + 1
    grid = np.arange(side**2).reshape(side, side)
    a, b, c, d = (x.ravel() for x in (grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]))
    cells = np.hstack([[a, b, c], [a, c, d]]).T
    tags = dict.fromkeys(("gmsh:physical", "gmsh:geometrical"), (np.ones(len(cells), int),))
    points = np.indices((side, side, 1)).reshape(3, -1).T / side
    mesh = meshio.Mesh(points, [("triangle", cells)], cell_data={k: [*v] for k, v in tags.items()})
    mesh.write(folder / "mesh.msh", "gmsh22", binary=False)
    timed("Read a million tagged triangles from Gmsh text", read_mesh, folder / "mesh.msh")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        time_tables(Path(scratch))
        time_logger(Path(scratch))
        time_mesh(Path(scratch))
