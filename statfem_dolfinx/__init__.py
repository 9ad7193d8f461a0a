"""The statistical finite element method for FEniCSx.

Declare what is uncertain in a UFL model (`pde_prior`), hand over readings (`Observations`), and
get the true state with error bars (`condition`, `fit`).
"""

from importlib.metadata import PackageNotFoundError, version

try:
    from mpi4py import MPI  # noqa: F401  (it has to load MPI before PETSc does)

    import dolfinx  # noqa: F401
    import petsc4py  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"statfem_dolfinx needs DOLFINx 0.11 with PETSc and MUMPS ({error}). On Linux x86-64, "
        'install the extra that brings them: pip install "statfem-dolfinx[fenicsx]". Elsewhere, '
        "get fenics-dolfinx from conda-forge, Spack or the dolfinx/dolfinx Docker image."
    ) from error

from statfem_dolfinx.compat import check_version

check_version()  # before the imports that would fail on an older DOLFINx
# ruff: noqa: E402

from statfem_dolfinx import types as types
from statfem_dolfinx.covariances.base import Covariance, Normal, log_normal
from statfem_dolfinx.covariances.in_time import InTime
from statfem_dolfinx.covariances.kernels.kernel import Kernel, MaternKernel, SquaredExponential
from statfem_dolfinx.covariances.modes.karhunen_loeve import karhunen_loeve
from statfem_dolfinx.covariances.modes.reduced_basis import reduced_basis
from statfem_dolfinx.covariances.random_field import random_field
from statfem_dolfinx.covariances.spde.matern import Matern
from statfem_dolfinx.covariances.white_noise import WhiteNoise
from statfem_dolfinx.errors import AccuracyWarning, ConflictWarning, InputError
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.inference.averaging.infer import infer
from statfem_dolfinx.inference.condition import condition
from statfem_dolfinx.inference.diagnostics.design import place_sensors
from statfem_dolfinx.inference.diagnostics.ranking import compare
from statfem_dolfinx.inference.filtering.live import Filter
from statfem_dolfinx.inference.fitting.fit import fit
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.inference.sampling.invert import invert
from statfem_dolfinx.inference.sampling.mcmc import mcmc
from statfem_dolfinx.io.meshes.read import read_mesh
from statfem_dolfinx.io.paraview import write_paraview
from statfem_dolfinx.io.saved.kinds import load, save
from statfem_dolfinx.io.tables.read import read_observations
from statfem_dolfinx.io.tables.write import write_table
from statfem_dolfinx.mesh_error.posterior import discretisation_error
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.observations.student import StudentT
from statfem_dolfinx.parameters import Free
from statfem_dolfinx.plotting.plot import plot
from statfem_dolfinx.priors.chaos.prior import chaos_prior
from statfem_dolfinx.priors.frequencies.prior import frequency_prior
from statfem_dolfinx.priors.linearised import pde_prior
from statfem_dolfinx.priors.monte_carlo import monte_carlo
from statfem_dolfinx.priors.transient.prior import transient_prior

try:
    __version__ = version("statfem-dolfinx")
except PackageNotFoundError:  # run from a checkout that was never installed
    __version__ = "unknown"

__all__ = [
    "AccuracyWarning",
    "ConflictWarning",
    "Covariance",
    "Field",
    "Filter",
    "Free",
    "InTime",
    "InputError",
    "Kernel",
    "Matern",
    "MaternKernel",
    "Normal",
    "Observations",
    "Posterior",
    "SquaredExponential",
    "StudentT",
    "WhiteNoise",
    "chaos_prior",
    "compare",
    "condition",
    "discretisation_error",
    "fit",
    "frequency_prior",
    "infer",
    "invert",
    "karhunen_loeve",
    "load",
    "log_normal",
    "mcmc",
    "monte_carlo",
    "pde_prior",
    "place_sensors",
    "plot",
    "random_field",
    "read_mesh",
    "read_observations",
    "reduced_basis",
    "save",
    "transient_prior",
    "write_paraview",
    "write_table",
]
