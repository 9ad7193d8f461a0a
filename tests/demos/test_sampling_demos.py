import field_inversion
import flow_cell
import numpy as np
import pressure_inversion
import pytest
import reduced_accuracy

import darcy

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("ignore:The chains have not")]


def test_eigenvalues_converge_with_the_size_of_the_basis_and_stay_within_its_stated_error():
    results = list(reduced_accuracy.errors(darcy.cellwise(16), 12, 0.1, (20, None)))
    (small, coarse), (large, fine) = ((basis, max(x.values())) for basis, x in results)
    assert fine < 1e-6 < coarse <= 1.01 * small.error and fine < 2 * large.error


def test_the_flow_lies_between_the_bounds_of_reuss_and_voigt():
    Q = darcy.cellwise(8)
    pressure = flow_cell.simulate(Q, flow_cell.hierarchical(Q, 12), 256, quasi=True)
    flow, upper, resistance = (x.values for x in pressure.quantities.values())
    assert ((1 / resistance < flow) & (flow < upper)).all()
    # In a square, a field and its reciprocal have reciprocal flows, but for the mesh.
    assert abs(np.log(flow).mean()) < 0.02
    assert pressure.at([[0.5, 0.5]]).mean == pytest.approx(0.5, abs=0.01)


@pytest.mark.long
def test_pressures_reveal_the_permeability():
    result, *fields = pressure_inversion.study(8, 10, 0.5, draws=100, chains=2)
    error, inside = pressure_inversion.scores(*fields)
    assert error < 0.3 and inside > 0.85 and result.acceptance["field"] > 0.2


@pytest.mark.long
def test_direct_readings_reveal_sigma_and_the_length():
    result, *fields = field_inversion.study(12, 25, 60, 0.2, draws=200, chains=2)
    for name, truth in (("prior.sigma", 0.5**0.5), ("prior.length", 0.2)):
        assert result.draws[name].min() < truth < result.draws[name].max()
    error, inside = pressure_inversion.scores(*fields)
    assert error < 0.05 and inside > 0.8
