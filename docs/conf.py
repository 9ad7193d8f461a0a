"""How Sphinx builds the manual. `make docs` writes it to build/site."""

import inspect
import re

from mpi4py import MPI  # noqa: F401  (it has to load MPI before DOLFINx does)

from pygments.lexers import TextLexer

import statfem_dolfinx as sf

project, release = "statfem-dolfinx", sf.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # so that formulas render without a network
    "sphinx_copybutton",
]
templates_path = exclude_patterns = ["templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

html_theme, html_title = "furo", f"statfem-dolfinx {release}"
html_show_copyright = html_copy_source = False
copybutton_exclude = ".gp, .go"  # a doctest's prompts and output

default_role = "code"
autodoc_member_order, autodoc_typehints, autodoc_preserve_defaults = "bysource", "none", True
autodoc_inherit_docstrings = napoleon_use_ivar = True

# The layers call these methods on each other. They are no part of the promise.
INTERNAL = {
    *("as_table", "discretise", "entries", "limits", "load", "moments", "noise", "root"),
    *("at_points", "estimate", "findings", "instant", "instants", "is_prior", "linearised", "of"),
}
# These are exported for annotations and isinstance, and made by the library alone.
NEVER_CONSTRUCTED = (sf.Field, sf.Posterior)


def skip_internal(app, what, name, member, skip, options):
    return True if what != "module" and name in INTERNAL else None


def hide_internal_constructor(app, what, name, thing, options, signature, returned):
    is_public = name.rpartition(".")[2] in sf.__all__ and thing not in NEVER_CONSTRUCTED
    return ("", None) if inspect.isclass(thing) and not is_public else None


def escape_plain_text(app, what, name, thing, options, lines):
    """Docstrings are written for `help()`, so a starred shape or a plural of code is no markup."""
    for index, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            pieces = re.split(r"(`[^`]*`)", line)
            pieces[::2] = (re.sub(r"(?<![\\*])\*(?!\*)|\|", r"\\\g<0>", x) for x in pieces[::2])
            pieces[2::2] = (re.sub(r"^(?=\w)", r"\\ ", x) for x in pieces[2::2])
            lines[index] = "".join(pieces)


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.connect("autodoc-process-docstring", escape_plain_text, priority=100)  # before napoleon
    app.connect("autodoc-skip-member", skip_internal)
    app.connect("autodoc-process-signature", hide_internal_constructor)
