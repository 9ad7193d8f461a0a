"""Times filters in time, for docs/time.md: transient.py CASE [SIZE], on any number of ranks.

step [316]    One live step at rank 100 with 50 sensors, against a block solve of 100 columns, on a
              square of this many cells a side. Run it on 1 and on 2 ranks.
length [100]  Time and memory for this many steps, and for ten times as many.
dense [44]    The default low-rank filter against a dense Kalman filter, on one rank.
fit [500]     `fit` and `infer` for this many steps of 30 unknowns.

Times are wall times, or CPU times with --cpu. All readings are synthetic.
"""

import argparse
import resource
import time
import warnings
from contextlib import contextmanager
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from threadpoolctl import threadpool_limits

import statfem_dolfinx as sf
from statfem_dolfinx.linalg.factors.scaled_inverse import ScaledInverse
from statfem_dolfinx.linalg.solver import Settings
from statfem_dolfinx.spaces.assembly import assemble_matrix
from statfem_dolfinx.spaces.space import Space

COMM = MPI.COMM_WORLD
DT, TAU, NOISE, SENSORS = 0.01, 0.1, 0.002, 50
SOURCE, START = (1.0, 0.4), (0.02, 0.4)
now = time.perf_counter


@contextmanager
def stopwatch():
    watch = SimpleNamespace()
    COMM.barrier()
    start = now()
    yield watch
    COMM.barrier()
    watch.seconds = now() - start


def report(**figures):
    if COMM.rank == 0:
        print(", ".join(f"{name.replace('_', ' ')} {x:.4g}" for name, x in figures.items()))


def heat(domain):
    """The heat equation with a unit source and cold edges, in implicit Euler steps."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, old, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V), fem.Function(V)
    f.x.array[:], f.name, dim = 1.0, "source", domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    edge = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(domain.topology))
    a = (u * v + DT * 0.2 * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    L, bcs = (old + DT * f) * v * ufl.dx, [fem.dirichletbc(0.0, edge, V)]

    def prior(steps, uncertain, **options):
        times, state = DT * np.arange(steps + 1), {old: lambda u: u}
        return sf.transient_prior(
            a, L, bcs=bcs, times=times, state=state, uncertain=uncertain, **options
        )

    free = 1.0 - np.isin(np.arange(V.dofmap.index_map.size_local), edge)
    return SimpleNamespace(V=V, u=u, v=v, a=a, old=old, f=f, free=free, prior=prior)


def plate(cells):
    p = heat(mesh.create_unit_square(COMM, cells, cells))
    p.uncertain = {p.old: sf.Matern(*START), p.f: sf.InTime(sf.Matern(*SOURCE), TAU)}
    p.points = np.random.default_rng(0).uniform(0.05, 0.95, (SENSORS, 2))
    p.sensors = sf.Observations(p.points, np.full(SENSORS, np.nan), NOISE)
    return p


def readings(step):
    return min(step * DT, 0.2) + np.random.default_rng(step).normal(0, NOISE, SENSORS)


def step(cells=316):
    p = plate(cells)
    space, block = Space(p.V), np.random.default_rng(0).normal(size=(100, len(p.free))).T
    matrix = assemble_matrix(p.a, space, space)
    inverse = ScaledInverse(matrix, p.free, Settings("general", "benchmark_", dimension=2))
    solves = []
    for _ in range(3):
        with stopwatch() as solve:
            inverse.factor.solve(block)
        solves.append(solve.seconds)
    del inverse, block
    with warnings.catch_warnings(action="ignore", category=sf.AccuracyWarning):
        with stopwatch() as start:
            twin = sf.Filter(p.prior(1, p.uncertain, rank=100, tolerance=1e-9), p.sensors)
        seconds, are_new = [], []
        for number in range(1, 49):
            basis = twin.run.position.frame.basis
            with stopwatch() as one:
                twin.update(number * DT, readings(number))
            seconds.append(one.seconds)
            are_new.append(twin.run.position.frame.basis is not basis)
    # A step that makes a new basis is the dear kind, and so are all if the matrices keep changing.
    each, solve = np.mean(seconds), min(solves)
    full = np.median([x for x, is_new in zip(seconds, are_new, strict=True) if is_new])
    report(ranks=COMM.size, unknowns=space.layout.size, rank=twin.rank, set_up=start.seconds)
    report(block_solve=solve, new_bases_in_48_steps=sum(are_new), lost=twin.lost_variance)
    report(mean_step=each, ratio=each / solve, step_with_new_basis=full, its_ratio=full / solve)


def length(steps=100):
    p, found = plate(32), []
    twin, done = sf.Filter(p.prior(1, p.uncertain), p.sensors), 0
    for count in (steps, 10 * steps):
        with stopwatch() as live:
            for number in range(done + 1, done + count + 1):
                twin.update(number * DT, readings(number))
        done += count
        found.append([live.seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3])
    for row, count in zip(found, (steps, 10 * steps), strict=True):
        values, times = [readings(x + 1) for x in range(count)], DT * np.arange(1, count + 1)
        data = sf.Observations(p.points, values, NOISE, times=times)
        with stopwatch() as whole, warnings.catch_warnings(action="ignore"):
            sf.condition(p.prior(count, p.uncertain), data).response.at(p.points)
        report(steps=count, live=row[0], live_peak_MB=row[1], smoothed=whole.seconds)
        row.append(whole.seconds)
    report(**dict(zip(("live", "memory", "smoothed"), np.divide(*found[::-1]), strict=True)))


def dense(cells=44, steps=10):
    p = plate(cells)
    space, nodes = Space(p.V), p.V.tabulate_dof_coordinates()
    A, M = (assemble_matrix(x, space, space).csr.toarray() for x in (p.a, p.u * p.v * ufl.dx))
    F = p.free[:, None] * np.linalg.solve(A * np.outer(p.free, p.free) + np.diag(1 - p.free), M)
    start, C = (sf.random_field(p.V, sf.Matern(*x)).at(nodes).cov for x in (START, SOURCE))
    H = sf.random_field(p.V, sf.WhiteNoise(1.0)).discrete.sensors_for([p.sensors], "error")
    H, n, kept = H.matrix.csr.toarray(), len(nodes), np.exp(-DT / TAU)
    # The state is the temperature and the source. Only the temperature's rows are dense.
    S, P = np.hstack([F, DT * F]), np.block([[start, 0 * C], [0 * C, C]])
    with stopwatch() as full:
        for _ in range(steps):
            P[n:] *= kept
            P[:, n:] *= kept
            P[n:, n:] += (1 - kept**2) * C
            P[:n] = S @ P
            P[:n, :n], P[n:, :n] = P[:n] @ S.T, P[:n, n:].T
            cross = P[:, :n] @ H.T
            P -= cross @ np.linalg.solve(H @ cross[:n] + NOISE**2 * np.eye(SENSORS), cross.T)
    with stopwatch() as set_up:
        twin = sf.Filter(p.prior(1, p.uncertain), p.sensors)
    # Low-rank steps cost more while the basis settles, so more of them are timed.
    with stopwatch() as low:
        for number in range(1, 101):
            twin.update(number * DT, readings(number))
            if number == steps:
                field = twin.response
    std, exact = field.std().x.array, np.sqrt(np.abs(P.diagonal()[:n]))
    errors = np.abs(std / np.where(p.free, exact, 1) - 1)[p.free > 0]
    report(unknowns=n, rank=twin.rank, lost=twin.lost_variance, set_up=set_up.seconds)
    each, dense_step = low.seconds / 100, full.seconds / steps
    report(step=each, dense_step=dense_step, ratio=dense_step / each)
    worst, second = np.sort(errors)[:-3:-1]
    report(worst_error_of_std=worst, second_worst=second, mean_error_of_std=errors.mean())


def fit(steps=500):
    p, points = heat(mesh.create_unit_interval(COMM, 29)), [0.2, 0.4, 0.6, 0.8]
    truth = p.prior(steps, {p.f: sf.InTime(sf.Matern(*SOURCE, nu=1.5), TAU)})
    values = truth.sample(1, seed=0).at(points)[0]
    values += np.random.default_rng(0).normal(0, NOISE, values.shape)
    data = sf.Observations(points, values, sf.Free(), times=truth.times)
    for call in (sf.fit, sf.infer):
        with stopwatch() as watch:
            source = sf.InTime(sf.Matern(sf.Free(), sf.Free(), nu=1.5), sf.Free())
            post = call(p.prior(steps, {p.f: source}), data)
        with stopwatch() as smoothing:
            post.response.at(points)
        report(
            **{call.__name__: watch.seconds}, smoothing=smoothing.seconds, **post.hyperparameters
        )


if __name__ == "__main__":
    cases = {x.__name__: x for x in (step, length, dense, fit)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("case", choices=cases)
    parser.add_argument("size", type=int, nargs="*")
    parser.add_argument("--cpu", action="store_true")
    arguments = parser.parse_args()
    now = time.process_time if arguments.cpu else now
    with threadpool_limits(1):
        cases[arguments.case](*arguments.size)
