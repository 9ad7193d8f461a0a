"""Reduced bases, Monte Carlo, polynomial chaos and mesh error. A returned dict holds figures."""

import sys
import time
import warnings
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
import scipy.sparse.linalg
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from scipy.spatial.distance import cdist

import statfem_dolfinx as sf
from statfem_dolfinx.linalg.solver import Solver

import ours

sys.path.append(str(Path(__file__).parents[1] / "demos"))

import damaged_plate
import flow_cell as flow_demo

import common
import darcy

COMM = MPI.COMM_WORLD


def modes(clock, cells, regular):
    Q = darcy.cellwise(cells)
    if not regular:  # a smooth warp takes the cells off their lattice
        x = Q.mesh.geometry.x[:, :2]
        x += 0.02 * np.sin(np.pi * x) * np.sin(3 * x[:, ::-1])
    with clock("eigenproblem and sample"):
        sf.random_field(Q, sf.karhunen_loeve(Q, darcy.exponential(0.5), terms=100)).sample()


def dense_modes(clock, cells):
    """The paper's full problem: a stored matrix, and ARPACK."""
    centres = (np.indices((cells, cells)).reshape(2, -1).T + 0.5) / cells
    with clock("eigenproblem and sample"):
        matrix = cdist(centres / 0.5, centres / 0.5)
        np.exp(np.negative(matrix, out=matrix), out=matrix)
        values, vectors = scipy.sparse.linalg.eigsh(matrix, 100)
        _ = vectors @ (np.sqrt(values) * np.random.default_rng(0).normal(size=100))


def reduced(clock, cells, shortest, size=None):
    Q = darcy.cellwise(cells)
    with clock("basis"):
        basis = darcy.basis_for(Q, shortest, 100, size=size)
    field = sf.random_field(Q, basis.covariance(1.0, darcy.length_prior(shortest)))
    with clock("1000 samples"):
        field.sample(1000)
    return {"size": basis.size, "error": basis.error}


def other_samplers(clock, cells):
    import gstools

    V, axis = (
        fem.functionspace(darcy.cellwise(cells).mesh, ("Lagrange", 1)),
        np.arange(cells) / cells,
    )
    lengths = np.linspace(0.3, 1.0, 10)
    with clock("GSTools, 10 samples"):
        for length in lengths:
            gstools.SRF(gstools.Exponential(dim=2, len_scale=length)).structured([axis, axis])
    for nu in (0.5, 1.0):
        with clock(f"SPDE of ν = {nu}, 10 samples"):
            for length in lengths:
                sf.random_field(V, sf.Matern(1.0, length, nu)).sample()


def flow_cell(clock, cells):
    Q, spent = darcy.cellwise(cells), [0.0]
    covariance = flow_demo.hierarchical(Q, 100)

    def timed(owner, name):
        original = getattr(owner, name)

        def wrapper(*arguments, **options):
            spent[0] -= time.perf_counter()
            try:
                return original(*arguments, **options)
            finally:
                spent[0] += time.perf_counter()

        return mock.patch.object(owner, name, wrapper)

    with (
        timed(petsc, "assemble_matrix"), timed(fem, "assemble_vector"),
        timed(fem, "assemble_scalar"), timed(Solver, "load_rows"), timed(Solver, "set_up_rows"),
        timed(Solver, "solve"), clock("samples"),
    ):  # fmt: skip
        start = time.perf_counter()
        flow = flow_demo.simulate(Q, covariance, 6 * cells).quantities["flow"]
    return {"share": spent[0] / (time.perf_counter() - start), "flow": flow.mean}


def chaos(clock):
    warnings.simplefilter("ignore", sf.ConflictWarning)
    plate = damaged_plate.Plate()
    data, mismatch = damaged_plate.readings(plate.truth()), damaged_plate.mismatch_modes(plate)
    sf.chaos_prior(*plate.forms, **plate.declared, order=1)  # compiles the forms
    with clock("expansion"):
        prior = sf.chaos_prior(*plate.forms, **plate.declared, order=2)
    with clock("fit"):
        posterior = damaged_plate.fuse(prior, data, mismatch)
    with clock("100 updates"):
        for shift in np.linspace(0, 1e-4, 100):
            _ = posterior.update(data.values + shift).response.mean
    with clock("std after an update"):
        posterior.update(data.values).response.std()

    exact = sf.monte_carlo(*plate.forms, **plate.declared, samples=2**14, quasi=True)
    plain = sf.monte_carlo(*plate.forms, **plate.declared, samples=2048)
    std = common.gathered(exact.std())
    miss, doubt, noise = (
        np.linalg.norm(x) / np.linalg.norm(std)
        for x in (
            common.gathered(prior.std()) - std,
            common.gathered(exact.std_error()),
            common.gathered(plain.std_error()),
        )
    )
    needed = 2048 * (noise / 0.01) ** 2
    return {"std error": miss, "of the reference": doubt, "solves": prior.solves, "needed": needed}


def mesh_error(clock, cells, ratio):
    a, L, bcs, _ = ours.poisson(mesh.create_unit_square(COMM, cells, cells))
    coarse = fem.functionspace(
        mesh.create_unit_square(COMM, cells // ratio, cells // ratio), ("Lagrange", 1)
    )
    with clock("mean"):
        solution = sf.discretisation_error(a, L, coarse, bcs=bcs).solution
        _ = solution.mean
    with clock("std"):
        solution.std()


def direct_solve(clock, cells, tuned):
    """DOLFINx's own assembly and solve with MUMPS: by LU, or by Cholesky with AMF."""
    a, L, bcs, _ = ours.poisson(mesh.create_unit_square(COMM, cells, cells))
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    options |= {"pc_type": "cholesky", "mat_mumps_icntl_7": 2} if tuned else {}
    with clock("solve"):
        petsc.LinearProblem(
            a, L, bcs=bcs, petsc_options_prefix="bare_", petsc_options=options
        ).solve()
