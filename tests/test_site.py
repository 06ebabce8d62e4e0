"""The manual's site, built in a temporary folder and read in Chromium without a network."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

DOCS = Path(__file__).parents[1] / "docs"
PAGES = [
    path.relative_to(DOCS).with_suffix("").as_posix()
    for path in sorted([*DOCS.glob("*.md"), *DOCS.glob("reference/*.rst")])
]
PHONE = 390  # pixels
# A figure may be this much smaller than it was drawn. Its 9-point text is then 10 pixels high.
LEAST_ZOOM = {"svg": 0.85, "png": 0.85 * 96 / 130}
# Whether each end of an element can be brought onto the screen by scrolling its own box.
IS_REACHABLE = """element => {
    let box = element.parentElement;
    while (box.tagName != "ARTICLE" && getComputedStyle(box).overflowX != "auto")
        box = box.parentElement;
    box.scrollLeft = 0;
    const left = element.getBoundingClientRect().left - box.getBoundingClientRect().left;
    box.scrollLeft = box.scrollWidth;
    return left > -1 && element.getBoundingClientRect().right <= innerWidth;
}"""


def build(source, folder, *options):
    for name in "furo", "math_core", "myst_parser":
        pytest.importorskip(name)
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", source, folder]
    return subprocess.run([*command, *options], capture_output=True, text=True, check=False)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return tmp_path_factory.mktemp("site")


@pytest.fixture(scope="module")
def built(site):
    return build(DOCS, site)


@pytest.fixture
def visit(site, built, browser):
    """Opens a page on a phone's screen. Every file that it asks for must be the site's."""
    page, requests = browser.new_page(viewport={"width": PHONE, "height": 700}, offline=True), []
    page.on("request", lambda request: requests.append(request.url))

    def open_page(name, query=""):
        page.goto((site / f"{name}.html").as_uri() + query)
        return page

    yield open_page
    page.close()
    assert [url for url in requests if not url.startswith((site.as_uri(), "data:"))] == []


def each(page, selector, function):
    return page.eval_on_selector_all(selector, f"elements => elements.map({function})")


def test_the_site_builds_without_a_warning(built):
    assert built.returncode == 0, built.stderr


@pytest.mark.parametrize("name", PAGES)
def test_a_page_can_be_read_on_a_phone(name, visit):
    page = visit(name)
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE
    assert all(each(page, "article :is(math, img, table)", IS_REACHABLE))
    for source, zoom in each(page, "article img", "x => [x.src, x.width / x.naturalWidth]"):
        assert zoom >= LEAST_ZOOM.get(source.rpartition(".")[2], 0.5), source
    sizes = each(page, "article math", "x => parseFloat(getComputedStyle(x).fontSize)")
    assert min(sizes, default=16) >= 14

    # Outside code, nothing is left of a formula's source or of a page's path.
    each(page, "article :is(pre, code)", "x => x.remove()")
    assert re.findall(r".*(?:\$|\\[a-z]|\w\.md\b).*", page.inner_text("article")) == []


def test_formulas_are_typeset(visit):
    page = visit("guide")
    fraction = page.locator("article math[display=block] mfrac").first
    above, below = (part.bounding_box() for part in fraction.locator("> *").all())
    assert above["y"] + above["height"] <= below["y"]


def test_a_formula_that_cannot_be_typeset_fails_the_build(tmp_path):
    (tmp_path / "formula.md").write_text("# Title\n\n$\\nonsense$\n")
    built = build(tmp_path, tmp_path / "site", "--conf-dir", DOCS, "--define", "root_doc=formula")
    assert built.returncode != 0 and "nonsense" in built.stderr


@pytest.mark.parametrize(
    ("name", "code", "documented"),
    [
        ("guide", "bo.solve", "solve"),
        ("guide", "Transport", "Transport"),
        ("guide", "bo.Grid(shape, metric, spacing)", "Grid"),
        ("guide", "r.duals()", "Result.duals"),
        ("gradients", "Result.gradient", "Result.gradient"),
        ("gradients", "transport_loss", "torch.transport_loss"),
    ],
)
def test_a_public_name_leads_to_its_reference(name, code, documented, visit):
    page = visit(name)
    page.locator("article").get_by_role("link", name=code, exact=True).first.click()
    page.wait_for_url("**/reference/*")
    assert page.locator(":target").get_attribute("id") == f"bench_ot.{documented}"


def test_a_solvers_name_is_not_taken_for_the_function_of_that_name(visit):
    is_connected = dict(
        each(visit("speed"), "article code", "x => [x.innerText, !!x.closest('a')]")
    )
    assert is_connected["solve_many"] and not is_connected["pdasgd"]


def test_a_docstrings_link_to_a_page_or_a_section_has_its_title(visit):
    links = each(visit("reference/solving"), "article a", "x => [x.innerText, x.href]")
    ends = {(text, url.rpartition("/")[2]) for text, url in links}
    assert {("Accuracy", "accuracy.html"), ("Solving", "guide.html#solving")} <= ends


@pytest.mark.parametrize(
    ("query", "first"),
    [
        ("unbalanced", "unbalanced.html"),
        ("Partial transport", "unbalanced.html"),
        ("gradients", "gradients.html"),
        ("solve_many", "solving.html#bench_ot.solve_many"),
    ],
)
def test_a_search_finds_the_page_on_its_subject_first(query, first, visit):
    found = visit("search", f"?q={query}").locator("ul.search a").first
    assert found.get_attribute("href").rpartition("/")[2] == first


@pytest.mark.parametrize("key", ["Enter", "Space"])
def test_the_menu_opens_and_closes_by_keyboard(key, visit):
    page = visit("guide")
    menu, icon = page.locator(".sidebar-drawer"), page.locator(".nav-overlay-icon")
    page.keyboard.press("Tab")
    assert icon.evaluate("x => getComputedStyle(x).outlineStyle") == "solid"
    assert not menu.is_visible()
    page.keyboard.press(key)
    page.wait_for_function("document.querySelector('.sidebar-drawer').offsetLeft == 0")
    page.keyboard.press("Escape")
    assert not menu.is_visible()

    page.keyboard.press(key)
    for _ in range(3):  # past the site's name and the search box
        page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    page.wait_for_url("**/tutorial.html")
