"""Every link to the manual leads to a page and a heading that exist, and is named by a title."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
LINK = re.compile(r"(?<!!)\[([^\[\]]*)\]\(([^()\s]+)\)")
FIGURE = re.compile(r"!\[[^\]]*\]\(([^()\s]+)\)")
PATH_OF_A_PAGE = re.compile(r"\bdocs/[\w-]+\.md(?:#[\w-]+)?")


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """The anchors that git hosts and the site make of a page's headings."""
    found = []
    for heading in re.findall(r"^#{1,4} (.*)", prose(page), re.MULTILINE):
        found.append(re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-"))
    repeats = (found[:place].count(anchor) for place, anchor in enumerate(found))
    return {f"{x}-{count}" if count else x for x, count in zip(found, repeats, strict=True)}


def exists(target, page):
    path, _, anchor = target.partition("#")
    linked = page.parent / path if path else page
    return linked.exists() and (not anchor or anchor in anchors(linked))


def broken_links(page):
    targets = [target for _, target in LINK.findall(prose(page))] + FIGURE.findall(prose(page))
    return [x for x in targets if not x.startswith(("http:", "https:")) and not exists(x, page)]


def broken_mentions(source):
    """Docstrings, comments and messages name a page by its path from the root."""
    return [x for x in PATH_OF_A_PAGE.findall(source) if not exists(x, ROOT / "README.md")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_to_files_and_headings(page):
    assert broken_links(page) == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_are_not_named_by_a_file(page):
    texts = [text for text, _ in LINK.findall(prose(page))]
    assert [text for text in texts if re.search(r"\.(md|rst|py|pyx|c|toml|cff)\b", text)] == []


def test_the_pages_and_headings_that_the_source_names_exist():
    patterns = "bench_ot/**/*.py", "bench_ot/**/*.pyx", "benchmarks/**/*.py"
    source = "".join(path.read_text() for pattern in patterns for path in ROOT.glob(pattern))
    assert PATH_OF_A_PAGE.search(source) and broken_mentions(source) == []


def test_the_contents_and_the_readme_list_every_page():
    wanted = {page.name for page in (ROOT / "docs").glob("*.md")} - {"index.md", "changelog.md"}
    for page in ROOT / "docs/index.md", ROOT / "README.md":
        assert wanted <= {Path(target).name for _, target in LINK.findall(prose(page))}


def test_a_wrong_file_or_anchor_is_found(tmp_path):
    (tmp_path / "other.md").write_text("# Top\n## At `eta` = 0\n## Top\n```sh\n# comment\n```\n")
    right = ["other.md", "other.md#at-eta--0", "other.md#top-1", "#here"]
    wrong = ["gone.md", "other.md#at-eta-0", "other.md#top-2", "other.md#comment", "#top"]
    links = " ".join(f"[two\nlines]({target})" for target in right + wrong)
    (page := tmp_path / "page.md").write_text(f"# Here\n{links} ![a figure](gone.png)")
    assert broken_links(page) == [*wrong, "gone.png"]
    message = '"see docs/guide.md#solving, docs/guide.md#gone or docs/gone.md."'
    assert broken_mentions(message) == ["docs/guide.md#gone", "docs/gone.md"]
