"""A call that does not fit gets the one to write."""

import re

import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem

import statfem_dolfinx as sf

from support import lagrange, poisson, square


@pytest.fixture(scope="module")
def p():
    return poisson(lagrange(square(2)))


def refused(text):
    return pytest.raises(sf.InputError, match=re.escape(text))


@pytest.mark.parametrize("name", ["pde_prior", "chaos_prior", "monte_carlo"])
def test_a_problem_of_dolfinx_gets_the_call_with_its_forms(p, name):
    method, u, options = getattr(sf, name), fem.Function(p.V), {"petsc_options_prefix": "unused_"}
    with refused(f"{name}(a, L, bcs=bcs, uncertain=..."):
        method(LinearProblem(p.a, p.L, bcs=p.bcs, **options), uncertain={})
    with refused(f"{name}(F, u, bcs=bcs, uncertain=..."):
        method(NonlinearProblem(ufl.action(p.a, u) - p.L, u, **options), u, uncertain={})
    with refused("two sides apart"):
        method(p.a == p.L, u, uncertain={})
    with refused(f"needs no prefix here. Write the call as {name}(a, L, uncertain=..."):
        method(p.a, p.L, uncertain={}, **options)


def test_a_wrong_argument_is_named_and_stays_a_type_error(p):
    with refused("no argument 'null_space'. Did you mean nullspace=?"):
        sf.pde_prior(p.a, p.L, uncertain={}, null_space="constant")
    with refused("'uncertain'"):
        sf.pde_prior(p.a, p.L, bcs=p.bcs)
    with pytest.raises(TypeError, match=r"too many positional.*any of bcs="):
        sf.pde_prior(p.a, p.L, p.bcs, uncertain={})
    for method in (sf.condition, sf.fit):
        with refused("Did you mean discrepancy=?"):
            method(None, None, discrepency=None)
