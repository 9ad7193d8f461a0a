import warnings

import dolfinx
import pytest
import ufl
from dolfinx import fem

import statfem_dolfinx as sf
from statfem_dolfinx.compat import check_version

from support import assert_close, bar, constant


@pytest.mark.parametrize("version", ["0.9.0", "0.10.0.post5"])
def test_an_old_dolfinx_is_refused(monkeypatch, version):
    monkeypatch.setattr(dolfinx, "__version__", version)
    with pytest.raises(ImportError, match=rf"0\.11 or later, but {version}"):
        check_version()


@pytest.mark.parametrize(
    ("version", "count"), [("0.11.0", 0), ("0.11.3.post1", 0), ("0.12.0.dev0", 1), ("1.0", 1)]
)
def test_only_an_untested_dolfinx_brings_a_warning(monkeypatch, version, count):
    monkeypatch.setattr(dolfinx, "__version__", version)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_version()
    assert [version in str(x.message) for x in caught] == [True] * count


@pytest.mark.parametrize("is_constant", [False, True])
def test_conditions_that_return_python_wrappers_keep_their_uncertainty(monkeypatch, is_constant):
    """The value g is also the pull at the tip, so u = g (1 + x)."""
    b = bar(4)
    g = constant(b.V.mesh, 0.0) if is_constant else fem.Function(b.V)
    held = fem.locate_dofs_geometrical(b.V, lambda x: x[0] == 0)
    bcs = [fem.dirichletbc(g, held, *[b.V][:is_constant])]
    monkeypatch.setattr(fem.DirichletBC, "g", property(lambda _: g))
    monkeypatch.setattr(fem.DirichletBC, "function_space", property(lambda _: b.V))
    law = sf.Normal(0.1) if is_constant else sf.SquaredExponential(0.1, 1e5)
    prior = sf.pde_prior(b.a, ufl.replace(b.L, {b.force: g}), bcs=bcs, uncertain={g: law})
    assert_close(prior.at([0.0, 1.0]).std, [0.1, 0.2], 1e-8)
