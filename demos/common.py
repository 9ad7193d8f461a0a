"""What the demos share: arguments, printing on one rank, and a folder for results."""

import argparse
import sys
from itertools import count
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import statfem_dolfinx as sf

COMM = MPI.COMM_WORLD


def parser(description, name):
    """A parser with the options that every demo has."""
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument(
        "--output", type=Path, default=Path("results", name), metavar="FOLDER",
        help="for pictures and ParaView files; earlier results are kept (default: %(default)s)",
    )  # fmt: skip
    return result


def positive(text):
    """An argument type: a whole number from 1 up."""
    if not text.isdigit() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text} is not a whole number from 1 up")
    return int(text)


def run(main):
    """Run a demo, and end bad input with its message alone."""
    try:
        main()
    except sf.InputError as error:
        sys.exit(f"error: {error}" if COMM.rank == 0 else 1)


def say(*text):
    """Print once, however many ranks there are."""
    if COMM.rank == 0:
        print(*text, flush=True)


def gathered(function):
    """A small Function's values, on every rank."""
    V = function.function_space
    owned = function.x.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]
    return np.concatenate(COMM.allgather(owned.real))


def fresh_folder(folder):
    """The folder if it is empty, or else the first run-N inside it that is."""
    if COMM.rank == 0 and folder.is_dir() and any(folder.iterdir()):
        folder = next(new for n in count(2) if not (new := folder / f"run-{n}").exists())
    return COMM.bcast(folder)


def picture(fields, path, **options):
    """Save a picture, or say what is missing to draw one."""
    try:
        sf.plot(fields, path, **options)
    except ImportError as error:
        say(f"No {path.name}: {error}")


def draw_bands(prior, posterior, truth, folder):
    """On a line: the prior and the true response, beside the function that made the readings."""
    exact = fem.Function(prior.function_space)
    exact.interpolate(lambda x: truth(x[0]))
    fields = {"prior": prior, "true response": posterior.response, "synthetic truth": exact}
    path = fresh_folder(folder) / "bands.png"
    picture(fields, path, observations=posterior.observations)
    say(f"The picture is {path}")


def chart(draw, path):
    """Save the chart that `draw` makes on a set of Matplotlib axes."""
    if COMM.rank > 0:
        return
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return say(f'No {path.name}: pip install "statfem-dolfinx[plot]"')
    figure = Figure(figsize=(6.4, 4.4), layout="constrained", dpi=130)
    draw(figure.add_subplot())
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
