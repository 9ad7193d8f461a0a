"""Priors share the inputs that they declare alike, and the factorisation of one operator."""

import gc
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem

import statfem_dolfinx as sf
from statfem_dolfinx.random.maps import Solved
from statfem_dolfinx.random.sharing import merged

from support import assert_close, bar, constant, lagrange, square


def prior_of(p, uncertain):
    return sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain=uncertain)


def factor_of(prior):
    return next(x.factor for x in prior.discrete.value.map.operands() if isinstance(x, Solved))


def joined(**priors):
    return merged({name: prior.discrete.law for name, prior in priors.items()})


@pytest.mark.parallel
def test_two_priors_are_correlated_through_what_they_declare_alike_and_nothing_else():
    p, modulus = bar(4), sf.SquaredExponential(0.1, 0.3)
    first = prior_of(p, {p.kappa: modulus, p.force: sf.Normal(0.2)})
    p.force.value = 3.0
    second = prior_of(p, {p.force: sf.Normal(0.2), p.kappa: modulus})
    law, renaming = joined(first=first, second=second)
    maps = [renaming.map(x.discrete.value.map) for x in (first, second)]
    kernel = 0.01 * np.exp(-0.5 * ((p.centres - p.centres[:, None]) / 0.3) ** 2)
    assert_close(law.covariance_matrix(*maps).max(), 3 * kernel.mean())
    assert len(law.variables) == 3


@pytest.mark.parametrize("changed", ["value", "number", "function"])
def test_a_shared_declaration_that_was_changed_in_between_is_refused(changed):
    p = bar(4)
    sigma = fem.Function(p.Q)
    sigma.x.array[:] = 0.1
    modulus = sf.SquaredExponential(2 * sigma, 0.3)
    first = prior_of(p, {p.kappa: modulus})
    if changed == "number":
        modulus.length = 0.4
    else:
        (p.kappa if changed == "value" else sigma).interpolate(lambda x: 0.1 + (x[0] > 0.75))
    second = prior_of(p, {p.kappa: modulus})
    with pytest.raises(sf.InputError, match=r"first and second declare kappa .* was changed"):
        joined(first=first, second=second)


@pytest.mark.parallel
def test_one_operator_is_factorised_once_and_freed_with_its_last_prior():
    p, modulus = bar(5), sf.SquaredExponential(0.1, 0.3)
    first = prior_of(p, {p.kappa: modulus})
    p.force.value = 3.0
    second = prior_of(p, {p.kappa: modulus})
    p.kappa.interpolate(lambda x: 1.0 * (x[0] > 0.8))
    stiffer = prior_of(p, {p.kappa: modulus})
    assert factor_of(first) is factor_of(second) is not factor_of(stiffer)
    assert_close(stiffer.at([1.0]).mean, [3 * (0.8 + 0.2 / np.e)])

    held = [weakref.ref(x) for x in (factor_of(first), *first.discrete.law.variables)]
    gc.disable()
    try:
        del first, second
        assert [x() for x in held] == [None, None]
    finally:
        gc.enable()


@pytest.mark.parallel
def test_a_uniform_modulus_of_any_size_shares_the_factor_and_a_slightly_uneven_one_does_not():
    p, priors = bar(7), []
    for kappa in (0.0, 26.1, lambda x: 1e-10 * (x[0] > 0.5)):
        p.kappa.interpolate(kappa if callable(kappa) else lambda x, c=kappa: np.full_like(x[0], c))
        priors.append(prior_of(p, {p.kappa: sf.SquaredExponential(0.1, 0.3)}))
    soft, stiff, uneven = priors
    assert factor_of(soft) is factor_of(stiff) is not factor_of(uneven)
    tip, kernel = stiff.at([1.0]), np.exp(-0.5 * ((p.centres - p.centres[:, None]) / 0.3) ** 2)
    assert_close(np.exp(26.1) * np.r_[tip.mean, tip.std], [1.0, 0.1 * kernel.mean() ** 0.5])


def test_a_tiny_coupling_that_goes_one_way_is_told_from_twice_as_much():
    V = lagrange(square(2), shape=(3,))
    u, v, load = ufl.TrialFunction(V), ufl.TestFunction(V), constant(V.mesh, 1.0)
    coupling, priors = constant(V.mesh, 0.0), []
    a = (ufl.inner(u, v) - ufl.inner(u[0], v[1]) - coupling * ufl.inner(u[0], v[2])) * ufl.dx
    for coupling.value in (1e-20, 2e-20):
        L = ufl.inner(load, v[0]) * ufl.dx
        priors.append(sf.pde_prior(a, L, uncertain={load: sf.Normal(0.1)}))
    assert_close(np.array([x.at([[0.3, 0.3]]).mean[0, 2] for x in priors]), [1e-20, 2e-20])


def test_numbers_with_one_name_are_told_apart_at_every_depth():
    V = bar(4).V

    def law():
        return sf.random_field(V, sf.SquaredExponential(sf.Free(), 0.3)).discrete.law

    pairs = {name: merged({"T": law(), "E": law()})[0] for name in "ab"}
    names = [x.name for x in merged(pairs)[0].parameters if x.kind == "scale"]
    assert names == [f"{outer}.{inner}.prior.sigma" for outer in "ab" for inner in "TE"]
