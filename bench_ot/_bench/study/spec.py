"""Reads a study file, checks all of it, and expands it to runs."""

import functools
import hashlib
import itertools
import json
import math
import re
import tomllib
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bench_ot._bench.comparison_runner import change_of_metric
from bench_ot._bench.families import catalogue
from bench_ot._bench.study import provenance
from bench_ot._engine import driver
from bench_ot._engine.accuracy import DEFAULT_TOL
from bench_ot._engine.goal import Goal
from bench_ot._engine.target import TARGETS, Target
from bench_ot._engine.timings import REPEATS
from bench_ot._io import inputs, readers
from bench_ot._io.delimited import decode
from bench_ot._io.meshes.grounds import MeshOptions
from bench_ot._io.relaxation import UnequalMassOptions
from bench_ot._io.tables import TableLayout
from bench_ot._problems.problem import KINDS, Problem, formulation_of
from bench_ot._solvers import registry
from bench_ot._support import plugins
from bench_ot._support.arrays import integer, number
from bench_ot._support.names import unknown

MOST_RUNS = 100_000
TOO_DEEP = "its lists or tables are nested too deeply; a study has only [[problems]] and flat lists"
# tomllib's time and memory grow with the square of a dotted key's length.
DEEP_KEY = re.compile(r"""(?:\.[ \t]*(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*){100}""")
DEFAULTS: dict[str, Any] = {
    "solvers": None,
    "sizes": None,
    "eta": None,
    "tol": None,
    "gap": None,
    "error": None,
    "suboptimality": None,
    "seeds": 1,
    "data_seeds": 1,
    "repeats": REPEATS,
    "max_passes": 100_000,
    "max_seconds": 60,
    "max_memory_gb": None,
    "threads": 1,
}
TOP_KEYS = [*DEFAULTS, "families", "problems"]
SWITCHES = ["invert", "points", "columns", "by_index"]
FILE_KEYS = ["kind", "weights", "metric", *SWITCHES, "header", "index", "decimal", "size"]
FILE_KEYS += ["mass_column", "white", "rho", "reach", "mass", "power", "period", "angles"]
MESH_KEYS, EDGE_KEYS = ["surface", "graph"], ["directed", "length_column", "first_index"]
FILE_KEYS += MESH_KEYS + EDGE_KEYS
PROBLEM_KEYS = [*DEFAULTS, "name", "family", "files", *FILE_KEYS]


@dataclass(frozen=True)
class RunSpec:
    """One run. `source` says how to build its problem: a family with options, or files."""

    problem: str
    source: dict[str, Any]
    size: int | None
    eta: float | None
    data_seed: int
    solver: str
    seed: int
    tol: float | None
    gap: float | None
    max_passes: float
    max_seconds: float
    max_memory_gb: float | None
    threads: int
    rivals: tuple[str, ...]  # all solvers of the same table, which share one metric
    code: dict[str, str]  # digests of the user's solver, family and files
    error: float | None = None
    suboptimality: float | None = None
    repeats: int = REPEATS

    @property
    def target(self) -> Target:
        return Target(**{name: getattr(self, name) for name in TARGETS})

    @property
    def id(self) -> str:
        return run_id(vars(self))

    def describe(self) -> str:
        named = ("size", "eta", "data_seed", *TARGETS, "seed")
        values = {name: getattr(self, name) for name in named}
        details = " ".join(
            f"{name}={value:g}" for name, value in values.items() if value is not None
        )
        return f"{self.solver} on {self.problem} {details}"

    def goal(self, problem: Problem) -> tuple[Goal, str | None]:
        """Returns the goal that all rivals share, and the rival that changed its metric, if any."""
        limits = {"max_passes": self.max_passes, "max_seconds": self.max_seconds}
        goal = Goal.of(problem, **{name: getattr(self, name) for name in TARGETS}, **limits)
        for rival in registry.built_in_among(self.rivals):
            if driver.gives_no_plans(problem, rival) and (other := goal.by_error()):
                return other, registry.label_of(rival)
        return goal, None

    def build(self) -> Problem:
        if "files" in self.source:
            return inputs.build(_request(self.source, self.eta))
        return catalogue.make(self.source["family"], _family_options(self))


def run_id(fields: dict[str, Any]) -> str:
    """Hashes the fields of a `RunSpec` that affect its outcome.

    Files count by their content and not by their paths, so that a study's folder can be moved.
    """
    content = {name: value for name, value in fields.items() if name != "repeats"}
    content["rivals"] = _may_change_the_metric(tuple(fields["rivals"]))
    content["source"] = {key: value for key, value in fields["source"].items() if key != "files"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:20]


@functools.cache
def _may_change_the_metric(rivals: tuple[str, ...]) -> bool:
    return any(registry.needs_of(rival).lacks_plans for rival in registry.built_in_among(rivals))


def _family_options(run: RunSpec) -> dict[str, Any]:
    family, _ = catalogue.find(run.source["family"])
    options = {"size": run.size, "eta": run.eta}
    if run.data_seed or (catalogue.takes(family, "seed") and "seed=" not in run.source["family"]):
        options["seed"] = run.data_seed
    return {name: value for name, value in options.items() if value is not None}


def _replaced(value: Any, old: object, new: object) -> Any:
    if isinstance(value, list):
        return [_replaced(each, old, new) for each in value]
    return new if value == old else value


def _request(source: dict[str, Any], eta: float | None) -> inputs.Request:
    switches = {key: source.get(key, False) for key in SWITCHES}
    keys = "kind", "weights", "metric", "power", "angles", "size"
    rest = {key: source[key] for key in keys if key in source}
    rest["period"] = _replaced(source.get("period"), "inf", math.inf)
    layout = TableLayout(source.get("header"), source.get("index"), source.get("decimal"))
    column = str(source["mass_column"]) if "mass_column" in source else None
    reading = readers.Reading(
        layout=layout, mass_column=column, white=source.get("white"), **switches
    )
    rho = _replaced(source.get("rho"), "inf", math.inf)
    relaxation = UnequalMassOptions(rho, source.get("reach"), source.get("mass"))
    files = list(source["files"])
    mesh: dict[str, Any] = {key: files.pop() for key in MESH_KEYS if key in source}
    mesh |= {key: source[key] for key in EDGE_KEYS if key in source}
    return inputs.Request(
        files, reading=reading, eta=eta, relaxation=relaxation, mesh=MeshOptions(**mesh), **rest
    )


def _check_keys(table: Any, valid: list[str], where: str) -> None:
    if not isinstance(table, dict):
        raise ValueError(f"{where} must be a table, not {table!r}")
    for key in table:
        if key not in valid:
            raise unknown(f"key in {where}:", key, valid)


def _listed(value: Any, key: str) -> list[Any]:
    if value == []:
        raise ValueError(f"{key} is an empty list")
    return value if isinstance(value, list) else [value]


def _texts(value: Any, key: str) -> list[str]:
    if not all(isinstance(item, str) for item in _listed(value, key)):
        raise ValueError(f"{key} must be text or a list of texts, not {value!r}")
    return _listed(value, key)


def _numbers(value: Any, key: str) -> list[Any]:
    if value is None:
        return [None]
    if key == "sizes":
        return [integer(item, "each of sizes") for item in _listed(value, key)]
    return [number(item, key, allow_zero=key == "eta") for item in _listed(value, key)]


def _seeds(value: Any, key: str) -> "range | list[int]":
    if isinstance(value, list):
        return [integer(item, f"each of {key}", minimum=0) for item in _listed(value, key)]
    return range(integer(value, f"{key} (a count, or a list)"))


def _file_source(table: dict[str, Any], folder: Path) -> tuple[dict[str, Any], str]:
    names = _texts(table["files"], "files")
    source = {key: table[key] for key in FILE_KEYS if key in table}
    for key in {"rho", "period"} & source.keys():  # strict JSON has no infinity
        source[key] = _replaced(source[key], math.inf, "inf")
    if str(source.get("kind", "barycenter")) not in KINDS:
        raise unknown("kind", source["kind"], KINDS)
    if ("size" in source) == KINDS[source.get("kind", "barycenter")].formulation.takes_cost:
        raise ValueError('kind = "free" and size, the number of its points, go together')
    integer(source.get("size", 1), "size")
    for key in (*SWITCHES, "header", "index", "directed"):
        if not isinstance(source.get(key, False), bool):
            raise ValueError(f"{key} must be true or false, not {source[key]!r}")
    for key in ("mass_column", "length_column"):
        if not isinstance(source.get(key, ""), str | int):
            raise ValueError(f'{key} must be a heading, a column\'s number, or "none"')
    if "length_column" in source:
        source["length_column"] = str(source["length_column"])
    if source.get("first_index", 0) not in (0, 1):
        raise ValueError(f"first_index must be 0 or 1, not {source['first_index']!r}")
    if source.get("decimal", ".") not in (".", ","):
        raise ValueError(f'decimal must be "." or ",", not {source["decimal"]!r}')
    if table["sizes"] is not None or table["data_seeds"] != 1:
        raise ValueError("sizes and data_seeds apply to families, not to files")
    patterns = [sorted(folder.glob(name)) if "*" in name else [] for name in names]
    paths = [found or [folder / name] for found, name in zip(patterns, names, strict=True)]
    meshes = [key for key in MESH_KEYS if key in source]
    source["files"] = list(map(str, readers.expand(list(itertools.chain(*paths)), bool(meshes))))
    for key in meshes:  # as the last file, it counts by its content and not by its path
        if not isinstance(source[key], str):
            raise ValueError(f"{key} must be the path of one file, not {source[key]!r}")
        source["files"].append(str(folder / source[key]))
        source[key] = True
    # A bad file should stop the study before it starts. A surface is too coarse for some etas.
    inputs.build(_request(source, _numbers(table["eta"], "eta")[0] if meshes else 1.0))
    return source, ", ".join(names)


def _axes(table: dict[str, Any]) -> list[Any]:
    if table["solvers"] is None:
        raise ValueError("solvers is missing: list the solvers to run")
    untargeted = dict.fromkeys(TARGETS)
    targets = [untargeted | {key: x} for key in TARGETS for x in _numbers(table[key], key) if x]
    return [
        _numbers(table["sizes"], "sizes"),
        _numbers(table["eta"], "eta"),
        _seeds(table["data_seeds"], "data_seeds"),
        targets or [untargeted | {"tol": DEFAULT_TOL}],
        _texts(table["solvers"], "solvers"),
        _seeds(table["seeds"], "seeds"),
    ]


def _check_metrics(runs: list[RunSpec]) -> None:
    """Refuses a metric that the problem lacks, and warns if a rival changes the target."""
    runs = [run for run in runs if run.target.needs_reference or _may_change_the_metric(run.rivals)]
    if not runs:
        return
    smallest = min(runs, key=lambda run: run.size or 0)
    problem = smallest.build()
    for run in {run.target: run for run in runs if run.eta == smallest.eta}.values():
        goal, rival = run.goal(problem)
        if rival:
            warnings.warn(change_of_metric(rival, run.target, goal.target), stacklevel=2)


def _expand(table: dict[str, Any], folder: Path) -> list[RunSpec]:
    axes = _axes(table)
    if ("family" in table) == ("files" in table):
        raise ValueError("each problem needs either a family or files")
    if "files" in table:
        source, name = _file_source(table, folder)
        data_code = provenance.digest_files(map(Path, source["files"]))
    else:
        if misplaced := [key for key in FILE_KEYS if key in table]:
            raise ValueError(
                f"{misplaced[0]} applies to files; write a family's options as name:option=value"
            )
        [name] = _texts([table["family"]], "family")
        source, data_code = {"family": name}, provenance.digest_of(catalogue.find(name)[0])
    [name] = _texts([table.get("name", name)], "name")
    solvers = {text: registry.resolve(text) for text in axes[4]}
    codes = {text: provenance.digest_of_solver(solver) for text, solver in solvers.items()}
    memory = table["max_memory_gb"]
    shared: dict[str, Any] = {
        "max_passes": number(table["max_passes"], "max_passes"),
        "max_seconds": number(table["max_seconds"], "max_seconds"),
        "max_memory_gb": memory if memory is None else number(memory, "max_memory_gb"),
        "threads": integer(table["threads"], "threads"),
        "repeats": integer(table["repeats"], "repeats"),
        "rivals": tuple(solvers),
    }
    runs = []
    for size, eta, data_seed, target, solver, seed in itertools.product(*axes):
        code = {"solver": codes[solver], "data": data_code}
        fields = shared | target | {"code": code}
        runs.append(RunSpec(name, source, size, eta, data_seed, solver, seed, **fields))
    some_iterate = any(registry.needs_of(solver).iterations for solver in solvers.values())
    alike = {(run.size, run.eta, run.data_seed > 0, run.target.excess is None): run for run in runs}
    for run in alike.values():  # one check serves all the runs that are alike
        if "family" in source:
            catalogue.checked(source["family"], _family_options(run))
        lacks_gap = run.eta == 0 and run.target.excess is None and some_iterate
        if lacks_gap and formulation_of(run.build()).has_exact_optimum:
            raise ValueError("at eta = 0 the target must be a gap or a suboptimality")
    _check_metrics(runs)
    return runs


def expand(study: dict[str, Any], folder: Path) -> list[RunSpec]:
    """Returns a study's runs. The paths of its data files are relative to `folder`."""
    _check_keys(study, TOP_KEYS, "the study")
    tables = _listed(study["problems"], "problems") if "problems" in study else []
    for table in tables:
        _check_keys(table, PROBLEM_KEYS, "[[problems]]")
    if "families" in study:
        tables = [{"family": name} for name in _texts(study["families"], "families")] + tables
    if not tables:
        raise ValueError("the study has no problems: add families = [...] or a [[problems]] table")
    shared = DEFAULTS | {key: study[key] for key in DEFAULTS if key in study}
    merged = []
    for table in tables:
        replaced = dict.fromkeys(TARGETS) if table.keys() & set(TARGETS) else {}
        fixed = {"sizes": None, "data_seeds": 1} if "files" in table else {}
        merged.append(shared | replaced | fixed | table)
    if (count := sum(math.prod(map(len, _axes(table))) for table in merged)) > MOST_RUNS:
        raise ValueError(f"it expands to {count:,} runs, and the limit is {MOST_RUNS:,}; split it")
    runs = {run.id: run for table in merged for run in _expand(table, folder)}
    if len(runs) < count:
        warnings.warn(f"{count - len(runs)} runs are listed twice, and run once", stacklevel=2)
    return list(runs.values())


def read(path: Path) -> list[RunSpec]:
    plugins.search_also(path.parent)
    try:
        text = decode(path.read_bytes())
        if DEEP_KEY.search(text):
            raise ValueError(TOO_DEEP)
        return expand(tomllib.loads(text), path.parent.absolute())
    except RecursionError:
        raise ValueError(f"{path}: {TOO_DEEP}") from None
    except (ValueError, OverflowError, NotImplementedError) as error:
        raise ValueError(f"{path}: {error}") from error
