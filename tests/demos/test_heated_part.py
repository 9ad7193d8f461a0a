import heated_part
import numpy as np
import pytest
import ufl

import statfem_dolfinx as sf

from support import COMM, assert_close

pytestmark = pytest.mark.long


def test_the_gauges_find_the_temperature_and_the_stress_balances_it():
    strip, (actual, displacement) = heated_part.Strip(10), heated_part.truth(20)
    temperature, prior = strip.priors()
    posterior = sf.infer(prior, heated_part.readings(strip, actual, displacement), progress=False)
    found, dx = posterior.input(strip.T), ufl.dx(strip.mesh)
    (before, _), (after, inside) = (heated_part.scores(x, actual) for x in (temperature, found))
    assert after < before / 5 and inside > 0.9
    power = posterior.input(strip.flux).integral(dx)
    assert abs(power.mean - actual.power()) < 1.96 * power.std

    # The strip cannot lengthen and is free to widen, so its mean stress is −E α times its mean T.
    stress = posterior.solution.average(dx, lambda u: strip.stress(u)[0, 0])
    mean, factor = found.average(dx), heated_part.YOUNG * heated_part.EXPANSION
    assert_close(np.r_[-stress.mean, stress.std], factor * np.r_[mean.mean, mean.std], 1e-7)


def test_it_says_that_its_readings_are_synthetic_and_draws_its_picture(folder, capsys):
    heated_part.main(["--cells", "10", "--output", str(folder)])
    if COMM.rank == 0:
        assert "SYNTHETIC" in capsys.readouterr().out and (folder / "heated_part.png").exists()
