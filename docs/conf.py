"""The site that `make docs` builds.

Its source is the repository's root, so the pages stay plain Markdown whose links work in both
places. The README is the front page, and the menu is added to it here.
"""

import re
import shutil
from pathlib import Path

import ddmpc

# Patterns for the pages of each part of the menu, in order. Any other page is a how-to.
HOW_TO = "How to"
MENU = {
    "Start": "docs/tutorial docs/glossary CHANGELOG",
    HOW_TO: "docs/your-log docs/log-check docs/log-formats docs/control docs/operating-rules "
    "docs/nonlinear docs/review docs/faults docs/online docs/saving docs/live "
    "docs/commissioning docs/export docs/environments "
    "docs/learning docs/studies docs/safety-filter",
    "Method": "docs/method docs/fit docs/uncertainty docs/control-method",
    "Results": "docs/closed-loop-results docs/other-plants docs/comparison docs/performance "
    "docs/reproduction",
    "Examples": "examples/README examples/*",
    "Reference": "docs/api docs/reference/ddmpc docs/reference/*",
    "Development": "CONTRIBUTING docs/architecture",
}

project, release, copyright = "ddmpc", ddmpc.__version__, "The ddmpc developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs/**", "examples/*"]
exclude_patterns = [".*", "build", "reproduction"]

myst_heading_anchors = 4
nb_execution_mode = "off"  # The tests run the notebooks.
nb_merge_streams = True
smartquotes_action = "D"  # dashes only: a quoted option must stay as it is typed

default_role = "py:obj"
add_module_names = False
autodoc_default_options = {
    "members": True,
    "inherited-members": "Predictor,BaseException,tuple,str,Env",  # those that are not repeated
}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # Docstrings give shapes and units, which say more than ArrayLike.
napoleon_custom_sections = [("Attributes", "params_style")]
python_maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", f"ddmpc {release}"
html_copy_source = False
html_static_path = html_css_files = ["site.css"]


def add_menu(app, name, source):
    if name != root_doc:
        return
    left, parts = sorted(app.env.found_docs - {root_doc}), {}
    for caption, patterns in MENU.items():
        found = [page for pattern in patterns.split() for page in left if Path(page).match(pattern)]
        parts[caption] = list(dict.fromkeys(found))
        left = [page for page in left if page not in found]
    parts[HOW_TO] += left
    for caption, pages in parts.items():
        if pages:
            lines = ["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```", ""]
            source[0] += "\n".join(lines)


def link_the_examples(app, name, source):
    """A code host shows a folder's README; the site has to be told."""
    source[0] = re.sub(r"\]\(((?:\.\./)?examples)/?\)", r"](\1/README.md)", source[0])


def keep_symbols(app, what, name, obj, options, lines):
    """In a docstring, **keywords and |u| mean what they say, and are not markup."""
    symbol = re.compile(r"(`+[^`]*`+)|((?<![\w*])\*+(?=\w)|(?<!\S)\|(?=\S))")
    for row, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[row] = symbol.sub(lambda found: found[1] or "\\" + "\\".join(found[2]), line)


def keep_formulas(app, what, name, obj, options, lines):
    """An indented block after a blank line is a formula or code, so its layout is kept."""
    for row in reversed(range(2, len(lines))):
        before = lines[row - 2]
        starts = lines[row].startswith("    ") and not lines[row - 1] and before[:1].strip()
        if starts and not before.endswith("::"):
            lines[row - 1 : row] = ["", ".. code-block:: text", ""]


def add_index(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_menu)
    app.connect("source-read", link_the_examples)
    app.connect("autodoc-process-docstring", keep_symbols, priority=400)  # before napoleon
    app.connect("autodoc-process-docstring", keep_formulas, priority=400)
    app.connect("build-finished", add_index)
