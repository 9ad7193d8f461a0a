import re
import runpy
import shutil
import subprocess
import sys

import pytest

import statfem_dolfinx as sf

from support import COMM, ROOT, everywhere

PAGES = {page: page.read_text() for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}
# What must hold once a page's code has run. tests/io/test_manual.py runs docs/files.md.
OUTCOMES = {
    "README.md": lambda x: abs(x["middle"].mean[0] - 0.18) < 1.96 * x["middle"].std[0] < 0.015,
    "docs/tutorial.md": lambda x: (
        [x["notch"].mean[0], 1.96 * x["notch"].std[0]] == pytest.approx([468, 31], abs=1)
    ),
    "docs/priors.md": lambda x: float(x["post"].input(x["k"]).mean) == pytest.approx(2, rel=0.01),
    "docs/sampling.md": lambda x: abs(x["chains"].solution.at([1.0]).mean[0] - 0.55) < 0.02,
    "docs/chaos.md": lambda x: abs(x["post"].response.at([1.0]).mean[0] - 0.3) < 0.005,
    "docs/mesh_error.md": lambda x: everywhere(x["post"].response.std())[0].max() < 0.01,
}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.parametrize("page", OUTCOMES)
def test_the_code_in_the_manual(page, folder, monkeypatch):
    if COMM.rank == 0:
        shutil.copytree(ROOT / "docs/tutorial", folder, dirs_exist_ok=True)
    COMM.barrier()
    monkeypatch.chdir(folder)
    names = {}
    for block in re.findall(r"(?s)```python\n(.*?)```", PAGES[ROOT / page]):
        exec(block, names)
    assert OUTCOMES[page](names)


@pytest.mark.serial
def test_no_page_has_code_that_is_not_run():
    with_code = {str(x.relative_to(ROOT)) for x, text in PAGES.items() if "```python" in text}
    assert with_code == {*OUTCOMES, "docs/files.md"}


@pytest.mark.serial
def test_importing_without_dolfinx_says_how_to_get_it():
    code = "import sys; sys.modules['dolfinx'] = None; import statfem_dolfinx"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install "statfem-dolfinx[fenicsx]"' in done.stderr


@pytest.mark.serial
def test_the_api_reference_is_current_and_complete():
    page = runpy.run_path(str(ROOT / "scripts/api-reference.py"))["page"]()
    listed = re.findall(r"### `(?:sf\.)?(\w+)`", page)
    assert sorted(listed) == sorted({*sf.__all__, *sf.types.__all__})
    assert page == PAGES[ROOT / "docs/api.md"], "run scripts/api-reference.py > docs/api.md"


@pytest.mark.serial
def test_the_manuals_links_lead_somewhere():
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            path = (page.parent / target).resolve() if target else page
            assert path.exists(), f"{page.name} links to {target}"
            titles = re.findall(r"(?m)^#+ (.*)", PAGES.get(path, ""))
            anchors = [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles]
            assert not anchor or anchor in anchors, f"{page.name} links to {target}#{anchor}"
