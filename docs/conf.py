"""Sphinx's settings, for `make docs`. Neither the build nor the site uses the network."""

import re
import sys
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import bench_ot

sys.path.insert(0, str(Path(__file__).with_name("site")))

project, author, release = "bench_ot", "The bench_ot maintainers", bench_ot.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "formulas"]
html_theme, html_title = "furo", f"bench_ot {release}"
html_show_copyright = html_copy_source = False
smartquotes = False  # they would turn --flag into a dash

myst_enable_extensions = ["dollarmath"]
html_math_renderer = "mathml"
myst_heading_anchors = 4  # the anchors that git hosts make

default_role = "py:obj"
autodoc_default_options = {"members": True, "inherited-members": "BaseException"}
autodoc_member_order = "bysource"
autodoc_mock_imports = ["jax", "torch"]
autodoc_typehints = "none"  # they name private aliases; the docstrings have the types
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"


def front_page(app: Sphinx, name: str, source: list[str]) -> None:
    """The README, whose links start a folder higher, with the lists of index.md as the menu."""
    if name != "index":
        return
    readme = (app.srcdir.parent / "README.md").read_text(encoding="utf-8")
    readme = readme.replace("](CHANGELOG.md)", "](docs/changelog.md)")
    parts = [re.sub(r"\]\((?!\w+:|#)", "](../", readme).replace("](../docs/", "](")]
    for section in source[0].split("\n## ")[1:]:
        pages = [f"{title} <{page}>" for title, page in re.findall(r"\[(.*?)\]\((.*?)\)", section)]
        caption = section.partition("\n")[0]
        parts += ["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```"]
    source[0] = "\n".join(parts)


def link_pages(
    app: Sphinx, what: str, name: str, thing: Any, options: Any, lines: list[str]
) -> None:
    """A docstring names a page by its path, which reads well in `help` too."""
    lines[:] = [re.sub(r"\bdocs/([\w-]+)\.md", r":doc:`/\1`", line) for line in lines]


def setup(app: Sphinx) -> None:
    app.connect("source-read", front_page)
    app.connect("autodoc-process-docstring", link_pages)
