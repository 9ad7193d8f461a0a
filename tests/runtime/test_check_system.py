import os
import subprocess
import sys

import pytest

from support import ROOT

pytestmark = pytest.mark.serial


@pytest.mark.parametrize(
    ("extras", "notes"),
    [("fenicsx,lint", []), ("gmsh", ["gmsh"]), ("fenicsx,test", ["pictures", "gmsh"])],
)
def test_the_libraries_of_included_extras_are_checked_too(extras, notes, tmp_path):
    python = tmp_path / "python"  # one in which no library loads
    python.write_text(
        f'#!/bin/sh\ncase "$*" in *CDLL*) exit 1;; esac\nexec "{sys.executable}" "$@"'
    )
    python.chmod(0o755)
    done = subprocess.run(
        [ROOT / "scripts/check-system", python, extras],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=os.environ | {"CC": "true"},
    )
    assert [x.split()[1] for x in done.stderr.splitlines() if x.startswith("Note:")] == notes
