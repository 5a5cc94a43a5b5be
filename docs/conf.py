"""The manual as a site: `python3 run.py sphinx -W docs build/manual`."""

import ast
import inspect
import re
import textwrap
from pathlib import Path

import exactchain

project = "exactchain"
author = "The exactchain developers"
copyright = author
release = exactchain.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"{project} {release}"

# Only syntax that GitHub shows too: $…$, blocks fenced as math, and links to headings.
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = False
myst_dmath_allow_space = False
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

default_role = "literal"
autodoc_default_options = {"members": True, "undoc-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True

_README = Path(__file__).parents[1] / "README.md"


def _readme_as_front_page(app, page, source):
    """The README's table of pages gives the order of the contents, so a page that it lacks is a warning."""
    if page != "index":
        return
    app.env.note_dependency(_README)
    text = _README.read_text(encoding="utf-8")
    pages = dict.fromkeys(re.findall(r"\]\(docs/([\w-]+)\.md\)", text.partition("\n## Manual\n")[2]))
    text = re.sub(r"\]\((?!\w+:|#)", "](../", text).replace("](../docs/", "](")
    source[0] = "\n".join([text, "```{toctree}", ":hidden:", *pages, "```"])


def _types_as_written(app, what, name, thing, options, lines):
    """Give each parameter its annotation from the source. Autodoc's own spells out every alias in full."""
    function = thing.__init__ if what in ("class", "exception") else thing
    if not inspect.isfunction(function) or function.__code__.co_filename.startswith("<"):
        return
    arguments = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0].args
    for argument in (*arguments.args, *arguments.kwonlyargs):
        described, typed = (
            [at for at, line in enumerate(lines) if line.startswith(f":{field} {argument.arg}:")]
            for field in ("param", "type")
        )
        if argument.annotation and described and not typed:
            written = ast.unparse(argument.annotation).strip("'")
            lines.insert(described[0], f":type {argument.arg}: {written}")


def setup(app):
    app.connect("autodoc-process-docstring", _types_as_written, priority=600)  # After napoleon.
    app.connect("source-read", _readme_as_front_page)
