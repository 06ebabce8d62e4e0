"""Every public name has a numpydoc docstring, whose examples run, and a place in the reference."""

import doctest
import functools
import importlib
import importlib.util
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from numpydoc.docscrape import NumpyDocString

import bench_ot as bo
from bench_ot._kernels.core import simd
from tests.marks import slow

ROOT = Path(__file__).parents[1]
OPTIONAL = ("torch", "jax")
SLOW = re.compile(r"subprocess\.run|\.report\(")  # these run on one vector path only
# Each name, and whether its signature is pinned too: a result's constructor is not for users.
PUBLIC = {
    name: bool(bracket)
    for name, bracket in re.findall(
        r"^([\w.]+)(\(|$)", (ROOT / "tests/fixtures/public-surface.txt").read_text(), re.MULTILINE
    )
}


def need(library):
    if library in OPTIONAL and not importlib.util.find_spec(library):
        pytest.skip(f"needs {library}")


def find(name):
    """The object, and its class if it is a member. A plain attribute has no object."""
    first, _, last = name.partition(".")
    if not last:
        return getattr(bo, name), None
    if first[0].isupper():
        return inspect.getattr_static(getattr(bo, first), last, None), getattr(bo, first)
    need(first)
    return getattr(importlib.import_module(f"bench_ot.{first}"), last), None


def described(docstring, section):
    entries = NumpyDocString(inspect.cleandoc(docstring or ""))[section]
    return [name.strip(" *") for entry in entries if entry.desc for name in entry.name.split(",")]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented(name):
    thing, owner = find(name)
    if isinstance(thing, property | functools.cached_property):
        assert thing.__doc__, "no docstring"
    elif not callable(thing):
        listed = described(owner.__doc__, "Attributes") + described(owner.__doc__, "Parameters")
        assert name.partition(".")[2] in listed, "not among its class's Attributes"
    else:
        assert thing.__doc__, "no docstring"
        sections = NumpyDocString(inspect.cleandoc(thing.__doc__))
        assert sections["Summary"], "no summary"
        examples = doctest.DocTestParser().get_examples("\n".join(sections["Examples"]) + "\n")
        assert any(example.want for example in examples), "no example that shows an answer"
        if PUBLIC[name]:
            signature = inspect.signature(thing)
            parameters = [each for each in signature.parameters if each != "self"]
            assert described(thing.__doc__, "Parameters") == parameters
            if inspect.isroutine(thing) and signature.return_annotation is not None:
                assert sections["Returns"] or sections["Yields"], "no Returns"


def with_examples():
    """The modules with examples, found from the source so that no optional library is imported."""
    for path in sorted((ROOT / "bench_ot").rglob("*.py")):
        if examples := "\n".join(re.findall(r">>> .*", path.read_text())):
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
            yield slow(name) if path.stem == "_loss_functions" or SLOW.search(examples) else name


def doctests_of(module):
    """Includes those of cached properties, which doctest overlooks in some Pythons."""
    finder, names = doctest.DocTestFinder(), {"np": np, "bo": bo}
    tests = {test.name: test for test in finder.find(module, globs=names)}
    for _, owner in inspect.getmembers(module, inspect.isclass):
        for member in vars(owner).values() if owner.__module__ == module.__name__ else []:
            if isinstance(member, functools.cached_property):
                name = f"{module.__name__}.{member.func.__qualname__}"
                tests |= {test.name: test for test in finder.find(member.func, name, globs=names)}
    return tests.values()


@pytest.mark.filterwarnings("error::bench_ot.ConvergenceWarning")
@pytest.mark.parametrize("module", list(with_examples()))
def test_a_modules_examples_print_what_they_show(module, vector_path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    need(module.rpartition(".")[2])
    loaded = importlib.import_module(module)
    for library in re.findall(r">>> import (\w+)", inspect.getsource(loaded)):
        need(library)
    tests = doctests_of(loaded)
    found = sum(len(test.examples) for test in tests)
    assert found == inspect.getsource(loaded).count(">>> "), "doctest overlooks some examples"
    runner, report = doctest.DocTestRunner(verbose=False), []
    for test in tests:
        if vector_path == simd.available_paths()[0] or not SLOW.search(test.docstring):
            runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)


def test_the_reference_has_every_public_name():
    listed = set()
    for page in (ROOT / "docs/reference").glob("*.rst"):
        names = re.findall(r"^\.\. \w+:: bench_ot\.([\w.]+)", page.read_text(), re.M)
        listed.update(names)
    assert listed == {name for name in PUBLIC if not re.match(r"[A-Z]\w*\.", name)}
