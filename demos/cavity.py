"""A square cavity driven by a random piston: section 4.2 of Hermann's thesis.

Five experiments at 500 Hz with synthetic readings, and then a sweep over frequency with a wall
that absorbs a little, which makes the pressure complex.
"""

import warnings

from mpi4py import MPI

import acoustics
import numpy as np
from dolfinx import fem, mesh

import statfem_dolfinx as sf

import common
from common import say

NOISE = 2.5e-3 / np.sqrt(3)  # that of his uniform noise
# His σ of 9 is that of the load ρω²U at 500 Hz.
PISTON = sf.MaternKernel(9 / (acoustics.DENSITY * (2 * np.pi * 500) ** 2), 0.8, nu=2.5)
CHECKS = np.random.default_rng(1).random((300, 2))


class Cavity:
    def __init__(self, cells=24, degree=1):
        self.domain, self.degree = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), degree
        # The piston's field lives on its own edge alone.
        edge, self.entity_map = mesh.create_submesh(self.domain, 1, acoustics.end(self.domain, 0))[
            :2
        ]
        self.piston = fem.Function(fem.functionspace(edge, ("Lagrange", degree)), name="piston")
        self.piston.interpolate(
            lambda x: 1e-5 * np.sin(np.pi * x[1]) + 5e-6 * np.sin(2 * np.pi * x[1])
        )

    def prior(self, frequency, admittance=None):
        frequency = acoustics.constant(self.domain, frequency)
        forms = acoustics.helmholtz(self.domain, self.degree, frequency, self.piston, admittance)
        return sf.pde_prior(*forms, uncertain={self.piston: PISTON}, entity_maps=[self.entity_map])


def read(truth, points, readings=10):
    noise = np.random.default_rng(0).normal(0, NOISE, (readings, len(points)))
    return sf.Observations(points, truth(points) + noise, NOISE, repeated=True)


def experiments(prior):
    """Posteriors and their truths, by name."""
    sample, points = prior.sample(seed=1), np.random.default_rng(0).random((40, 2))

    def plain(x):
        return sample.at(x)[0]

    def bumped(x):
        return plain(x) * (1 + 0.5 * np.exp(-5 * ((x - 0.5) ** 2).sum(axis=1)))

    cases = {
        "a prior sample": (plain, points[:6]),
        "scaled by 0.75": (lambda x: 0.75 * plain(x), points[:6]),
        "model error": (bumped, points),
        "upper half only": (bumped, points[:20] * [1, 0.5] + [0, 0.5]),
    }
    discrepancy = sf.SquaredExponential(sf.Free(), sf.Free())
    return {
        name: (sf.fit(prior, read(truth, at), discrepancy=discrepancy, rho=sf.Free()), truth)
        for name, (truth, at) in cases.items()
    }


def conflict(prior):
    """Readings three times the prior's, and the warning that they bring."""
    data = read(lambda x: 3 * prior.at(x).mean, np.random.default_rng(0).random((6, 2)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        sf.condition(prior, data)
    return [str(x.message) for x in caught if x.category is sf.ConflictWarning]


def sweep(frequencies):
    """Level quantiles in dB at a listener: of the prior, the posterior and the synthetic truth."""
    cavity, rng, rows = Cavity(16, degree=2), np.random.default_rng(0), []
    microphones, listener = rng.random((3, 2)), [[0.8, 0.7]]
    for frequency in frequencies:
        prior = cavity.prior(frequency, admittance=(0.1, 0.0))
        truth = acoustics.as_complex(prior.sample(seed=1).at([*microphones, *listener])[0])
        values = truth[:3] + rng.normal(0, 0.05, (3, 2)) @ [1, 1j]
        posterior = sf.condition(
            prior, sf.Observations(microphones, acoustics.as_readings(values), 0.05)
        )
        # The level is not linear in the pressure, so its band comes from samples.
        pressures = [
            acoustics.as_complex(x.sample(200, seed=2).at(listener)).ravel()
            for x in (prior, posterior.response)
        ]
        levels = [20 * np.log10(np.abs(p) / np.sqrt(2) / 20e-6) for p in (*pressures, truth[3:])]
        rows.append([np.quantile(level, [0.025, 0.5, 0.975]) for level in levels])
    return np.transpose(rows, (1, 2, 0))


def main(arguments=None):
    parser = common.parser(__doc__, "cavity")
    parser.add_argument("--frequencies", type=common.positive, default=60, help="in the sweep")
    options = parser.parse_args(arguments)
    folder, prior = common.fresh_folder(options.output), Cavity().prior(500.0)

    results = experiments(prior)
    say(
        f"{'truth':16}{'ρ':>7}{'σd':>9}{'RMS error: prior':>18}{'posterior':>11}{'in 95% band':>13}"
    )
    for name, (posterior, truth) in results.items():
        found, exact = posterior.response.at(CHECKS), truth(CHECKS)
        before, after = (
            np.sqrt(np.mean((x - exact) ** 2)) for x in (prior.at(CHECKS).mean, found.mean)
        )
        inside = np.mean(np.abs(found.mean - exact) <= 1.96 * found.std)
        rho, sigma = (posterior.hyperparameters[key] for key in ("rho", "discrepancy.sigma"))
        say(f"{name:16}{rho:7.3f}{sigma:9.2g}{before:18.3f}{after:11.3f}{inside:13.0%}")
    say("The thesis: ρ from 0.96 to 1.02, then from 0.74 to 0.76, and above 1 with model error.")
    say("\nWith readings three times the prior's:", *conflict(prior))
    half = results["upper half only"][0]
    fields = {"prior, Pa": prior, "upper half read, Pa": half.response}
    common.picture(fields, folder / "pressure.png", observations=half.observations)

    frequencies = np.linspace(100, 700, options.frequencies)
    before, after, truth = sweep(frequencies)
    inside = np.mean((after[0] <= truth[1]) & (truth[1] <= after[2]))
    widths = [np.median(band[2] - band[0]) for band in (before, after)]
    say(
        "\nIn the sweep, three microphones narrow the band from {:.2f} to {:.2f} dB;".format(
            *widths
        )
    )
    say(f"it holds the truth at {inside:.0%} of the frequencies.")

    def draw(axes):
        for label, (low, _, high) in (("prior", before), ("posterior", after)):
            axes.fill_between(frequencies, low, high, alpha=0.6, label=f"{label}, 95% band")
        axes.plot(frequencies, truth[1], "k", linewidth=0.5, label="synthetic truth")
        axes.set(xlabel="frequency, Hz", ylabel="sound pressure level, dB")
        axes.legend()

    common.chart(draw, folder / "sweep.png")


if __name__ == "__main__":
    common.run(main)
