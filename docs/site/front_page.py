"""Makes the README the site's front page, and the lists of index.md its menu."""

import re

from sphinx.application import Sphinx


def replace_index(app: Sphinx, name: str, source: list[str]) -> None:
    if name != "index":
        return
    readme = (app.srcdir.parent / "README.md").read_text(encoding="utf-8")
    readme = readme.replace("](CHANGELOG.md)", "](docs/changelog.md)")
    # The README's relative links start one folder higher than those of the other pages.
    parts = [re.sub(r"\]\((?!\w+:|#)", "](../", readme).replace("](../docs/", "](")]
    for section in source[0].split("\n## ")[1:]:
        pages = [f"{title} <{page}>" for title, page in re.findall(r"\[(.*?)\]\((.*?)\)", section)]
        caption = section.partition("\n")[0]
        parts += ["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```"]
    source[0] = "\n".join(parts)


def setup(app: Sphinx) -> None:
    app.connect("source-read", replace_index)
