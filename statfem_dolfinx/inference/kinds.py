"""The one place that turns the arguments of `condition`, `fit` and `infer` into a model."""

from statfem_dolfinx.inference.interfaces import StatisticalModel
from statfem_dolfinx.inference.model.declaration import Arguments, declare
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.inference.steady import SteadyModel


def statistical_model(arguments: Arguments) -> StatisticalModel:
    """Return the kind of model that the prior calls for. Collective."""
    return SteadyModel(DiscreteModel(declare(*arguments)))
