import numpy as np
import permafrost
import pytest
import vibrating_beam

from support import COMM, public_data

pytestmark = pytest.mark.long


@pytest.mark.serial
def test_the_measured_permafrost_meets_its_targets():
    table = permafrost.measured(public_data("permafrost"))
    winters = permafrost.WINTERS.values()
    results = [permafrost.study(table, x, used) for x in winters for used in permafrost.CHOICES]
    lines = [x.lines_error for x in results]
    assert lines == pytest.approx([0.140, 0.198, 0.198, 0.128], abs=1e-3)
    error, coverage = np.mean([(x.error, x.coverage) for x in results], axis=0)
    assert error <= 0.16 and 0.90 <= coverage <= 0.98


def test_permafrost_says_that_it_is_synthetic(folder, capsys):
    permafrost.main(["--days", "8", "--output", str(folder)])
    if COMM.rank == 0:
        text = capsys.readouterr().out
        error, coverage, _ = text.split("average")[1].split()[:3]
        assert "SYNTHETIC" in text and (folder / "profile.png").exists()
        assert float(error) < 2.5 * permafrost.OFFSET and float(coverage.rstrip("%")) > 80


def test_the_beam_gives_its_load_and_its_unseen_displacements():
    result = vibrating_beam.study(steps=60)
    for name, most in (("displacement", 0.02), ("load", 0.4)):
        error, coverage = vibrating_beam.score(*result.unseen[name])
        assert error < most and coverage > 0.85
