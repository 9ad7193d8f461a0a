import coarse_fit
import l_shape
import numpy as np
import porous
import pytest
import tapered_bar

import elastic
from support import everywhere

pytestmark = pytest.mark.long


def test_the_tapered_bars_std_follows_its_error_and_covers_it():
    coarse, fine = (tapered_bar.scores(tapered_bar.mesh_error(cells)) for cells in (4, 16))
    assert min(coarse[3], fine[3]) > 0.95 and fine[1] < fine[2] < coarse[2] / 8


def test_noise_and_a_variance_for_the_load_bring_out_the_corner():
    exact, _, lost, both = l_shape.posteriors(2, 8).values()
    assert elastic.scores(both)[1] < 1e-3 < elastic.scores(exact)[1] < 0.5 < elastic.scores(lost)[1]
    contrasts = []
    for posterior in (exact, both):
        std, points = everywhere(elastic.strain_error(posterior)[1])
        corner = np.hypot(points[:, 0] - 1, points[:, 1] - 1) < 0.1
        contrasts.append(std[corner].max() / np.median(std))
    assert contrasts[1] > 5 > 2 * contrasts[0]


def test_moving_edges_are_recovered_from_the_coarse_equations():
    exact, *_, noisy = porous.posteriors(12, 1).values()
    correlation, error = elastic.scores(exact)
    assert correlation > 0.1 and error < 1e-4
    std = everywhere(elastic.strain_error(noisy)[1])[0]
    assert std.max() > 2.5 * np.median(std)


def test_a_coarse_fit_covers_the_truth_only_with_the_mesh_error():
    (_, _, alone), (_, blamed, smooth), (_, both, scores) = coarse_fit.compare()
    assert alone[1] < 0.2 and smooth[1] < 0.92 < 0.95 < scores[1] and scores[0] < smooth[0] / 3
    assert abs(scores[2] - 1.1) < 2 * scores[3] and abs(alone[2] - 1.1) > 5 * alone[3]
    sigmas = [x.hyperparameters["discrepancy.sigma"] for x in (both, blamed)]
    assert sigmas[0] < sigmas[1] / 100
