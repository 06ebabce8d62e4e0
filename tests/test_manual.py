"""The manual's examples run, and the public surface stays as released."""

import importlib.util
import inspect
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import bench_ot as bo
from bench_ot import testing
from bench_ot._bench.families import catalogue
from bench_ot._solvers import registry
from bench_ot.cli import _arguments
from tests.marks import slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG = {"README", "adding-a-solver", "gradients", "guide", "studies", "unbalanced"}
ABSENT = [name for name in ("torch", "jax") if not importlib.util.find_spec(name)]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page):
    return [shlex.split(line, comments=True) for line in "".join(blocks(page, "sh")).splitlines()]


def test_the_parser_accepts_every_command_in_the_manual():
    ours = [words[1:] for page in PAGES for words in commands(page) if words[:1] == ["bench-ot"]]
    parser = _arguments.parser()
    assert ours and all(callable(parser.parse_args(words).command) for words in ours)


@pytest.mark.parametrize(
    "page", [slow(page) if page.stem in LONG else page for page in PAGES], ids=lambda x: x.name
)
def test_a_pages_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    shutil.copytree(ROOT / "docs/examples", tmp_path, dirs_exist_ok=True)
    for name, image in zip("abc", bo.make_problem("shapes", size=20).measures, strict=False):
        Image.fromarray(np.uint8(255 * (image > 0))).save(f"{name}.png")
        np.savetxt(f"{name}.csv", np.argwhere(image) / 20, delimiter=",")
    for words in commands(page):
        if words[:1] == ["cc"]:
            subprocess.run(words, check=True)
        if words[:1] == ["bench-ot"]:
            is_long = words[1] in ("reproduce", "suite") and "--list" not in words
            if not is_long and "--scheduler" not in words:
                assert cli(*words[1:])[0] == 0, words
    namespace = {"__name__": __name__}
    for code in blocks(page, "python"):
        if not any(f"import {name}\n" in code for name in ABSENT):
            exec(compile(code, page.name, "exec", dont_inherit=True), namespace)


@pytest.mark.parametrize(
    ("example", "page"),
    [
        ("my_solver.py", "adding-a-solver.md"),
        ("svrg.py", "adding-a-solver.md"),
        ("study.toml", "studies.md"),
    ],
)
def test_a_page_quotes_its_example_file(example, page):
    assert (ROOT / "docs/examples" / example).read_text() in (ROOT / "docs" / page).read_text()


@pytest.mark.slow
def test_the_tutorials_pictures_are_those_that_its_script_draws(tmp_path):
    runpy.run_path(str(ROOT / "docs/draw_tutorial.py"))["draw"](tmp_path)
    shown = re.findall(r"\]\(images/(.*?)\)", (ROOT / "docs/tutorial.md").read_text())
    assert sorted(shown) == sorted(path.name for path in tmp_path.iterdir())
    for name in shown:
        # Coarsely, since fonts and layout differ a little between releases of Matplotlib.
        drawn, kept = (
            np.asarray(Image.open(folder / name).convert("L").resize((8, 3)), float)
            for folder in (tmp_path, ROOT / "docs/images")
        )
        assert np.abs(drawn - kept).max() < 8, name


@pytest.mark.slow
def test_the_colour_transfer_takes_on_the_palettes_colours():
    example = runpy.run_path(str(ROOT / "docs/examples/colour_transfer.py"))
    source, palette = example["data"].astronaut()[::8, ::8], example["data"].coffee()[::8, ::8]
    np.testing.assert_allclose(
        example["transfer"](source, palette).mean((0, 1)), palette.mean((0, 1)), atol=0.1
    )


@pytest.mark.slow
def test_the_gradient_flow_reaches_its_ring():
    pytest.importorskip("torch")
    example = runpy.run_path(str(ROOT / "docs/examples/gradient_flow.py"))
    losses, clouds = zip(*example["flow"](*example["blob_and_ring"](100)), strict=True)
    assert (np.diff(losses) < 0).all() and losses[-1] < 1e-4 * losses[0]
    np.testing.assert_allclose(clouds[-1].norm(dim=1), 1, atol=0.02)


@pytest.mark.slow
def test_the_nearest_digits_are_mostly_of_the_same_class():
    example = runpy.run_path(str(ROOT / "docs/examples/nearest_digits.py"))
    assert example["accuracy"](100, 50) >= 0.8


def test_importing_loads_nothing_heavy():
    code = "import sys, bench_ot; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"scipy", "pandas", "matplotlib", "ot", "distributed", "PIL", "torch", "jax"} & set(
        loaded
    )


def signature(function):
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(parameters))


def public_surface():
    result = bo.solve(bo.make_problem("gaussians"))
    instances = {bo.Result: result, bo.Comparison: bo.Comparison(result.problem, [result])}
    instances |= {bo.Tuning: bo.Tuning(None, {}, None)}
    exported = {name: getattr(bo, name) for name in bo.__all__ if name != "__version__"}
    instances |= {bo.Divergence: bo.divergence(None, None, bo.Grid(2), eta=1)}
    for library in {"torch", "jax"} - set(ABSENT):
        module = importlib.import_module(f"bench_ot.{library}")
        exported |= {f"{library}.{name}": getattr(module, name) for name in module.__all__}
    for name, thing in {**exported, "testing.check_solver": testing.check_solver}.items():
        if thing is bo.ConvergenceWarning:
            yield name
            continue
        yield name if thing in instances else name + signature(thing)
        for member in dir(instances.get(thing, thing)) if inspect.isclass(thing) else []:
            if not member.startswith("_"):
                method = getattr(thing, member, None)
                yield f"{name}.{member}" + (signature(method) if inspect.isfunction(method) else "")
    for name in bo.list_solvers():
        yield from [
            f"solver {name}",
            *(f"solver {name}:{o}" for o in registry.options_of(registry.resolve(name))),
        ]
    for name, family in catalogue.BUILT_IN.items():
        yield f"family {name}{signature(family)}"
    for name, command in _arguments.parser()._subparsers._group_actions[0].choices.items():
        yield from (f"bench-ot {name} {flag}" for flag in command._option_string_actions)


def test_the_public_surface_is_the_pinned_one():
    """Lines and keyword arguments may be added to the file, and never removed."""
    pinned = (ROOT / "tests/fixtures/public-surface.txt").read_text().splitlines()
    assert sorted(public_surface()) == [x for x in pinned if x.partition(".")[0] not in ABSENT]
