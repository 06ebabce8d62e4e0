"""The rules of docs/architecture.md that ruff and import-linter do not check."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import bench_ot as bo
from bench_ot._bench.study import provenance
from bench_ot._geometry.base import Geometry, GibbsOperator
from bench_ot._geometry.cost import Cost
from bench_ot._geometry.given import as_cost
from bench_ot._geometry.protocols import HasRows
from bench_ot._problems.differentiable import DifferentiableBarycenter
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.outer import OuterVariable
from bench_ot._problems.semi_dual import SemiDual
from bench_ot._solvers import registry

PACKAGE = Path(bo.__file__).parent
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text())
    )
    for path in PACKAGE.rglob("*.py")
}
NEUTRAL = [
    name
    for name in TREES
    if name.startswith(("bench_ot._engine.", "bench_ot._api.", "bench_ot._io.archive"))
]


def family_of(base):
    """The package's classes that derive from `base`, so that a new one cannot be left out."""
    children = [each for each in base.__subclasses__() if each.__module__ in TREES]
    return {*children, *(each for child in children for each in family_of(child))}


# The protocols that any kind or geometry may inherit, and `as_cost`, are particular to none.
PARTICULAR = {
    *(each.__module__ for base in (Formulation, Geometry, Cost) for each in family_of(base)),
    *(each.__module__ for each in family_of(OuterVariable)),
    *(place.partition(":")[0] for place in registry.BUILT_IN.values()),
} - {each.__module__ for each in (SemiDual, DifferentiableBarycenter, HasRows, as_cost)}
# "barycenter" is also a member of every iterate.
KIND_NAMES = {each.kind for each in family_of(Formulation) if "kind" in vars(each)} - {"barycenter"}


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
    allowed = {"auto"} if module == "bench_ot._api.functions" else set()  # solve's default
    assert words & {*KIND_NAMES, *registry.BUILT_IN} == allowed
    members = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    # `Result.support` is public.
    assert members & {"beta", "support"} == ({"support"} if module.endswith(".result") else set())


def test_the_guard_knows_every_kind_and_cost():
    kinds = [
        "transport",
        "balanced",
        "unequal_mass",
        "penalised",
        "partial",
        "free",
        "free_support",
        "debiased",
    ]
    costs = ["matrices.dense", "matrices.sparse", "clouds.cloud_list", "grids.separable_grids"]
    assert {f"bench_ot._problems.{name}" for name in kinds} <= PARTICULAR
    assert {f"bench_ot._geometry.{name}" for name in costs} <= PARTICULAR
    assert {"free", "partial", "unbalanced-barycenter"} <= KIND_NAMES


def test_only_one_file_constructs_a_geometrys_operator():
    classes = family_of(GibbsOperator)
    outsiders = [module for module in TREES if ".operators." not in module]
    # Solvers take steps on a model of the kernel, so they may know its class.
    models = {f"bench_ot._geometry.operators.{name}" for name in ("kernel_model", "modelling")}
    operators, names = {each.__module__ for each in classes}, {each.__name__ for each in classes}

    def constructs(module):
        calls = (node.func for node in ast.walk(TREES[module]) if isinstance(node, ast.Call))
        return any(getattr(call, "id", getattr(call, "attr", "")) in names for call in calls)

    found = [x for x in outsiders if imports(x) & operators - models or constructs(x)]
    assert found == ["bench_ot._geometry.choose"]


def test_solving_imports_nothing_of_the_benchmark(tmp_path):
    code = """if True:
        import sys
        import bench_ot as bo
        problem = bo.Transport(None, None, bo.PointCloud([0, 1], [2, 4]), eta=0.5)
        bo.solve(problem, "sinkhorn").save("r.npz")
        bo.load("r.npz").gradient("x"), bo.solve_many([problem]), bo.list_solvers()
        bo.distances([[1, 2], [2, 1]], bo.Grid(2), eta=0)
        bo.divergence(None, None, problem.cost, eta=0.5)
        print(*sorted(name for name in sys.modules if name.startswith("bench_ot._bench")))
        bo.make_problem("gaussians")
        print("bench_ot._bench" in sys.modules)
    """
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "\nTrue\n", done.stderr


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
