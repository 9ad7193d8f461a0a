"""Each example runs alone, draws its picture, and finds what its synthetic truth says."""

import subprocess
import sys

import pytest

from support import ROOT

EXAMPLES = sorted(ROOT.glob("examples/*.py"))
OUTCOMES = {
    "acoustics": "abs(admittance - 0.3) < 2 * spread < 0.03",
    "bar": "abs(there.mean[0] - true_displacement(0.65)) < 2 * there.std[0] < 0.01",
    # The centre has the most variance, and greedy choices remove less and less.
    "placement": "design.points[0].tolist() == [0.5, 0.5] and design.variance[-1] < 0.002",
    # By beam theory the stress there is 1.15 · 5 · 40² · 180 / (40³ / 6) = 155 MPa.
    "solid": "abs(there.mean[0] - 155.25) < 2 * there.std[0] < 15 and 0 < chance < 0.5",
    "surface": "np.allclose(spread, 1, atol=0.05)",
    "terrain": "error < 0.4 * heights.std() and 0.92 < inside < 0.98",
    "two_tests": "abs(found - 7600) < 2 * spread < 60",
    "wall": "abs(face.mean[0] - truth.at_time(1.0).at([0.0]).mean[0]) < 2 * face.std[0] < 0.2",
}


@pytest.mark.serial
def test_every_example_is_short_and_in_the_gallery():
    gallery = (ROOT / "docs/gallery.md").read_text()
    assert [path.stem for path in EXAMPLES] == list(OUTCOMES)
    for path in EXAMPLES:
        assert len(path.read_text().splitlines()) < 80
        assert f"examples/{path.name}" in gallery and f"images/{path.stem}.png" in gallery


@pytest.mark.serial
@pytest.mark.long
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_runs_when_copied(path, tmp_path):
    script = tmp_path / path.name
    script.write_text(f"{path.read_text()}assert {OUTCOMES[path.stem]}\n")
    subprocess.run([sys.executable, script], cwd=tmp_path, check=True)
    assert script.with_suffix(".png").stat().st_size > 5000
