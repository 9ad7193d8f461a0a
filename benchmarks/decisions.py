"""What a mixture's std and a sampled von Mises stress cost, in CPU time: python decisions.py"""

import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf

sys.path.append(str(Path(__file__).parents[1] / "demos"))

import solid_part


def timed(call):
    start = time.process_time()
    return call(), time.process_time() - start


def poisson_prior(cells, random_load):
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(domain, 1.0)
    if random_load:
        f = fem.Function(V)
        f.x.array[:] = 1.0
    edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(0), 0.5))
    return sf.pde_prior(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        f * v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, edge, V)],
        uncertain={f: sf.Matern(0.3, 0.3) if random_load else sf.Normal(0.3)},
    )


def mixture_std(cells, sensors, random_load, method):
    """One row: the times of the mean and the std after fit and after infer, and the std's error."""
    rng = np.random.default_rng(0)
    points = rng.random((sensors, 2))
    values = 0.06 * np.sin(4 * points[:, 0]) * np.cos(3 * points[:, 1]) + 0.04
    data = sf.Observations(points, rng.normal(values, 0.005), sf.Free())
    seconds = []
    for call in (sf.fit, sf.infer):
        prior, discrepancy = poisson_prior(cells, random_load), sf.Matern(sf.Free(), sf.Free())
        response = call(prior, data, discrepancy=discrepancy, method=method).response
        seconds.append(timed(lambda field=response: field.mean)[1])
        std, spent = timed(response.std)
        seconds.append(spent)
    error = np.abs(std.x.array / response.std(tolerance=0).x.array - 1).max()
    load = "random field" if random_load else "one number"
    print(
        f"| {(cells + 1) ** 2:,} | {load} | {sensors} | {method} | "
        + " | ".join(f"{x:.2f}" for x in seconds)
        + f" | {seconds[3] / seconds[1]:.1f} | {std.relative_standard_error:.2%} | {error:.2%} |",
        flush=True,
    )


def von_mises(cells, samples):
    part = solid_part.cantilever(cells)
    data = solid_part.synthetic_readings(part, part.truth(), 20)
    stress = solid_part.fuse(part.prior(), data, 1.5).response.derive(part.stress)
    field, seconds = timed(lambda: stress.derive(solid_part.von_mises, samples=samples))
    _, peak = timed(field.maximum)
    print(f"{part.V.dofmap.index_map.size_global * 3:,} unknowns, {samples} samples:", end=" ")
    print(f"von Mises stress {seconds:.1f} s, its maximum {peak:.2f} s")


def main(cells=100):
    print("| Nodes | Load | Sensors | Route | fit: mean | std | infer: mean | std ", end="")
    print("| Ratio of stds | Error reported | Largest error |\n" + "|---" * 11 + "|")
    with warnings.catch_warnings(action="ignore"):
        for random_load, sensors in ((True, 8), (False, 8), (False, 50)):
            mixture_std(cells, sensors, random_load, "sensor")
        mixture_std(cells // 2, 1000, True, "sparse")
        von_mises(max(cells // 25, 2), 1000)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
