"""Sphinx's settings, for `make docs`. Neither the build nor the site uses the network."""

import sys
from pathlib import Path

import bench_ot

sys.path.insert(0, str(Path(__file__).with_name("site")))

project, author, release = "bench_ot", "The bench_ot maintainers", bench_ot.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "formulas", "front_page", "links"]

html_theme, html_title = "furo", f"bench_ot {release}"
html_show_copyright = html_copy_source = False
html_static_path = ["site/static"]
html_css_files = ["manual.css"]
html_js_files = ["menu.js", "ranking.js"]
html_math_renderer = "mathml"
smartquotes = False  # they would turn --flag into a dash

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4  # the anchors that git hosts make

default_role = "py:obj"
autodoc_default_options = {"members": True, "inherited-members": "BaseException"}
autodoc_member_order = "bysource"
autodoc_mock_imports = ["jax", "torch"]
autodoc_typehints = "none"  # they name private aliases; the docstrings have the types
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
