"""An impedance tube against its closed form, and its wall's admittance from three microphones.

The piston's amplitude is real and random, so the pressure's real and imaginary parts move
together. The pressure is far from linear in the admittance, so the prior is linearised again about
each posterior until nothing moves. The readings are synthetic.
"""

from mpi4py import MPI

import acoustics
import numpy as np
from dolfinx import mesh

import statfem_dolfinx as sf

import common
from common import say

FREQUENCY, AMPLITUDE, NOISE = 500.0, 1e-6, 0.005
GUESS, TRUE_ADMITTANCE = 0.5 + 0.0j, 0.3 - 0.2j
X = np.linspace(0, 1, 41)


def closed_form(x, admittance):
    omega = 2 * np.pi * FREQUENCY
    k, reflection = omega / acoustics.SPEED, (1 - admittance) / (1 + admittance)
    amplitude = (
        acoustics.DENSITY * omega**2 * AMPLITUDE / (1j * k * (1 - reflection * np.exp(-2j * k)))
    )
    return amplitude * (np.exp(-1j * k * x) + reflection * np.exp(1j * k * (x - 2)))


class Tube:
    def __init__(self, cells=60, native=acoustics.COMPLEX_BUILD):
        domain, self.native = mesh.create_unit_interval(MPI.COMM_WORLD, cells), native
        self.piston, *self.wall = (
            acoustics.constant(domain, x) for x in (AMPLITUDE, GUESS.real, GUESS.imag)
        )
        self.forms = acoustics.helmholtz(domain, 2, FREQUENCY, self.piston, self.wall, native)

    def prior(self, wall_std=0.0, about=None):
        uncertain = {self.piston: sf.Normal(0.1 * AMPLITUDE)} | dict.fromkeys(
            self.wall, sf.Normal(wall_std)
        )
        return sf.pde_prior(*self.forms, uncertain=uncertain, about=about)

    def infer(self, passes):
        """The posterior after each linearisation."""
        x, posteriors = np.array([0.2, 0.35, 0.8]), [None]
        values = closed_form(x, TRUE_ADMITTANCE) + np.random.default_rng(0).normal(
            0, NOISE, (3, 2)
        ) @ [1, 1j]
        data = sf.Observations(x, acoustics.as_readings(values, self.native), NOISE)
        for _ in range(passes):
            posteriors.append(sf.condition(self.prior(0.3, about=posteriors[-1]), data))
        return posteriors[1:]


def main(arguments=None):
    options = common.parser(__doc__, "impedance_tube").parse_args(arguments)
    tube = Tube()
    prediction, exact = tube.prior().at(X), closed_form(X, GUESS)
    error = np.abs(acoustics.as_complex(prediction.mean) - exact).max() / np.abs(exact).max()
    say(f"The mean differs from the closed form by {error:.1e}.")
    covariance = prediction.cov[:2, :2]
    correlation = covariance[0, 1] / np.sqrt(covariance.diagonal().prod())
    say(f"At the piston the two parts have a correlation of {correlation:.3f}.")

    say(f"\nThe wall's admittance, guessed {GUESS} and truly {TRUE_ADMITTANCE}:")
    posteriors = tube.infer(passes=5)
    for number, posterior in enumerate(posteriors, start=1):
        parts = (
            f"{float(x.mean):7.4f} ± {1.96 * float(x.std()):.4f}"
            for x in map(posterior.input, tube.wall)
        )
        say("pass {}: real {}, imaginary {}".format(number, *parts))

    fields = {"prior": tube.prior(), "posterior": posterior.response}
    common.picture(
        fields,
        common.fresh_folder(options.output) / "pressure.png",
        observations=posterior.observations,
    )


if __name__ == "__main__":
    common.run(main)
