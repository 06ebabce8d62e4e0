"""Rebuilds the tables and the map of docs/standings.md from the published records."""

import pandas as pd

from bench_ot._bench.families.suite.instances import INSTANCES, TRACKS, of_track
from bench_ot._bench.report.rendering import render
from bench_ot._bench.report.tables import cell
from bench_ot._bench.study import provenance
from bench_ot._bench.suite import ranking, scores
from benchmarks.scripts import suite_map
from benchmarks.scripts.manual import DOCS, markdown, publish
from benchmarks.scripts.suite_map import solved_by_cell, without_auto

MAP = DOCS / "images/standings-map.svg"
LOSS = 1.5
# lp is POT's simplex, or SciPy's HiGHS.
LIBRARIES = {"pot", "ott", "regot", "geomloss", "mdot-tnt", "lp"}


def _named(solvers: "pd.Index[str] | list[str]") -> str:
    return ", ".join(f"`{name}`" for name in solvers)


def _setup(suite: pd.DataFrame, cells: pd.DataFrame) -> str:
    setup = scores.published_setup()
    libraries = provenance.describe_libraries(setup)
    return (
        f"{len(suite):,} runs on the suite and {len(cells):,} on the map, made on {setup['day']} "
        f"with bench_ot {setup['version']}, {setup['workers']} at a time. {setup['cpu']}, vector "
        f"path `{setup['vector_path']}`, one thread each. Python {setup['python']}, numpy "
        f"{setup['numpy']}, {libraries}."
    )


def _first(standing: pd.DataFrame) -> str:
    return _named(standing.index[standing["rank"].eq(1).fillna(False)]) or "nobody"


def _leaders(suite: pd.DataFrame) -> str:
    rows = []
    for track in TRACKS:
        names = [x.name for x in of_track(track)]
        runs = suite[suite["instance"].isin(names)]
        everyone = ranking.ranked(ranking.costs(runs, "seconds", names))
        places = [_first(everyone)]
        for group in (without_auto(runs), runs[runs["solver"].isin(LIBRARIES)]):
            best = everyone[everyone.index.isin(group["solver"])].reset_index().iloc[0]
            figures = f"{best['solved']} of {len(names)}, {cell(best['over_best'])}"
            places.append(
                f"`{best['solver']}` ({figures})" if best["solved"] else "none solves any"
            )
        rows.append([f"[{track}](#{track})", *places])
    header = ["track", "first", "without `auto` and its parts", "of the other libraries"]
    return markdown(header, rows)


def case_name(instance: str, eta: float, bound: float) -> str:
    return instance if instance in INSTANCES else f"{instance}, {eta:g}, {bound:g}"


def over_winner(solved: pd.DataFrame) -> float:
    """Returns `auto`'s time over the winner's, from a cell's converged runs."""
    auto = solved["seconds"][solved["solver"] == "auto"]
    return float(auto.iloc[0] / solved["seconds"].min()) if len(auto) else float("inf")


def losses(rows: pd.DataFrame) -> list[list[str]]:
    found = []
    for (instance, eta, bound), solved in solved_by_cell(rows).items():
        if (ratio := over_winner(solved)) > LOSS:
            winner, where = solved.iloc[0], case_name(instance, eta, bound)
            time = cell(1e3 * winner["seconds"])
            found.append([where, f"`{winner['solver']}`", time, cell(ratio)])
    return found


def _losses_of_auto(suite: pd.DataFrame, cells: pd.DataFrame) -> str:
    found = [losses(rows) for rows in (suite, cells)]
    solved = [len(solved_by_cell(rows)) for rows in (suite, cells)]
    counts = (
        f"This happens on {len(found[0])} of the {solved[0]} instances and {len(found[1])} of "
        f"the {solved[1]} cells that anyone solves. A cell is named by m, n and k, eta "
        "and the residual."
    )
    header = ["where", "winner", "its time, ms", "`auto`'s time / winner's"]
    return f"{counts}\n\n{markdown(header, found[0] + found[1])}"


def _track(suite: pd.DataFrame, track: str) -> str:
    names = [x.name for x in of_track(track)]
    runs = suite[suite["instance"].isin(names)]
    seconds, passes = (ranking.costs(runs, unit, names) for unit in ("seconds", "passes"))
    by_seconds, by_passes = ranking.ranked(seconds), ranking.ranked(passes)
    entered, rows = set(zip(runs["solver"], runs["instance"], strict=True)), []
    for solver, standing in by_seconds[by_seconds["solved"] > 0].to_dict("index").items():
        times = []
        for name in names:
            text = cell(1e3 * (value := seconds[name][solver]))
            text = f"**{text}**" if value == seconds[name].min() else text
            times.append(text if (solver, name) in entered else "n/a")
        over_best, in_passes = cell(standing["over_best"]), cell(by_passes["rank"][solver])
        rows.append([standing["rank"], f"`{solver}`", *times, over_best, in_passes])
    header = [
        "rank",
        "solver",
        *(x.partition("/")[2] for x in names),
        "time / best",
        "rank by passes",
    ]
    none = _named(by_seconds.index[by_seconds["solved"] == 0])
    return f"### {track}\n\n{markdown(header, rows)}" + f"\n\nSolved none: {none}." * bool(none)


def sections() -> dict[str, str]:
    suite, cells = scores.published("suite"), scores.published("map")
    return {
        "setup": _setup(suite, cells),
        "leaders": _leaders(suite),
        "contenders": f"The contenders are {_named(sorted(set(cells['solver'])))}.",
        "losses": _losses_of_auto(suite, cells),
        "tracks": "\n\n".join(_track(suite, track) for track in TRACKS),
    }


if __name__ == "__main__":
    for section, text in sections().items():
        publish("standings.md", section, text)
    MAP.write_bytes(render(suite_map.figure(scores.published("map")), "svg"))
