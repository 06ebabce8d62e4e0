"""Links public names to the API reference, and docstrings to the pages that they name."""

import re
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.domains.python import ObjectEntry
from sphinx.util.docutils import SphinxRole
from sphinx.util.nodes import make_refnode

NAME_OR_CALL = re.compile(r"([\w.]+)(\(.*\))?")
PAGE = re.compile(r"\bdocs/([\w-]+)\.md(#[\w-]+)?")
PREFIXES = {"bo": "bench_ot", "r": "bench_ot.Result", "result": "bench_ot.Result"}
# Without a prefix, these also name a solver, a field of a record, and two methods of a task.
AMBIGUOUS = {"pdasgd", "load", "gradient", "marginals"}
NO_LINKS_INSIDE = nodes.reference | nodes.title | addnodes.desc_signature


def full_names(code: str) -> list[str]:
    """What a piece of inline code may stand for, the likeliest first."""
    if not (match := NAME_OR_CALL.fullmatch(code)) or match[1] in AMBIGUOUS:
        return []
    name, is_call = match[1], bool(match[2])
    first, dot, rest = name.partition(".")
    names = [PREFIXES.get(first, first) + dot + rest, f"bench_ot.{name}", f"bench_ot.torch.{name}"]
    # A single word, such as `gap`, is as often an argument as an attribute.
    if is_call or "_" in name:
        names.append(f"bench_ot.Result.{name}")
    return names if dot else names[1:]


def may_be_a_link(node: nodes.Node | None) -> bool:
    return node is None or (not isinstance(node, NO_LINKS_INSIDE) and may_be_a_link(node.parent))


def link_names(app: Sphinx, doctree: nodes.document, page: str) -> None:
    documented: dict[str, ObjectEntry] = app.env.domains.python_domain.objects
    for code in filter(may_be_a_link, list(doctree.findall(nodes.literal))):
        if name := next((x for x in full_names(code.astext()) if x in documented), None):
            entry, copy = documented[name], code.deepcopy()
            link = make_refnode(app.builder, page, entry.docname, entry.node_id, copy, name)
            code.replace_self(link)


class PageRole(SphinxRole):
    """A link to `page` or `page#anchor`. MyST gives it the title of the page or of the section."""

    def run(self) -> tuple[list[nodes.Node], list[nodes.system_message]]:
        page, _, anchor = self.text.partition("#")
        target = {"reftarget": page, "reftargetid": anchor or None, "refdoc": self.env.docname}
        link = addnodes.pending_xref(refdomain="doc", reftype="myst", refexplicit=False, **target)
        link += nodes.inline()
        self.set_source_info(link)
        return [link], []


def link_pages(
    app: Sphinx, what: str, name: str, thing: Any, options: Any, lines: list[str]
) -> None:
    """A docstring names a page by its path, which reads well in `help` too."""
    lines[:] = [PAGE.sub(r":page:`\1\2`", line) for line in lines]


def setup(app: Sphinx) -> None:
    app.add_role("page", PageRole())
    app.connect("autodoc-process-docstring", link_pages)
    app.connect("doctree-resolved", link_names)
