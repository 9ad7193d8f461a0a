"""The one place that turns the arguments of `condition`, `fit` and `infer` into a model."""

from collections.abc import Mapping

from statfem_dolfinx.inference.experiments.model import ExperimentsModel
from statfem_dolfinx.inference.filtering.declaration import is_transient
from statfem_dolfinx.inference.filtering.model import TransientModel
from statfem_dolfinx.inference.interfaces import StatisticalModel
from statfem_dolfinx.inference.model.declaration import Arguments, declare
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.inference.steady import SteadyModel


def statistical_model(arguments: Arguments) -> StatisticalModel:
    """Return the kind of model that the prior calls for. Collective."""
    if is_transient(arguments.prior):
        return TransientModel(arguments)
    if isinstance(arguments.prior, Mapping) or isinstance(arguments.observations, Mapping):
        return ExperimentsModel.declared(arguments)
    return SteadyModel(DiscreteModel(declare(*arguments)))
