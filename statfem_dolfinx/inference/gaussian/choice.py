"""Choosing a route by its estimated time and memory."""

import math
from dataclasses import dataclass

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.inference.gaussian.route import Route
from statfem_dolfinx.inference.gaussian.sensor.blocks import is_mode
from statfem_dolfinx.inference.gaussian.sensor.route import SensorRoute
from statfem_dolfinx.inference.gaussian.sparse.bordered import singles
from statfem_dolfinx.inference.gaussian.sparse.route import SparseRoute
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.cost import DENSE_FLOPS, Cost
from statfem_dolfinx.linalg.factor import Factor
from statfem_dolfinx.parameters import Free, Values
from statfem_dolfinx.random.laws import Product, Single
from statfem_dolfinx.random.maps import Solved
from statfem_dolfinx.random.sources import Markov
from statfem_dolfinx.runtime import memory_per_rank

# Typical counts in a fit: evaluations of the evidence, and those among them with a new length.
_SENSOR_EVALUATIONS, _SENSOR_SHAPES, _SPARSE_EVALUATIONS = 300, 40, 120
# The sensor route copes with any noise, so the sparse one has to save at least this many seconds.
_QUICK = 0.5


@dataclass(frozen=True)
class _RouteCost:
    seconds: float
    bytes_per_rank: float


def choose_route(model: DiscreteModel, method: str, values: Values) -> Route:
    """Return the route asked for, or for "auto" the quickest that fits in memory. Collective.

    Args:
        model: The model.
        method: "sensor", "sparse" or "auto".
        values: Typical values for at least the free shape parameters.
    """
    if method not in ("auto", "sensor", "sparse"):
        raise InputError(f"method must be 'auto', 'sensor' or 'sparse', not {method!r}.")
    law = Product([model.prior_law, model.renewed_law, model.discrepancy_law])
    if method == "sparse":
        singles(law)
        if not model.sensors.is_local:
            raise InputError("An average over a region is not sparse. Use method='sensor'.")
    estimates = {"sensor": _sensor_estimate(model, law, values)}
    if method == "sparse" or _suits_sparse(model, law, values):
        estimates["sparse"] = _sparse_estimate(model, values)
    memory = memory_per_rank(model.comm)
    fitting = {name: cost for name, cost in estimates.items() if cost.bytes_per_rank <= memory}
    if method == "auto" and fitting:
        method = min(fitting, key=lambda name: fitting[name].seconds + _QUICK * (name == "sparse"))
    if method not in fitting:
        leanest = min(estimates, key=lambda name: estimates[name].bytes_per_rank)
        name = leanest if method == "auto" else method
        mend = "Use more machines, fewer sensors, a coarser mesh or a whole ν + d/2."
        mend = f"Use method='{leanest}'." if fitting else mend
        raise InputError(
            f"The {name} route would need about {estimates[name].bytes_per_rank / 1e9:.3g} GB a "
            f"rank for {len(model.channels)} channels, and there are {memory / 1e9:.3g} GB. {mend}"
        )
    return SensorRoute(model) if method == "sensor" else SparseRoute(model)


def _suits_sparse(model: DiscreteModel, law: Product, values: Values) -> bool:
    """Say whether every source is sparse, and nothing is left to an iterative solver."""
    if not all(isinstance(part, Single) and part.source.is_sparse for part in law.parts):
        return False
    if not model.sensors.is_local:
        return False
    distributions = (part.at(values).distribution for part in singles(law))
    direct = all(x.is_direct for x in distributions if isinstance(x, Markov))
    return direct and all(factor.settings.is_direct for factor in _pde_factors(model))


def _pde_factors(model: DiscreteModel) -> list[Factor]:
    operands = model.prior_observed.operands()
    return list(dict.fromkeys(x.factor for x in operands if isinstance(x, Solved)))


def _sensor_estimate(model: DiscreteModel, law: Product, values: Values) -> _RouteCost:
    channels, dimension = len(model.channels), model.space.cells.tdim
    column = sum(
        Cost(part.source.layout.size, 1, dimension).solve_seconds
        * part.at(values).distribution.solves
        for part in law.parts
        if isinstance(part, Single)
    )
    column += 2 * sum(factor.cost.solve_seconds for factor in _pde_factors(model))
    solves, dense = channels * column, channels**3 / DENSE_FLOPS + 5e-8 * channels**2
    shape_is_free = any(isinstance(p.number, Free) and p.kind != "scale" for p in law.parameters)
    solves *= _SENSOR_SHAPES if shape_is_free else 1
    dense *= _SENSOR_EVALUATIONS if model.frees else 1
    matrices = 7 + sum(not is_mode(part) for part in law.parts) * (6 if shape_is_free else 1)
    return _RouteCost(solves + dense, 8.0 * matrices * channels**2)


def _sparse_estimate(model: DiscreteModel, values: Values) -> _RouteCost:
    space = model.space

    def unknowns(law: Product) -> int:
        distributions = (part.at(values).distribution for part in singles(law))
        return sum(x.width * x.layout.size for x in distributions if isinstance(x, Markov))

    copies = 1
    if model.discrepancy_varies:
        copies = len(model.likelihood.grouped(dict.fromkeys(model.frees, 1.0) | dict(values)))
    total = unknowns(model.prior_law) + copies * unknowns(model.discrepancy_law)
    total += 2 * sum(factor.layout.size for factor in _pde_factors(model))
    nodes = max(space.layout.size // space.components, 1)
    cost = Cost(nodes, math.ceil(total / nodes), space.cells.tdim)
    # Finite differences take two evaluations a number, in as many steps as there are numbers.
    evaluations = max(_SPARSE_EVALUATIONS, 2 * len(model.frees) ** 2) if model.frees else 1
    seconds = (cost.factor_seconds + 0.02) * evaluations
    return _RouteCost(seconds, cost.bytes / model.comm.size)
