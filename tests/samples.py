"""One small instance of every kind of result, made through public calls alone."""

import warnings

import ufl

import statfem_dolfinx as sf

from loops import rod
from support import ROOT, bar, lagrange, poisson, square

X = [0.3, 0.6, 0.9]


def one_of_each_result(folder):
    """The results by the name of their class. Files go into the folder."""
    with warnings.catch_warnings(action="ignore"):  # the chains are too short to converge
        results = [*_priors_and_posteriors(folder), *_on_meshes(), *_in_time(folder)]
    return {type(result).__name__: result for result in results}


def _priors_and_posteriors(folder):
    b, quiet = bar(6), {"progress": False}
    short = {"draws": 10, "chains": 2, **quiet}
    kernel = sf.MaternKernel(0.2, sf.Free(bounds=(0.3, 0.6)), 1.5)
    basis = sf.reduced_basis(b.Q, kernel, terms=2, **quiet)
    declared = {"bcs": b.bcs, "uncertain": {b.kappa: basis.at(0.5), b.force: sf.Normal(0.1)}}
    prior, data = sf.pde_prior(b.a, b.L, **declared), sf.Observations(X, [0.33, 0.62, 0.95], 0.02)
    chaos = sf.chaos_prior(b.a, b.L, **declared, order=2, **quiet)
    sampled = sf.monte_carlo(
        b.a, b.L, **declared, samples=8, quantities={"mean": lambda u: u * ufl.dx}, **quiet
    )
    posterior, inversion = sf.condition(prior, data), sf.invert(prior, data, **short)
    chains = sf.mcmc(prior, data, rho=sf.Free(), **short)
    yield from (basis, basis.at(0.5), basis.covariance(1.0, 0.5), basis.at(0.5).modes, data)
    yield from (prior, prior.at(X), chaos, chaos.at(X).sobol_indices())
    yield from (sampled, sampled.quantities["mean"])
    yield from (posterior, posterior.at_sensors(), posterior.leave_one_out())
    yield from (posterior.input(b.force).mean, sf.compare({"bar": posterior}))
    yield from (sf.place_sensors(prior, X, 2, noise=0.01), chains, chains.at(X, draws=2), inversion)
    offset = sf.Observations(X, data.values, 0.02, bias=0.01)
    joint = sf.condition({"a": prior, "b": prior}, {"a": offset, "b": data}, trend="constant")
    yield from (joint, joint["a"].bias(), joint["a"].trend())
    mass = ufl.inner(*reversed(b.a.arguments())) * ufl.dx
    yield sf.frequency_prior(b.a, mass, modes=2, bcs=b.bcs, uncertain={})
    for number, result in enumerate((prior, posterior, chains, inversion, joint)):
        sf.save(folder / f"{number}.npz", result)
        yield sf.load(folder / f"{number}.npz", b.V)


def _in_time(folder):
    p = rod()
    history = p.prior([0, 0.1, 0.2], {p.g: sf.InTime(sf.Normal(0.1), 1.0)})
    data = sf.Observations([0.5], [[0.3]], 0.1, times=[0.1])
    posterior = sf.condition(history, data)
    yield from (history, history.at(X), history.sample(seed=0), posterior)
    yield from (sf.condition({"a": history}, {"a": data}), sf.Filter(posterior).update(0.2, [0.4]))
    for number, result in enumerate((history, posterior)):
        sf.save(folder / f"in_time_{number}.npz", result)
        yield sf.load(folder / f"in_time_{number}.npz", p.V)


def _on_meshes():
    p, mesh = poisson(lagrange(square(2), 2)), sf.read_mesh(ROOT / "docs/tutorial/bar.msh")
    yield from (mesh, next(iter(mesh.physical_groups.values())))
    yield sf.discretisation_error(p.a, p.L, lagrange(p.V.mesh), bcs=p.bcs)
