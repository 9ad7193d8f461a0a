"""The priors of several experiments, written in one set of variables. All is collective."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.forward_model import ForwardModel
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.random.laws import Law, Product
from statfem_dolfinx.random.sharing import Renaming, merged, require_same_ranks
from statfem_dolfinx.random.sources import Blocks


def joined(priors: Mapping[str, DiscreteField]) -> dict[str, DiscreteField]:
    """Return the same priors, with one variable for each input that some of them share.

    Each one's law holds those parts of the joint law that it depends on.
    """
    require_same_ranks({name: prior.space.comm for name, prior in priors.items()})
    law, renaming = merged({name: prior.law for name, prior in priors.items()})

    def own_law(prior: DiscreteField) -> Product:
        used = set(map(renaming.variable, prior.law.variables))
        return Product(part for part in law.parts if not used.isdisjoint(part.variables))

    return {name: _rewritten(x, own_law(x), renaming) for name, x in priors.items()}


def _rewritten(field: DiscreteField, law: Law, renaming: Renaming) -> DiscreteField:
    formula, model = field.formula, field.forward_model
    if formula is not None:
        terms = (x._replace(deviation=renaming.function(x.deviation)) for x in formula.terms)
        formula = replace(formula, terms=tuple(terms))
    return replace(
        field,
        value=renaming.function(field.value),
        law=law,
        inputs={key: x and renaming.function(x) for key, x in field.inputs.items()},
        forward_model=model and _RewrittenModel(model, law, renaming.afresh()),
        known_std=None,
        formula=formula,
    )


class _RewrittenModel(ForwardModel):
    """A forward model as a function of the experiments' joint variables."""

    def __init__(self, model: ForwardModel, law: Law, renaming: Renaming):
        self._model, self._law, self._renaming = model, law, renaming

    def values(self, sources: Blocks, count: int) -> Array:
        return self._model.values(self._renaming.with_old(sources), count)

    def linearise(self, at: Mapping[Any, Array] | None = None) -> DiscreteField:
        return _rewritten(self._model.linearise(at), self._law, self._renaming.afresh())
