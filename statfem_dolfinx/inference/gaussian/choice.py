"""Choosing a route by its estimated time and memory."""

import math
from dataclasses import dataclass

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.inference.gaussian.robust import RobustRoute
from statfem_dolfinx.inference.gaussian.route import Route
from statfem_dolfinx.inference.gaussian.sensor.blocks import has_free_shape, is_mode
from statfem_dolfinx.inference.gaussian.sensor.route import SensorRoute
from statfem_dolfinx.inference.gaussian.sensor.shaped import shape_of
from statfem_dolfinx.inference.gaussian.sensor.surrogates import SHAPES, plan
from statfem_dolfinx.inference.gaussian.sparse.bordered import singles
from statfem_dolfinx.inference.gaussian.sparse.route import SparseRoute
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.factors.cost import DENSE_FLOPS, Cost
from statfem_dolfinx.linalg.factors.factor import Factor
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.families import Family
from statfem_dolfinx.random.laws import Product, Single
from statfem_dolfinx.random.maps import Solved
from statfem_dolfinx.random.sources import Markov
from statfem_dolfinx.runtime import memory_per_rank

# The typical number of evaluations of the evidence in a fit on the sensor route.
_SENSOR_EVALUATIONS = 300
# The typical number of conditionings that the weights of `StudentT` noise take, and the cost of the
# variances that each needs on the sparse route, in factorisations.
_REWEIGHTINGS, _VARIANCES = 10, 3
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

    Returns:
        The route. Once it is asked about other values than these, as by a search, it may
        approximate the evidence; see `Route.is_approximate`.
    """
    if method not in ("auto", "sensor", "sparse"):
        raise InputError(f"method must be 'auto', 'sensor' or 'sparse', not {method!r}.")
    law = Product([model.prior_law, model.renewed_law, model.discrepancy_law, model.bias_fields])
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
    route = SensorRoute(model, values) if method == "sensor" else SparseRoute(model)
    return RobustRoute(model, route) if model.likelihood.is_robust else route


def _suits_sparse(model: DiscreteModel, law: Product, values: Values) -> bool:
    """Say whether every source is sparse, and nothing is left to an iterative solver."""
    if not all(isinstance(part, Single) and part.source.is_sparse for part in law.parts):
        return False
    # Offsets that several groups of readings share would make the border as large as S.
    if not model.sensors.is_local or (model.discrepancy_varies and model.bias_offsets):
        return False
    distributions = (x.at(values).distribution for x in singles(law) if _searched(x) is None)
    direct = all(x.is_direct for x in distributions if isinstance(x, Markov))
    return direct and all(factor.settings.is_direct for factor in _pde_factors(model))


def _searched(part: Single) -> Family | None:
    """Return the family of a source whose shape is free. It gives costs with no pole to find."""
    return part.source.family if part.has_free and has_free_shape(part.source) else None


def _pde_factors(model: DiscreteModel) -> list[Factor]:
    operands = model.prior_observed.operands()
    return list(dict.fromkeys(x.factor for x in operands if isinstance(x, Solved)))


def _sensor_estimate(model: DiscreteModel, law: Product, values: Values) -> _RouteCost:
    channels, dimension = len(model.channels), model.space.cells.tdim
    solves = 2 * channels * sum(factor.cost.solve_seconds for factor in _pde_factors(model))
    shape_is_free = False
    for part in (part for part in law.parts if isinstance(part, Single)):
        source = part.source
        is_searched = part.has_free and has_free_shape(source)
        shape_is_free |= is_searched
        if (family := _searched(part)) is not None:
            # A component of the discrepancy needs no solve for the sensors of the others.
            is_apart = part in model.discrepancy_law.parts and (model.channels.entry >= 0).all()
            columns = math.ceil(channels / len(model.space.scalars)) if is_apart else channels
            solves += plan(source, family, shape_of(source, values), columns).seconds
            continue
        column = Cost(source.layout.size, 1, dimension).solve_seconds
        column *= part.at(values).distribution.solves
        solves += channels * column * (SHAPES if is_searched else 1)
    dense = channels**3 / DENSE_FLOPS + 5e-8 * channels**2
    dense *= _SENSOR_EVALUATIONS if model.frees else 1
    dense *= _REWEIGHTINGS if model.likelihood.is_robust else 1
    matrices = 7 + sum(not is_mode(part) for part in law.parts) * (6 if shape_is_free else 1)
    return _RouteCost(solves + dense, 8.0 * matrices * channels**2)


def _sparse_estimate(model: DiscreteModel, values: Values) -> _RouteCost:
    space = model.space

    def width(part: Single) -> int:
        if (family := _searched(part)) is not None:
            return family.width(shape_of(part.source, values))
        distribution = part.at(values).distribution
        return distribution.width if isinstance(distribution, Markov) else 0

    def unknowns(law: Product) -> int:
        return sum(width(part) * part.source.layout.size for part in singles(law))

    copies = 1
    if model.discrepancy_varies:
        copies = len(model.likelihood.grouped(dict.fromkeys(model.frees, 1.0) | dict(values)))
    total = unknowns(model.prior_law) + copies * unknowns(model.discrepancy_law)
    solves = {x for x in model.prior_observed.operands() if isinstance(x, Solved)}
    total += unknowns(model.bias_fields) + 2 * sum(x.layout.size for x in solves)
    # Natural frequencies are a few numbers on a space of their own, and their sources set the size.
    sources = (part.source.layout.size for part in singles(model.prior_law) if width(part))
    nodes = max(space.layout.size // space.components, min(sources, default=1))
    cost = Cost(nodes, math.ceil(total / nodes), space.cells.tdim)
    evaluations = _sparse_evaluations(model)
    evaluations *= _REWEIGHTINGS * (1 + _VARIANCES) if model.likelihood.is_robust else 1
    seconds = (cost.factor_seconds + 0.02) * evaluations
    return _RouteCost(seconds, cost.bytes / model.comm.size)


def _sparse_evaluations(model: DiscreteModel) -> int:
    """Return the typical number of factorisations on the sparse route."""
    if not (numbers := len(model.frees)):
        return 1
    if model.non_gaussian is None:
        return 5 + 5 * numbers
    # Finite differences take two evaluations a number, in as many steps as there are numbers.
    return max(120, 2 * numbers**2)
