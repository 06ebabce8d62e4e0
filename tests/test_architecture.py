"""The rules of docs/architecture.md that ruff and import-linter do not check."""

import ast
import graphlib
from pathlib import Path

import pytest

import bench_ot as bo
from bench_ot._bench.study import provenance
from bench_ot._solvers import registry

PACKAGE = Path(bo.__file__).parent
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text())
    )
    for path in PACKAGE.rglob("*.py")
}
NEUTRAL = [name for name in TREES if name.startswith(("bench_ot._engine.", "bench_ot._api."))]
PARTICULAR = {
    *(f"bench_ot._problems.{name}" for name in ("transport", "barycenter", "debiased", "balanced")),
    *(f"bench_ot._problems.{name}" for name in ("unbalanced", "unbalanced_barycenter", "partial")),
    *(
        f"bench_ot._geometry.{name}"
        for name in ("matrices.dense", "clouds.cloud", "grids.grid", "grids.separable_grids")
    ),
    *(place.partition(":")[0] for place in registry.BUILT_IN.values()),
}


def imports(module):
    """The package's modules that one imports anywhere: in functions and for typing too."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in TREES else node.module for name in members}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return found & TREES.keys()


def test_no_files_import_each_other_in_a_circle():
    graph = {module: imports(module) for module in TREES}
    order = list(graphlib.TopologicalSorter(graph).static_order())  # raises, naming a circle
    assert order.index("bench_ot._engine.driver") < order.index("bench_ot._api.result")


def test_no_module_imports_anothers_underscored_member():
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            for alias in node.names if isinstance(node, ast.ImportFrom) else []:
                is_module = f"{node.module}.{alias.name}" in TREES
                assert is_module or not alias.name.startswith("_"), (module, alias.name)


def test_what_is_private_is_private_by_name():
    public = {module for module in TREES if "._" not in module}
    assert public == {"bench_ot", *(f"bench_ot.{x}" for x in ("cli", "testing", "torch", "jax"))}


@pytest.mark.parametrize("module", NEUTRAL)
def test_the_engine_names_no_kind_no_cost_class_and_no_solver(module):
    assert TREES.keys() >= PARTICULAR and not imports(module) & PARTICULAR
    nodes = list(ast.walk(TREES[module]))
    words = {node.value for node in nodes if isinstance(node, ast.Constant)}
    # "barycenter" is also a field of every iterate, and "auto" the default in solve's signature.
    allowed = {"auto"} if module == "bench_ot._api.functions" else set()
    assert words & {"transport", "debiased", "unbalanced", "partial", *registry.BUILT_IN} == allowed
    assert "beta" not in {node.attr for node in nodes if isinstance(node, ast.Attribute)}


@pytest.mark.parametrize("name", registry.BUILT_IN)
def test_a_method_is_found_by_its_files_name(name):
    family = registry.BUILT_IN[name].rpartition(".")[0]
    assert f"{family}.{name.replace('-', '_')}" in TREES


def test_a_studys_digest_covers_all_the_code_that_a_run_uses():
    used = {".".join(module.split(".")[1:2]) for module in reachable("bench_ot._engine.driver")}
    assert {"_solvers", "_plans"} <= used <= set(provenance.MEASURED_CODE)
    assert all((PACKAGE / folder).is_dir() for folder in provenance.MEASURED_CODE)


def reachable(module):
    found, waiting = set(), [module]
    while waiting:
        fresh = imports(waiting.pop()) - found
        found |= fresh
        waiting += fresh
    return found
