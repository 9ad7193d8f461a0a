"""Every type that a public call returns, for annotations and `isinstance`.

Their documented attributes and methods are public. Their constructors, and the modules that they
are defined in, are not.

Example:
    >>> from statfem_dolfinx.types import Posterior, Prediction
    >>> def at_the_tip(posterior: Posterior) -> Prediction:
    ...     return posterior.response.at([1.0])
"""

from statfem_dolfinx.covariances.base import Covariance
from statfem_dolfinx.covariances.modes.karhunen_loeve import KarhunenLoeve
from statfem_dolfinx.covariances.modes.reduced_basis import ReducedBasis
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.fields.marginals import SobolIndices
from statfem_dolfinx.fields.prediction import Prediction
from statfem_dolfinx.fields.samples import Samples
from statfem_dolfinx.fields.transient.history import History
from statfem_dolfinx.fields.transient.paths import Paths
from statfem_dolfinx.fields.transient.series import Series
from statfem_dolfinx.inference.diagnostics.at_sensors import AtSensors
from statfem_dolfinx.inference.diagnostics.design import Design
from statfem_dolfinx.inference.diagnostics.estimates import Bias, TrendCoefficients
from statfem_dolfinx.inference.diagnostics.leave_one_out import LeaveOneOut
from statfem_dolfinx.inference.diagnostics.ranking import Ranking
from statfem_dolfinx.inference.experiments.posterior import JointPosterior
from statfem_dolfinx.inference.filtering.live import Innovation
from statfem_dolfinx.inference.filtering.posterior import HistoryPosterior, JointHistoryPosterior
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.inference.result import Result
from statfem_dolfinx.inference.sampling.chains import Chains
from statfem_dolfinx.inference.sampling.inversion import Inversion
from statfem_dolfinx.inference.sampling.mcmc import HyperparameterChains
from statfem_dolfinx.inference.sampling.mixture import Mixture
from statfem_dolfinx.io.meshes.data import Group, MeshData
from statfem_dolfinx.io.saved.experiments import SavedJointPosterior
from statfem_dolfinx.io.saved.history import SavedHistory, SavedHistoryPosterior
from statfem_dolfinx.io.saved.loaded import SavedField
from statfem_dolfinx.io.saved.posterior import SavedInversion, SavedPosterior
from statfem_dolfinx.mesh_error.posterior import MeshPosterior
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.priors.chaos.prior import ChaosField
from statfem_dolfinx.priors.frequencies.prior import Frequencies
from statfem_dolfinx.priors.monte_carlo import Estimate, MonteCarlo
from statfem_dolfinx.random.affine import UniformFunction

__all__ = [
    "AtSensors",
    "Bias",
    "Chains",
    "ChaosField",
    "Covariance",
    "Design",
    "Estimate",
    "Field",
    "Frequencies",
    "Group",
    "History",
    "HistoryPosterior",
    "HyperparameterChains",
    "Innovation",
    "Inversion",
    "JointHistoryPosterior",
    "JointPosterior",
    "KarhunenLoeve",
    "LeaveOneOut",
    "MeshData",
    "MeshPosterior",
    "Mixture",
    "MonteCarlo",
    "Observations",
    "Paths",
    "Posterior",
    "Prediction",
    "Ranking",
    "ReducedBasis",
    "Result",
    "Samples",
    "SavedField",
    "SavedHistory",
    "SavedHistoryPosterior",
    "SavedInversion",
    "SavedJointPosterior",
    "SavedPosterior",
    "Series",
    "SobolIndices",
    "TrendCoefficients",
    "UniformFunction",
]
