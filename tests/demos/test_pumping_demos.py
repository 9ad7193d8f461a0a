import dalem
import horkheim
import numpy as np
import pumping
import pytest

import statfem_dolfinx as sf

from support import COMM, assert_close, public_data

pytestmark = pytest.mark.long


def test_the_leaky_aquifer_has_hantushs_drawdown():
    times, (prior, _) = np.geomspace(0.02, 0.33, 5), dalem.aquifer(30, 30, is_uniform=True)
    exact = [[dalem.hantush(r, t, **dalem.GUESS) for r in dalem.WELLS.values()] for t in times]
    assert_close(prior.at(dalem.POINTS, times=times).mean, exact, 5e-3)


def test_dalem_gives_ttims_parameters_and_its_fit():
    data = dalem.measured(public_data("dalem_pumping"))
    prior, logs = dalem.aquifer(20, 20, is_uniform=True)
    posterior = sf.infer(prior, data, progress=False)
    for name, (low, _, high) in dalem.parameters(posterior, logs).items():
        assert low < dalem.TTIM[name] < high
    assert pumping.score(pumping.predicted(posterior, data, x) for x in dalem.WELLS)[0] <= 7e-3


def test_a_uniform_aquifer_has_theiss_drawdown():
    wells = dict(zip(horkheim.PUMPED, np.array([[0, 0], [8, 3], [-9, 2], [1, -12.0]]), strict=True))
    prior, times = horkheim.Aquifer(wells, 0.4, 14).priors["p05"], np.geomspace(30, 7000, 5)
    points = np.array([*wells.values()])[1:]
    exact = horkheim.theis(np.linalg.norm(points, axis=1), times[:, None], **horkheim.GUESS)
    assert_close(prior.at(points, times=times).mean, exact, 0.04)


@pytest.mark.serial
def test_horkheim_beats_theis_on_the_wells_that_it_left_out():
    wells, tests = horkheim.measured(public_data("horkheim_pumping"))
    aquifer = horkheim.Aquifer(wells, 0.6, 10)
    rmse, inside, of_theis = horkheim.scores(
        [horkheim.left_out(aquifer, tests, well) for well in wells],
        [horkheim.theis_errors(wells, tests, well) for well in wells],
    )
    assert rmse < of_theis and 0.90 <= inside <= 0.98


@pytest.mark.parametrize(
    ("demo", "size", "picture"),
    [
        (dalem, "--cells 20 --steps 10", "dalem.png"),
        (horkheim, "--size 0.8 --steps 6", "wells.png"),
    ],
)
def test_without_data_they_say_that_they_are_synthetic(demo, size, picture, folder, capsys):
    demo.main([*size.split(), "--output", str(folder)])
    if COMM.rank == 0:
        assert "SYNTHETIC" in capsys.readouterr().out and (folder / picture).exists()
