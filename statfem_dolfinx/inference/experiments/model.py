"""Several experiments, as `condition`, `fit` and `infer` see them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.inference.experiments.arguments import (
    OwnCovariance,
    by_experiment,
    in_experiment,
)
from statfem_dolfinx.inference.experiments.joint import JointModel
from statfem_dolfinx.inference.experiments.posterior import JointPosterior
from statfem_dolfinx.inference.experiments.priors import joined
from statfem_dolfinx.inference.gaussian.route import Conditioning
from statfem_dolfinx.inference.interfaces import Outcome, ReadingScales
from statfem_dolfinx.inference.model.declaration import Arguments, Model, declare
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.inference.steady import SteadyModel, reading_scales
from statfem_dolfinx.parameters import Free


class ExperimentsModel(SteadyModel):
    """A `JointModel`, whose result is a `JointPosterior`."""

    discrete: JointModel

    @classmethod
    def declared(cls, arguments: Arguments) -> "ExperimentsModel":
        """Check and discretise a call whose priors and readings are dicts. Collective."""
        declared = _declared(by_experiment(arguments))
        experiments = {}
        for name, prior in joined({name: x.prior for name, x in declared.items()}).items():
            covariance = declared[name].discrepancy
            own = None if covariance is None else OwnCovariance(covariance, name)
            with in_experiment(name):
                model = replace(declared[name], prior=prior, discrepancy=own)
                experiments[name] = DiscreteModel(model)
        return cls(JointModel(experiments))

    @property
    def experiments(self) -> Sequence[DiscreteModel]:
        return list(self.discrete.experiments.values())

    def with_experiments(self, experiments: Sequence[DiscreteModel]) -> "ExperimentsModel":
        names = self.discrete.experiments
        return ExperimentsModel(JointModel(dict(zip(names, experiments, strict=True))))

    def reading_scales(self) -> ReadingScales:
        scales, rhos = [], []
        for name, model in self.discrete.experiments.items():
            with in_experiment(name):
                scales.append(reading_scales(model))
            if any(isinstance(rho.number, Free) for rho in model.declared.rhos):
                rhos.append(scales[-1].rho)
        rhos = sorted(rhos or [x.rho for x in scales])
        scatter, size = (np.concatenate(x) for x in list(zip(*scales, strict=True))[1:])
        return ReadingScales(rhos[len(rhos) // 2], scatter, size)

    def result(self, outcome: Outcome[Conditioning]) -> JointPosterior:
        return JointPosterior(outcome)


def _declared(experiments: dict[str, Arguments]) -> dict[str, Model]:
    """Check each experiment's arguments, and that their discrepancies vary alike."""

    def can_vary(own: Arguments) -> bool:
        if own.discrepancy is not None:
            return True
        return (
            own.discrepancy_varies
            and isinstance(own.prior, Field)
            and bool(own.prior.discrete.law.renewed)
        )

    varies = {bool(x.discrepancy_varies) for x in experiments.values() if can_vary(x)}
    if len(varies) > 1:
        raise InputError(
            "discrepancy_varies must be the same for all experiments that have a discrepancy."
        )
    declared = {}
    for name, own in experiments.items():
        if varies and not can_vary(own):
            own = own._replace(discrepancy_varies=False)
        with in_experiment(name):
            declared[name] = declare(*own)
    return declared
