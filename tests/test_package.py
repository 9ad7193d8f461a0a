import re
import subprocess
import sys

import pytest

import statfem_dolfinx as sf

from support import ROOT


def test_the_readmes_example():
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    names = {}
    exec(example, names)
    middle = names["middle"]
    assert abs(middle.mean[0] - 0.18) < 1.96 * middle.std[0] < 0.015


@pytest.mark.serial
def test_importing_without_dolfinx_says_how_to_get_it():
    code = "import sys; sys.modules['dolfinx'] = None; import statfem_dolfinx"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install "statfem-dolfinx[fenicsx]"' in done.stderr


@pytest.mark.serial
def test_the_manual_names_everything_public_and_its_links_lead_somewhere():
    pages = {page: page.read_text() for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}
    assert [name for name in sf.__all__ if f"`{name}" not in "".join(pages.values())] == []
    for page, text in pages.items():
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
