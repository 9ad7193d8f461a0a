import importlib
import subprocess
import sys

import cavity
import covariance_convergence
import decisions
import hemisphere
import learn_hyperparameters
import numpy as np
import poisson_1d
import poisson_plate
import pytest
import shells
import steel_plate
import surface_fields
import thin_shell
import uncertain_boundary
from dolfinx import fem

from support import COMM, ROOT, public_data

pytestmark = pytest.mark.long
PLATE = "steel_plate_dic/20231116_displacements_raw.csv"


@pytest.mark.serial
def test_the_measured_plate_meets_its_targets():
    plate, (points, values) = steel_plate.plate_model(32), steel_plate.measured(public_data(PLATE))
    assert len(points) == 4484
    scores = []
    for seed in range(1, 11):
        used = np.isin(np.arange(4484), np.random.default_rng(seed).choice(4484, 20, replace=False))
        posterior = steel_plate.fuse(plate, points[used], values[used])
        scores.append(steel_plate.score(posterior, points[~used], values[~used]))
    error, coverage = np.median(scores, axis=0)
    assert error <= 0.45 and 0.90 <= coverage <= 0.98
    assert steel_plate.score_model_alone(plate, points, values) == pytest.approx(0.62, abs=0.02)


def test_all_of_the_measured_plate_gives_the_least_squares_modulus():
    plate = steel_plate.plate_model(24)
    posterior = steel_plate.fuse(plate, *steel_plate.measured(public_data(PLATE)))
    assert posterior.method == "sparse" and posterior.converged
    assert float(posterior.input(plate.E).mean) == pytest.approx(221e3, rel=0.015)
    assert float(posterior.input(plate.nu).mean) == pytest.approx(0.30, abs=0.01)


def test_the_plain_demo_says_that_it_is_synthetic_and_keeps_earlier_results(folder, capsys):
    if COMM.rank == 0:
        (folder / "strain.png").write_text("earlier")
    steel_plate.main(["--output", str(folder)])
    assert (folder / "strain.png").read_text() == "earlier"
    written = {path.name for path in (folder / "run-2").iterdir()}
    assert {"displacement.png", "displacement.pvd", "strain.png", "strain.pvd"} <= written
    if COMM.rank == 0:
        text = capsys.readouterr().out
        assert "SYNTHETIC" in text and "zenodo.11257192" in text
        low, _, high = text.split("E, GPa:")[1].split("interval")[1].split()[:3]
        assert float(low) < 221 < float(high)


def test_the_tutorial_recovers_the_truth():
    x = np.linspace(0.05, 0.95, 19)
    prediction = poisson_1d.fuse(poisson_1d.poisson_prior(), 8, 5).response.at(x)
    assert (np.abs(prediction.mean - poisson_1d.truth(x)) < 2 * prediction.std).all()
    assert prediction.std.max() < 0.003


def test_covariances_converge_at_rate_2_up_to_5000_cells():
    rates = covariance_convergence.study(5000)[2]
    np.testing.assert_allclose(list(rates.values()), 2, atol=0.1)


@pytest.mark.serial
def test_sigma_and_length_are_learnt():
    np.testing.assert_allclose(learn_hyperparameters.learn(41, 100), [0.15, 1.0], rtol=0.05)


def test_the_hemisphere_converges_at_least_at_rate_2():
    shell = hemisphere.Hemisphere(6)
    errors = [shell.regress(level, 1e-10)[1] for level in (2, 3, 4)]
    assert (np.log2(np.divide(errors[:-1], errors[1:])) > 1.9).all()


@pytest.mark.serial
def test_the_poisson_plates_discrepancy_has_the_readings_scatter():
    prior, (points, values) = poisson_plate.model(2), poisson_plate.synthetic_readings(2, 40)
    posterior = poisson_plate.fuse(prior, points, values)
    scatter = np.sqrt(values.var(axis=0, ddof=1).mean())
    assert np.sqrt(np.mean(posterior.response.at(points).std ** 2)) == pytest.approx(
        scatter, rel=0.3
    )
    assert (
        poisson_plate.relative_error(posterior.response) < poisson_plate.relative_error(prior) / 2
    )


@pytest.mark.parametrize("bunny", [False, True])
def test_surface_fields_have_unit_variance(bunny):
    domain, marks = surface_fields.surface(
        public_data("meshes/bunny.off") if bunny else None, "y", 0
    )
    for field in surface_fields.fields(domain, 15.3).values():
        np.testing.assert_allclose(field.at(marks[:2]).std, 1, atol=0.1)


def test_the_cavity_experiments():
    prior = cavity.Cavity().prior(500.0)
    found = {name: x.hyperparameters for name, (x, _) in cavity.experiments(prior).items()}
    assert found["scaled by 0.75"]["rho"] == pytest.approx(0.75, abs=0.02)
    assert (
        found["model error"]["discrepancy.sigma"]
        > 1e3 * found["a prior sample"]["discrepancy.sigma"]
    )
    assert len(cavity.conflict(prior)) == 1
    before, after, truth = cavity.sweep([200.0, 510.0])
    assert (after[2] - after[0] < (before[2] - before[0]) / 3).all()
    assert (np.abs(after[1] - truth[1]) < after[2] - after[0]).all()


@pytest.mark.serial
def test_the_uncertain_boundary_nears_the_truth():
    before, after = map(uncertain_boundary.score, uncertain_boundary.study(2, [432], 10).values())
    assert after[0] < 0.6 * before[0] and after[1] < 0.6 * before[1] and after[2] > 0.9


def test_the_shell_element_passes_its_checks():
    assert shells.scordelis_lo(32) == pytest.approx(0.302, rel=0.02)
    assert [shells.clamped_plate(16, t) for t in (1e-3, 1e-5)] == pytest.approx([1, 1], rel=0.002)


def test_sensors_mend_the_shells_wrong_thickness():
    model, posterior = thin_shell.study(*thin_shell.surface(None, "z", 3000), [111])
    assert posterior.from_structure < model.from_structure / 3
    # A shell's mean sag goes as 1/thickness in stretching, and as its cube in bending.
    sag = thin_shell.mean_distance(model.field.mean, fem.Function(model.field.function_space))
    assert 0.1 / 0.085 < 1 + model.from_mean / sag < (0.1 / 0.085) ** 3


def test_greedy_placement_beats_random():
    design, greedy, others = decisions.placement(decisions.membrane(16), 6, trials=10)
    assert greedy < min(others) and greedy == pytest.approx(np.sqrt(design.variance[-1]))


@pytest.mark.serial
@pytest.mark.parametrize(
    "command",
    [
        "poisson_1d",
        "covariance_convergence --cells 140",
        "learn_hyperparameters --sensors 11 --readings 10",
        "hemisphere --levels 5",
        "poisson_plate --sensors 30 --readings 2",
        "surface_fields --refine 0",
        "cavity --frequencies 3",
        "impedance_tube",
        "uncertain_boundary --sensors 30",
        "thin_shell --vertices 1000 --sensors 20",
        "decisions --sensors 2",
        "reduced_accuracy --cells 12 --terms 12",
        "flow_cell --cells 8 --terms 10 --samples 32",
        "pressure_inversion --cells 8 --terms 6 --draws 10",
        "field_inversion --cells 8 --terms 10 --sensors 20 --draws 10",
        "varying_bar --sensors 8",
        "tapered_bar",
        "l_shape --refinement 2",
        "coarse_fit --cells 3",
        "solid_part --cells 2",
    ],
)
def test_a_demo_runs_from_anywhere_and_draws(command, tmp_path):
    name, *arguments = command.split()
    subprocess.run(
        [sys.executable, ROOT / "demos" / f"{name}.py", *arguments], cwd=tmp_path, check=True
    )
    assert list((tmp_path / "results" / name).glob("*.png"))


@pytest.mark.serial
def test_every_demo_has_help_and_an_output_folder_and_is_in_the_gallery(capsys):
    gallery = "".join((ROOT / f"docs/{page}.md").read_text() for page in ("demos", "papers"))
    for path in (x for x in ROOT.glob("demos/*.py") if "__main__" in x.read_text()):
        with pytest.raises(SystemExit):
            importlib.import_module(path.stem).main(["--help"])
        assert "--output" in capsys.readouterr().out and f"`{path.stem}" in gallery
        # With the wheel, a script that imports DOLFINx before MPI does not start.
        assert "dolfinx import" not in path.read_text().split("from mpi4py")[0], path
