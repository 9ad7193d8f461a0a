"""The manual's code runs as printed, and its links and its list of names are whole."""

import re
import shutil
import subprocess
import sys

import pytest

import statfem_dolfinx as sf

from support import ROOT

PAGES = {
    str(path.relative_to(ROOT)): path.read_text()
    for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
}
# What must hold once a page's first script has run.
OUTCOMES = {
    "README.md": "abs(middle.mean[0] - 0.18) < 1.96 * middle.std[0] < 0.015",
    "docs/tutorial.md": "np.allclose([notch.mean.flat[0], notch.std.flat[0]], [466, 16], atol=1)",
    "docs/priors.md": "abs(float(post.input(k).mean) - 2) < 0.02",
    "docs/sampling.md": "abs(chains.solution.at([1.0]).mean[0] - 0.55) < 0.02",
    "docs/mesh_error.md": "post.response.at([0.3, 0.7]).std.max() < 0.01",
}


def scripts():
    """Each block is a script, but for the tutorial's, which are the steps of one."""
    for page, text in PAGES.items():
        blocks = re.findall(r"(?s)```python\n(.*?)```", text)
        if page == "docs/tutorial.md":
            blocks = ["\n".join(blocks)]
        if page in OUTCOMES:
            blocks[0] += f"\nassert {OUTCOMES[page]}\n"
        for index, block in enumerate(blocks):
            yield pytest.param(page, block, id=f"{page}-{index}")


@pytest.mark.serial
@pytest.mark.long
@pytest.mark.parametrize(("page", "script"), list(scripts()))
def test_the_code_runs_as_printed(page, script, tmp_path):
    shutil.copytree(ROOT / "docs/tutorial", tmp_path, dirs_exist_ok=True)
    # A page may print the small files that its code reads, each after its name.
    for name, text in re.findall(r"(?s)`([\w.]+)`:\n\n```csv\n(.*?)```", PAGES[page]):
        (tmp_path / name).write_text(text)
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.serial
def test_the_api_reference_lists_every_public_name_once():
    listed = re.findall(r"(?m)^   (?:types\.)?(\w+)$", PAGES["docs/api.md"])
    assert sorted(listed) == sorted({*sf.__all__, *sf.types.__all__})


@pytest.mark.serial
def test_links_lead_somewhere():
    texts = {ROOT / page: text for page, text in PAGES.items()}
    for page, text in texts.items():
        prose = re.sub(r"(?s)```.*?```|\$\$.*?\$\$", "", text)
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
            path = (page.parent / target).resolve() if target else page
            assert path.exists(), f"{page.name} links to {target}"
            titles = re.findall(r"(?m)^#+ (.*)", texts.get(path, ""))
            anchors = [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles]
            assert not anchor or anchor in anchors, f"{page.name} links to {target}#{anchor}"
