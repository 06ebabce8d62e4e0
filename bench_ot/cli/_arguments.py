"""The commands and their flags."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NoReturn

from bench_ot._engine.timings import REPEATS
from bench_ot._geometry.chosen_metric import METRICS
from bench_ot._io.places import UNITS
from bench_ot._version import VERSION
from bench_ot.cli import _barycenters, _distances, _listing, _solving, _studies, _suite, _tuning

DEFAULT_OUT = Path("bench-ot-out")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see `{self.prog} --help`)")


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.replace(",", " ").split()]


def rho(text: str) -> float | list[float]:
    values = numbers(text)
    return values[0] if len(values) == 1 else values


def period(text: str) -> float | list[float]:
    return rho(text.lower().replace("none", "inf"))


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def _add_problem_flags(command: argparse.ArgumentParser, is_batch: bool = False) -> None:
    problem = command.add_argument_group("the problem")
    regularisation = problem.add_mutually_exclusive_group().add_argument
    regularisation("--eta", type=float, help="in cost units; by default 1e-3 of the cost's range")
    regularisation(
        "--blur",
        type=float,
        metavar="D",
        help="set eta by the blur that it causes: in pixels, or in a mesh's units",
    )
    unequal = problem.add_mutually_exclusive_group().add_argument
    unequal(
        "--rho",
        type=rho,
        metavar="RHO[,RHO]",
        help="unbalanced transport: the weight of the KL penalty on the marginals",
    )
    unequal(
        "--reach",
        type=float,
        metavar="D",
        help="set rho by the distance (in pixels, on a grid) at which half of a mass is destroyed",
    )
    if not is_batch:
        unequal("--mass", type=float, help="partial transport: the mass that each input moves")
    problem.add_argument("--metric", choices=list(METRICS), help="sqeuclidean by default")
    problem.add_argument(
        "--power",
        type=float,
        metavar="P",
        help="raise the metric, or a path's length, to this power",
    )
    problem.add_argument(
        "--period",
        type=period,
        metavar="L[,L...]",
        help="a circle or a torus: each axis's length (in pixels, on a grid), or inf if it is open",
    )
    add = command.add_argument_group("reading files").add_argument
    switch = argparse.BooleanOptionalAction
    add("--invert", action="store_true", help="dark is mass, as with ink on white paper")
    add("--columns", action="store_true", help="each column of a table is a histogram")
    add("--take", type=count, metavar="N", help="use only the first N inputs")
    add("--header", action=switch, help="whether a first row of numbers is a header")
    add("--index", action=switch, help="whether the first column is an index")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, '.' or ','")
    add("--white", type=float, metavar="VALUE", help="the white level, for --invert and --colour")
    add("--by-index", action="store_true", help="ignore column names and the positions of scans")
    add = command.add_argument_group("accuracy and budget").add_argument
    add("--tol", type=float, help="the residual to reach")
    if not is_batch:
        add("--gap", type=float, help="the certified gap to reach")
        add("--error", type=float, help="the l1 distance from a reference barycenter to reach")
        add("--suboptimality", type=float, help="the excess over a reference optimum to reach")
    add("--max-passes", type=float, metavar="N", help="stop after N passes over the cost")
    add("--max-seconds", type=float, metavar="S", help="stop after S seconds")
    add("--max-memory", metavar="SIZE", help="the most to store beyond the inputs; 1GB by default")
    add("--threads", type=count, metavar="N", help="every core by default")


def _add_geometry_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--cost", type=Path, metavar="FILE", help="a cost matrix, instead of a grid")
    add("--points", action="store_true", help="each file is a cloud, with one point per row")
    add("--mass-column", metavar="COLUMN", help="the points' masses: a heading, a number, or none")
    add("--angles", choices=UNITS, help="the unit of latitudes and longitudes, for haversine")


def _add_mesh_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("masses on a surface or a graph").add_argument
    add(
        "--surface",
        type=Path,
        metavar="MESH",
        help="OBJ, PLY, OFF, STL, GIFTI or FreeSurfer; each input has a mass for each vertex",
    )
    add(
        "--graph",
        type=Path,
        metavar="EDGES",
        help="a table of source, target and optional length, or a sparse .npz matrix",
    )
    add(
        "--directed",
        action=argparse.BooleanOptionalAction,
        help="whether an edge leads only from its source to its target",
    )
    add(
        "--length-column", metavar="COLUMN", help="the edges' lengths: a heading, a number, or none"
    )
    add("--first-index", type=int, choices=[0, 1], help="the number of the first node or vertex")


def _add_barycenter_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--weights", type=numbers, nargs="+", metavar="W", help="one for each input, as in 1,2,1")
    add("--debiased", action="store_true", help="remove the entropic blur")
    add("--support", type=Path, metavar="FILE", help="with --points: the barycenter's points")
    add("--size", type=count, metavar="N", help="with --points: find a free support of N points")


def _add_colour_flag(add: Callable[..., argparse.Action]) -> None:
    add("--colour", "--color", action="store_true", help="solve red, green and blue separately")


def _add_solver_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("--solver", default="auto", help="name[:option=value,...] or module:Class")
    command.add_argument("--seed", type=int, default=0)


def _add_study_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", type=Path, default=DEFAULT_OUT, metavar="DIR")
    where = command.add_mutually_exclusive_group().add_argument
    where("--workers", type=count, default=1, metavar="N", help="runs at a time on this machine")
    where("--scheduler", metavar="ADDRESS", help="run on a Dask cluster")


def _add_look_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--title", metavar="TEXT", help="the page's title")
    add(
        "--no-figure-titles",
        dest="figure_titles",
        action="store_false",
        help="leave them to captions",
    )
    add(
        "--label",
        nargs=2,
        action="append",
        metavar=("NAME", "TEXT"),
        help="show this for a solver, a problem, an axis, a column or a figure's title; repeatable",
    )
    add("--figure-size", type=float, nargs=2, metavar=("WIDTH", "HEIGHT"), help="in inches")
    add("--solvers", help="show only these: a comma-separated list")


def parser() -> argparse.ArgumentParser:
    root = _Parser(
        prog="bench-ot", description="Optimal transport and barycenters, compared fairly."
    )
    root.add_argument("--version", action="version", version=f"bench_ot {VERSION}")
    commands = root.add_subparsers(metavar="COMMAND", required=True)

    def command(
        name: str,
        run: Callable[[argparse.Namespace], int],
        *flag_sets: Callable[[argparse.ArgumentParser], None],
    ) -> Callable[..., argparse.Action]:
        # Abbreviations would break whenever a flag is added.
        sub = commands.add_parser(
            name, help=run.__doc__, description=run.__doc__, allow_abbrev=False
        )
        sub.set_defaults(
            command=run,
            **dict.fromkeys(["cost", "support", "size", "weights", "mass", "mass_column"]),
            angles=None,
            max_memory=None,
            points=False,
            debiased=False,
            colour=False,
        )
        for add_flags in flag_sets:
            add_flags(sub)
        return sub.add_argument

    any_problem = _add_problem_flags, _add_geometry_flags, _add_mesh_flags
    add = command("compare", _solving.compare, *any_problem, _add_barycenter_flags)
    add("files", nargs="*", metavar="FAMILY | FILES", help="a family from `bench-ot list` (shapes)")
    add("--solvers", help="a comma-separated list")
    add("--seeds", type=count, default=1, metavar="N")
    add("--repeats", type=count, default=REPEATS, metavar="N", help="timings of each short run")
    add("--transport", action="store_true", help="the files are a source and a target")
    add("--out", type=Path, default=DEFAULT_OUT, metavar="DIR", help="where report.html goes")

    add = command(
        "barycenter",
        _barycenters.barycenter,
        *any_problem,
        _add_barycenter_flags,
        _add_solver_flags,
    )
    add("files", nargs="+", metavar="FILES")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help=".png, .csv, .npy or .nii; on a surface also .gii, .mgz, .curv or .ply",
    )
    _add_colour_flag(add)

    add = command("transport", _solving.transport, *any_problem, _add_solver_flags)
    add("files", nargs="+", metavar="FILE", help="the source and the target")
    add("--json", action="store_true", help="print the whole result as JSON")
    add("--out", type=Path, metavar="FILE", help="write the plan: .csv, .npy, .png or sparse .npz")
    add("--map", type=Path, metavar="FILE", help="write where each source goes: .csv or .npy")
    pairs = "write each source's index and its target's, at --eta 0: .csv or .npy"
    add("--matching", type=Path, metavar="FILE", help=pairs)

    of_batch = partial(_add_problem_flags, is_batch=True), _add_geometry_flags, _add_mesh_flags
    add = command("distances", _distances.distances, *of_batch)
    add("files", nargs="+", metavar="FILES")
    add("--out", type=Path, required=True, metavar="FILE", help="the matrix: .csv or .npy")
    add("--others", nargs="+", metavar="FILES", help="the measures of the matrix's columns")
    add("--support", type=Path, metavar="FILE", help="the points that all the measures lie on")
    add("--divergence", action="store_true", help="Sinkhorn divergences, not transport costs")
    add("--scheduler", metavar="ADDRESS", help="run on a Dask cluster")

    add = command(
        "interpolate",
        _barycenters.interpolate,
        _add_problem_flags,
        _add_mesh_flags,
        _add_solver_flags,
    )
    add("files", nargs="+", metavar="FILES")
    add("--frames", type=count, default=7, metavar="N")
    add("--debiased", action="store_true", help="remove the entropic blur")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help="a .png strip, a .gif, or .npy; on a mesh also .csv, and on a surface .gii or .mgz",
    )
    _add_colour_flag(add)

    add = command("tune", _tuning.tune)
    add("solver", metavar="SOLVER", help="name[:option=value,...] or module:Class")
    add("candidates", nargs="*", metavar="OPTION=A,B,...", help="the values to try")
    add("--problems", nargs="+", metavar="FAMILY", help="instead of the training problems")

    add = command("run", _studies.run, _add_study_flags)
    add("study", type=Path, metavar="STUDY.toml")
    add("--dry-run", action="store_true", help="list the runs without running them")

    command("report", _studies.report, _add_look_flags)("folder", type=Path, metavar="DIR")

    add = command("reproduce", _studies.reproduce, _add_study_flags)
    add("experiments", nargs="*", metavar="EXPERIMENT", help="all of them by default")
    add("--quick", action="store_true", help="smaller sizes and fewer seeds")
    add("--dotmark", type=Path, metavar="DIR", help="the folder that holds DOTmark")
    add("--download", action="store_true", help="fetch DOTmark (110 MB) into the cache")

    add = command("suite", _suite.suite, _add_study_flags)
    add("--solvers", default="auto", help="a comma-separated list of names or module:Class")
    add("--tracks", nargs="+", metavar="TRACK", help="all of them by default")
    add("--quick", action="store_true", help="only the first instance of each track")
    add("--seed", type=int, default=0, metavar="N", help="draw fresh instances of the same kinds")
    add("--max-seconds", type=float, metavar="S", help="for each run; more on a slow machine")
    add("--dotmark", type=Path, metavar="DIR", help="add the track of DOTmark's pairs, found here")
    add("--list", action="store_true", help="list the instances and their optima, and run none")

    command("list", _listing.list_all)
    return root
