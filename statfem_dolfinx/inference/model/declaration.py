"""The statistical model as the user declared it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from statfem_dolfinx.covariances.base import Covariance
from statfem_dolfinx.covariances.by_block import checked_discrepancy
from statfem_dolfinx.covariances.in_time import InTime
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.fields.transient.history import History
from statfem_dolfinx.inference.model.trend import Trend
from statfem_dolfinx.observations.readings import Data, Observations, copied_sets
from statfem_dolfinx.parameters import Number, Parameter, real_number
from statfem_dolfinx.spaces.placement import Outside

# With several experiments, each argument may be a dict by name.
type Priors = Field | History | Mapping[str, Field | History]
type Readings = Data | Mapping[str, Data]
type Discrepancy = Covariance | InTime | Sequence[Covariance | None] | None
type Discrepancies = Discrepancy | Mapping[str, Discrepancy]
type Trends = Trend | Mapping[str, Trend]


class Arguments(NamedTuple):
    """The arguments of `condition`, `fit` or `infer` that describe the model, not yet checked."""

    prior: Any
    observations: Any
    discrepancy: Any
    rho: Any
    trend: Any
    discrepancy_varies: Any
    outside: Any
    relinearises: bool = False


@dataclass(frozen=True, eq=False)
class Model:
    """The arguments of `condition`, `fit` and `mcmc`, checked, with copies of the lists among them.

    Attributes:
        prior: The field u.
        observations: The user's own `Observations`, or a list of them, to hand back in the result.
        sets: Copies of those, from which all is computed.
        rhos: The factor ρ for each entry of the field's value. With none, the model has no ρ.
        discrepancy: The covariance of d, if there is one.
        discrepancy_varies: Whether each repeated reading has a d of its own.
        trend: The functions T.
        outside: What to do with sensors outside the mesh.
        settled: Numbers that went into the prior, to be reported among the hyperparameters.
        relinearises: Whether the call will move the point of linearisation, as `infer` does. Only
            then may a sensor's quantity be nonlinear in the field.
    """

    prior: DiscreteField
    observations: Data
    sets: tuple[Observations, ...]
    rhos: tuple[Parameter, ...] = ()
    discrepancy: Covariance | None = None
    discrepancy_varies: bool = False
    trend: Trend = None
    outside: Outside = "error"
    settled: tuple[Parameter, ...] = ()
    relinearises: bool = False

    def as_given(self, by_set: list[Any]) -> Any:
        """Return a result for each set as a list, or the only one if no list of sets was given."""
        return by_set[0] if isinstance(self.observations, Observations) else by_set


def declare(
    prior: Field,
    observations: Data,
    discrepancy: Discrepancy,
    rho: Number | Sequence[Number],
    trend: Trend,
    discrepancy_varies: bool,
    outside: Outside,
    relinearises: bool = False,
) -> Model:
    """Check the arguments that `condition` describes, and return them as a model."""
    if not isinstance(prior, Field):
        raise InputError(
            f"The prior must be a Field, not a {type(prior).__name__}. Use pde_prior or "
            "random_field, or a Posterior's .response."
        )
    if isinstance(discrepancy, InTime):
        raise InputError("InTime is for a transient_prior. Give this prior a plain covariance.")
    if discrepancy is not None:
        discrepancy = checked_discrepancy(discrepancy)
    elif discrepancy_varies and not prior.discrete.law.renewed:
        raise InputError("discrepancy_varies=True needs a discrepancy=... to vary.")
    return Model(
        prior.discrete,
        list(observations) if isinstance(observations, list) else observations,
        copied_sets(observations),
        rho_parameters(rho, len(prior.discrete.space.scalars)),
        discrepancy,
        bool(discrepancy_varies),
        tuple(trend) if isinstance(trend, list) else trend,
        outside,
        relinearises=relinearises and prior.discrete.formula is None,
    )


def rho_parameters(rho: Any, entries: int) -> tuple[Parameter, ...]:
    """Return the factor ρ for each of the entries of a field's value."""
    if not isinstance(rho, list | tuple) and np.ndim(rho) == 0:
        return (Parameter("rho", real_number(rho, "rho"), "rho"),) * entries
    if len(rho) != entries:
        raise InputError(
            f"rho has {len(rho)} entries for {entries} component(s). "
            "Give one number, or one for each component."
        )
    return tuple(Parameter(f"rho[{i}]", real_number(x, "rho"), "rho") for i, x in enumerate(rho))
