"""The example in docs/files.md, from the files to the table of results."""

import re
import subprocess
import sys

import meshio
import numpy as np
import pytest

import statfem_dolfinx as sf

from support import COMM, ROOT, assert_close


def write_square(path):
    grid = np.arange(25).reshape(5, 5)
    quads = np.column_stack(
        [x.ravel() for x in (grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:])]
    )
    ends = np.vstack([np.column_stack([grid[i, :-1], grid[i, 1:]]) for i in (0, -1)])
    tags = [np.repeat([1, 2], 4), np.full(16, 3)]
    meshio.Mesh(
        250.0 * np.indices((5, 5, 1)).reshape(3, -1).T,
        [("line", ends), ("quad", quads)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"fixed": [1, 1], "heated": [2, 1]},
    ).write(path, "gmsh22")


@pytest.mark.parametrize(
    "is_fresh", [False, pytest.param(True, marks=[pytest.mark.serial, pytest.mark.long])]
)
def test_the_example_gives_the_exact_posterior(folder, monkeypatch, is_fresh):
    blocks = dict(re.findall(r"(?s)```(\w+)\n(.*?)```", (ROOT / "docs/files.md").read_text()))
    if COMM.rank == 0:
        write_square(folder / "part.msh")
        (folder / "gauges.csv").write_text(blocks["text"])
    monkeypatch.chdir(folder)
    if is_fresh:  # only a new process shows whether the imports are in a working order
        subprocess.run([sys.executable, "-c", blocks["python"]], check=True)
    else:
        exec(blocks["python"], {})

    # The temperature is the flux times x.
    x, read, noise = np.array([[0.25, 0.75], [0.27, 0.83], [0.01, 0.02]])
    variance = 1 / (1 / 0.2**2 + np.sum(x**2 / noise**2))
    flux = variance * (1 / 0.2**2 + np.sum(x * read / noise**2))
    table = sf.read_observations("predictions.csv", noise=0, values=["T_mean", "T_std", "read"])
    assert table.sensor_names.tolist() == ["007", "3-4"]
    assert_close(table.values, np.column_stack([flux * x, variance**0.5 * x, read]))
