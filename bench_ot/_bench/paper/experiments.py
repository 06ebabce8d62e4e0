"""The paper's section "Numerical Experiments", as the problems of one study."""

import collections
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bench_ot._bench.families import catalogue, dotmark, synthetic
from bench_ot._bench.study import spec
from bench_ot._bench.study.records import Record, by_run
from bench_ot._bench.study.spec import RunSpec
from bench_ot._geometry.grids.grid import Grid
from bench_ot._problems.barycenter import Barycenter
from bench_ot._problems.problem import Problem
from bench_ot._support.names import unknown

Table = dict[str, Any]

ANALYSED, PRACTISED = "pdasgd-bc:steps=analysed", "pdasgd-bc:steps=practised"
AVERAGED = f"{ANALYSED},output=averaged"
FIXED_APGD, PRACTISED_PDASGD = "apgd-bc:steps=analysed", "pdasgd:steps=practised"
RIVALS = ["apdagd", "aam", "pdasmd"]
PUBLISHED_RIVALS = ["apdagd:growth=2.0", "aam:growth=2.0", "pdasmd:step=1.0"]
EXTRA_SOLVERS = ["pdasgd-bc", "apgd-bc", "ibp", "auto"]  # not in the paper's figures
DETERMINISTIC = [FIXED_APGD, "apgd-bc", "ibp"]  # these need only one seed
PASS_BUDGETS = (300, 1000, 3000)  # for "equal work", which the paper does not quantify
SCALING_TOL, DOTMARK_TOL, DOTMARK_SIDE = 1e-3, 1.6e-5, 64
PAIR_PROBLEMS = {
    "synthetic pairs": "squares:dense=true",
    "DOTmark pairs": "dotmark-pair:dense=true",
    "synthetic pairs, on the grid": "squares",
    "DOTmark pairs, on the grid": "dotmark-pair",
}
SETTINGS = [  # what the paper leaves open, and what we chose
    "Pairs: five of each source (DOTmark: ClassicImages, averaged down), sides 8, 16 and 32, the "
    "l1 cost scaled to 1, and the certified gap of the last dual point. The paper's cost is "
    "dense; on the grid we run side 32 alone.",
    "Three Gaussians: means .25, .5, .75 and deviations .05, .08, .06; analysed steps; three "
    "seeds; APGD-BC's fixed step; central differences of 1e-4 eta. The paper gives no step for "
    "SGD-BC, so it is always tuned.",
    "Four shapes: our own, eta 2e-3, practised steps, residual 1e-5, five weights; three seeds.",
    "MNIST: three draws of twelve threes, eta 1e-3. A picture covers exp(entropy) pixels.",
    "DOTmark Shapes: three draws of six images, eta 2e-3 and 1e-2, residual 1.6e-5, on the paper's "
    "dense cost and on the grid. The paper gives no practical step for barycenters, so we take its "
    "step for transport, which is the faster of its two.",
    "Scaling: five sets of random Gaussians on [0, 1] and analysed steps; residual 1e-3, or at "
    "n = 120 from 1e-2 to 1e-4.",
]
SWEEP_WEIGHTS = [0.0, 0.25, 0.5, 0.75, 1.0]
TWO_SHAPES = f"{__name__}:two_shapes"


def two_shapes(weight: float, eta: float = 2e-3) -> Problem:
    """The barycenter of the ring and the triangle, with this weight on the triangle."""
    images = synthetic.shape_images(28, seed=0)[[0, 3]]
    return Barycenter(images, Grid((28, 28)), eta=eta, weights=[1 - weight, weight])


def _transport(quick: bool) -> list[Table]:
    solvers = [PRACTISED_PDASGD, *PUBLISHED_RIVALS, "pdasgd", *RIVALS, "sinkhorn"]
    shared = {"data_seeds": [1] if quick else [1, 2, 3, 4, 5], "gap": [0.02, 0.05]}
    tables = []
    for name, family in PAIR_PROBLEMS.items():
        is_in_paper = "dense" in family
        sizes = [16] if quick else [8, 16, 32] if is_in_paper else [32]
        specific = {"sizes": sizes, "solvers": solvers + ["auto"] * is_in_paper}
        tables.append({"name": name, "family": family, **shared, **specific})
    return tables


def _gaussians(quick: bool) -> list[Table]:
    solvers = [ANALYSED, PRACTISED, FIXED_APGD, "sgd-bc", *EXTRA_SOLVERS]
    table = {
        "name": "three Gaussians",
        "family": "gaussians",
        "tol": 1e-9,
        "max_passes": PASS_BUDGETS[-1],
    }
    repeated = [ANALYSED, "sgd-bc"] if quick else solvers
    return [table | {"solvers": solvers}, table | {"solvers": repeated, "seeds": [1, 2]}]


def _shapes(quick: bool) -> list[Table]:
    sweep = [
        {"name": f"weight {weight}", "family": f"{TWO_SHAPES}:weight={weight}"}
        for weight in SWEEP_WEIGHTS
    ]
    return [
        {
            "name": "four shapes",
            "family": "shapes",
            "solvers": [PRACTISED, *EXTRA_SOLVERS],
            "tol": 1e-5,
        }
        | {"seeds": 1 if quick else 3},
        *(table | {"solvers": [PRACTISED, "ibp"], "tol": 1e-5} for table in sweep),
        *(x | {"solvers": [PRACTISED], "tol": 1e-5, "seeds": [1, 2]} for x in sweep if not quick),
    ]


def _mnist(quick: bool) -> list[Table]:
    return [
        {
            "name": "MNIST threes",
            "family": "mnist:eta=1e-3",
            "data_seeds": 1 if quick else 3,
            "solvers": [PRACTISED, *EXTRA_SOLVERS],
            "tol": 1e-4,
        }
    ]


def _dotmark(quick: bool) -> list[Table]:
    shared = {
        "sizes": [16 if quick else DOTMARK_SIDE],
        "eta": [2e-3] if quick else [2e-3, 1e-2],
        "data_seeds": 1 if quick else 3,
        "tol": DOTMARK_TOL,
    }
    return [
        {
            "name": "DOTmark Shapes",
            "family": "dotmark",
            "solvers": [PRACTISED, *EXTRA_SOLVERS],
            **shared,
        },
        {
            "name": "DOTmark Shapes, dense",
            "family": "dotmark:dense=true",
            "solvers": [PRACTISED, "pdasgd-bc", "ibp", "auto"],
            **shared,
        },
    ]


def _scaling(quick: bool) -> list[Table]:
    return [
        {
            "name": "scaling in n",
            "family": "random-gaussians",
            "sizes": [60, 120, 240] if quick else [60, 120, 240, 480, 720, 960],
            "data_seeds": 1 if quick else 5,
            "solvers": [ANALYSED, PRACTISED, FIXED_APGD, *EXTRA_SOLVERS],
            "tol": SCALING_TOL,
        }
    ]


def _tolerance(quick: bool) -> list[Table]:
    return [
        {
            "name": "scaling in the tolerance",
            "family": "random-gaussians",
            "data_seeds": 1 if quick else 5,
            "solvers": [ANALYSED, AVERAGED, FIXED_APGD, *EXTRA_SOLVERS],
            "tol": [1e-2, 3e-3, 1e-3] if quick else [1e-2, 3e-3, 1e-3, 3e-4, 1e-4],
        }
    ]


EXPERIMENTS: dict[str, Callable[[bool], list[Table]]] = {
    "transport": _transport,
    "gaussians": _gaussians,
    "shapes": _shapes,
    "mnist": _mnist,
    "dotmark": _dotmark,
    "scaling": _scaling,
    "tolerance": _tolerance,
}


@dataclass(frozen=True)
class Schedule:
    """The runs of a reproduction."""

    runs: list[RunSpec]
    not_run: dict[str, str]  # the reason, by the problem's name
    quick: bool


def chosen(names: Sequence[str]) -> list[str]:
    for name in names:
        if name not in EXPERIMENTS:
            raise unknown("experiment", name, EXPERIMENTS)
    return list(names or EXPERIMENTS)


def _missing_data(table: Table) -> str | None:
    if table["family"].startswith(("dotmark", "mnist")):
        try:
            catalogue.make(
                table["family"].replace("dense=true", ""), {"size": max(table.get("sizes", [28]))}
            )
        except dotmark.DotmarkMissing:
            return "DOTmark was not found; give --dotmark DIR or --download"
        except ValueError as error:
            return str(error)
    return None


def _runs(tables: list[Table], quick: bool) -> list[RunSpec]:
    study = {"problems": tables, "max_passes": 200_000, "max_seconds": 20 if quick else 240}
    return spec.expand(study, Path()) if tables else []


def schedule(names: Sequence[str], quick: bool, dotmark_folder: Path | None) -> Schedule:
    if dotmark_folder:
        # Each run's process reads it.
        os.environ["BENCH_OT_DOTMARK"] = str(dotmark_folder.absolute())
    tables, not_run = [], {}
    for name, experiment in EXPERIMENTS.items():
        for table in experiment(quick):
            if name not in names:
                not_run[table["name"]] = f"the experiment {name} was not asked for"
            elif reason := _missing_data(table):
                not_run[table["name"]] = reason
            else:
                tables.append(table)
    return Schedule(_runs(tables, quick), not_run, quick)


def schedule_of(records: Sequence[Record]) -> Schedule | None:
    """Returns the schedule that these records came from, or None if any is not `reproduce`'s.

    It is the quick or the full schedule, whichever has more of them, without unfinished problems.
    """
    tables = {q: [t for each in EXPERIMENTS.values() for t in each(q)] for q in (False, True)}
    if not {record["run"]["problem"] for record in records} <= {t["name"] for t in tables[False]}:
        return None
    runs = {quick: {run.id: run for run in _runs(tables[quick], quick)} for quick in tables}
    if not (made := set(by_run(records))) <= runs[False].keys() | runs[True].keys():
        return None
    quick = len(made & runs[True].keys()) > len(made & runs[False].keys())
    wanted = collections.Counter(run.problem for run in runs[quick].values())
    found = collections.Counter(runs[quick][each].problem for each in made & runs[quick].keys())
    # A problem that lacks only its later seeds is still shown, with undecided claims.
    unfinished = {run.problem for run in runs[quick].values() if not (run.seed or run.id in made)}
    not_run = {
        name: f"the folder holds {found[name]} of its {count} runs"
        for name, count in wanted.items()
        if name in unfinished
    }
    finished = [run for run in runs[quick].values() if run.problem not in not_run]
    return Schedule(finished, not_run, quick)
