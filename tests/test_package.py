import re
import subprocess
import sys
import tomllib

import pytest

from support import ROOT

pytestmark = pytest.mark.serial


def test_importing_without_dolfinx_says_how_to_get_it():
    code = "import sys; sys.modules['dolfinx'] = None; import statfem_dolfinx"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install "statfem-dolfinx[fenicsx]"' in done.stderr


def test_importing_leaves_out_the_slow_statistics_module():
    code = "import sys, statfem_dolfinx; print('scipy.stats' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == "False"


def test_the_changelog_and_the_citation_name_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert re.findall(r"(?m)^## (\S+)", (ROOT / "CHANGELOG.md").read_text())[0] == version
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
