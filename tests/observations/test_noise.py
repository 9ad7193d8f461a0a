import numpy as np
import pytest
import scipy.optimize

import statfem_dolfinx as sf
from statfem_dolfinx.observations.noise import NoiseModel
from statfem_dolfinx.parameters import Parameter

from support import Grid, assert_close, dense_posterior, lagrange, square


class ShareOfReading(NoiseModel):
    """A noise model that the package does not have: a floor, and a share of what was read."""

    def __init__(self, floor, share):
        self.parameters = (Parameter("floor", floor, "noise"), Parameter("share", share, "noise"))

    def std(self, readings, numbers):
        return np.hypot(numbers[0], numbers[1] * readings)


@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_a_new_noise_model_needs_no_change_to_inference(method, folder):
    grid, rng, units = Grid(5), np.random.default_rng(0), 1e6
    prior = sf.random_field(lagrange(square(5)), sf.Matern(units, 0.5, boundary="neumann"))
    points = rng.random((8, 2))
    values = units * np.sin(5 * points[:, 0]) * rng.normal(1, 0.1, (5, 8))
    data = sf.Observations(points, values, ShareOfReading(1e4, sf.Free()), repeated=True)
    posterior = sf.fit(prior, data, method=method)

    def dense(share):
        H, errors = np.tile(grid.evaluation(points), (5, 1)), 1e8 + (share * values.ravel()) ** 2
        return dense_posterior(
            np.zeros(36), grid.matern(units, 0.5, 1), H, values.ravel(), np.diag(errors)
        )

    best = scipy.optimize.minimize_scalar(
        lambda x: -dense(x)[2], bounds=(0.01, 1), options={"xatol": 1e-8}
    )
    assert posterior.hyperparameters["share"] == pytest.approx(best.x, rel=1e-3)
    assert_close(
        posterior.response.at(grid.points).mean, dense(posterior.hyperparameters["share"])[0]
    )
    sf.save(folder / "posterior.npz", posterior)
    assert sf.load(folder / "posterior.npz").hyperparameters == posterior.hyperparameters


def test_the_noise_is_copied_and_may_be_set_again():
    levels = [0.1, sf.Free()]
    data = sf.Observations([0.2, 0.7], [1.0, 2.0], levels)
    levels[0] = data.noise[0] = 5.0
    assert data.noise == [0.1, levels[1]]
    data.noise = 0.3
    assert data.noise_model.std(data.values, [0.3]).ravel().tolist() == [0.3, 0.3]
    with pytest.raises(sf.InputError, match="not negative"):
        data.noise = [0.1, -1.0]
