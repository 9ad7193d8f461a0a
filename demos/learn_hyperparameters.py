"""Learning σ and the length of a fractional Matérn field: section 5.2 of Koh and Cirak.

Each synthetic reading comes from a new sample of a field with σ = 0.15, length 1 and ν = 3.95 on
(0, 10), with noise 0.05. A field that is drawn anew for each reading is a varying discrepancy.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import statfem_dolfinx as sf

import common
from common import say

SIGMA, LENGTH, NU, NOISE = 0.15, 1.0, 3.95, 0.05


def learn(sensors, readings):
    """The σ and length of greatest evidence."""
    V = fem.functionspace(mesh.create_interval(MPI.COMM_WORLD, 100, [0.0, 10.0]), ("Lagrange", 1))
    truth = sf.random_field(V, sf.Matern(SIGMA, LENGTH, NU, boundary="neumann"))
    x = np.linspace(1, 9, sensors)
    values = truth.sample(readings, seed=sensors).at(x)
    values += np.random.default_rng(sensors).normal(0, NOISE, values.shape)
    posterior = sf.fit(
        sf.random_field(V, sf.Matern(0.0, LENGTH, nu=0.5)),  # nothing is shared between readings
        sf.Observations(x, values, NOISE, repeated=True),
        discrepancy=sf.Matern(sf.Free(), sf.Free(), NU, boundary="neumann"),
        discrepancy_varies=True,
    )
    return [posterior.hyperparameters[f"discrepancy.{name}"] for name in ("sigma", "length")]


def main(arguments=None):
    parser = common.parser(__doc__, "learn_hyperparameters")
    parser.add_argument("--sensors", type=common.positive, nargs="+", default=[11, 21, 41, 81])
    parser.add_argument("--readings", type=common.positive, nargs="+", default=[1, 10, 100])
    options = parser.parse_args(arguments)

    say("sensors  readings       σ   length")
    found = {}
    for readings in options.readings:
        for sensors in options.sensors:
            sigma, length = found[readings, sensors] = learn(sensors, readings)
            say(f"{sensors:7}{readings:10}{sigma:8.3f}{length:9.3f}")
    say(f"{'the truth':>17}{SIGMA:8.3f}{LENGTH:9.3f}   which the paper's estimates also approach")

    def draw(axes):
        for readings in options.readings:
            estimates = np.array([found[readings, sensors] for sensors in options.sensors])
            axes.plot(*estimates.T, "o", label=f"{readings} reading(s)")
        axes.plot(SIGMA, LENGTH, "kx", markersize=12, label="truth")
        axes.set(xlabel="σ", ylabel="length")
        axes.legend()

    common.chart(draw, common.fresh_folder(options.output) / "estimates.png")


if __name__ == "__main__":
    common.run(main)
