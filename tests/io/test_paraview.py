import numpy as np
import pytest
import pyvista
import ufl

import statfem_dolfinx as sf

from support import assert_close, lagrange, square


@pytest.mark.parametrize("degree", [1, 2])
def test_paraview_reads_back_what_was_written_and_nothing_is_overwritten(folder, degree):
    V, path = lagrange(square(4), degree, (2,)), folder / "new" / "result.pvd"
    field = sf.random_field(V, sf.Matern(2.0, 0.6, normalise=True), lambda x: x[:2] * 3)
    sf.write_paraview(path, {"u": field})
    with pytest.raises(sf.InputError, match="overwrite=True"):
        sf.write_paraview(path, {"other": field})
    grid = pyvista.read(path)[0]
    assert_close(grid["u_mean"], 3 * grid.points)
    assert_close(grid["u_std"][:, :2], np.full((grid.n_points, 2), 2.0))
    assert field.mean.name == "mean"

    with pytest.raises(sf.InputError, match="its own file"):
        sf.write_paraview(path, {"u": field, "div": field.derive(ufl.div)}, overwrite=True)
    sf.write_paraview(path, {"other": field.mean}, overwrite=True)
    assert "other" in pyvista.read(path)[0].array_names
