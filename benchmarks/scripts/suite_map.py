"""Draws the map of which solver wins where, from the published records."""

import itertools

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from bench_ot._bench.families.suite import instances
from bench_ot._bench.families.suite.instances import MAP_INPUTS, MAP_SIZES
from bench_ot._bench.suite import ranking

ETAS, ACCURACIES = (1e-2, 1e-3, 1e-4), (1e-2, 1e-4, 1e-6)
PARTS_OF_AUTO = ("auto", "eta-scaling", "anderson", "coarse", "newton")
CELL = ["instance", "eta", "bound"]
# Paul Tol's light colours, on which black text is legible.
TINTS = ["#77AADD", "#EE8866", "#EEDD88", "#44BB99", "#FFAABB", "#BBCC33", "#99DDFF", "#AAAA00"]
NOBODY, GAP = "nobody", 0.2
SHORT = {"pdasgd-bc": "pdas", "sinkhorn-relaxed": "relax", NOBODY: "-"}


def solved_by_cell(rows: pd.DataFrame) -> dict[tuple[str, float, float], pd.DataFrame]:
    """Returns the converged runs of each cell that has any, the fastest first."""
    return dict(iter(rows[ranking.is_solved(rows)].sort_values("seconds").groupby(CELL)))


def without_auto(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[~rows["solver"].isin(PARTS_OF_AUTO)]


def _short(solver: str) -> str:
    return SHORT.get(solver, solver[:4])


def _power(value: float) -> str:
    return f"{value:.0e}".replace("e-0", "e-")


def _draw(axes: Axes, rows: pd.DataFrame, tints: dict[str, str]) -> None:
    found = solved_by_cell(rows)
    across = list(itertools.product(MAP_INPUTS, MAP_SIZES))
    down = list(itertools.product(ACCURACIES, ETAS))
    xs = [place + GAP * (place // len(MAP_SIZES)) for place in range(len(across))]
    ys = [place + GAP * (place // len(ETAS)) for place in range(len(down))]
    for (x, (m, size)), (y, (bound, eta)) in itertools.product(
        zip(xs, across, strict=True), zip(ys, down, strict=True)
    ):
        solved = found.get((instances.map_cell(m, *size).name, eta, bound))
        text = _short(winner := NOBODY if solved is None else solved["solver"].iloc[0])
        if solved is not None and len(solved) > 1:
            lead = solved["seconds"].iloc[1] / solved["seconds"].iloc[0]
            text += f"\n{lead:.1f}" if lead < 10 else f"\n{lead:.0f}"
        tint = tints.setdefault(_short(winner), TINTS[(len(tints) - 1) % len(TINTS)])
        axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, facecolor=tint, edgecolor="white"))
        axes.text(x, y, text, ha="center", va="center", fontsize=8, linespacing=1)
    axes.set(xlim=(-0.5, xs[-1] + 0.5), ylim=(ys[-1] + 0.5, -0.5), frame_on=False)
    axes.set_xticks(xs, [str(n // k) for _, (n, k) in across])
    axes.set_yticks(ys, [_power(eta) for _, eta in down])
    axes.set_xlabel("n / k")
    axes.tick_params(length=0, labelsize=9)
    top = axes.secondary_xaxis("top")
    top.set_xticks(xs[1 :: len(MAP_SIZES)], [f"m = {m}" for m in MAP_INPUTS])
    right = axes.secondary_yaxis("right")
    labels = [f"residual {_power(bound)}" for bound in ACCURACIES]
    right.set_yticks(ys[1 :: len(ETAS)], labels, rotation=-90, va="center")
    for side in (top, right):
        side.tick_params(length=0, labelsize=9)
        side.spines[:].set_visible(False)


def figure(rows: pd.DataFrame) -> Figure:
    drawn, tints = Figure(figsize=(9.6, 5.0), layout="constrained"), {_short(NOBODY): "#DDDDDD"}
    panels = {"Every contender": rows, "Without auto and its parts": without_auto(rows)}
    for axes, (title, panel) in zip(drawn.subplots(1, 2), panels.items(), strict=True):
        _draw(axes, panel, tints)
        axes.set(title=title, ylabel="eta")
    cells = (solved for panel in panels.values() for solved in solved_by_cell(panel).values())
    winners = {solved["solver"].iloc[0] for solved in cells}
    names = {code: sorted(x for x in winners if _short(x) == code) or [NOBODY] for code in tints}
    patches = [Patch(facecolor=tint, label=", ".join(names[code])) for code, tint in tints.items()]
    drawn.legend(handles=patches, loc="outside lower center", ncols=5, frameon=False, fontsize=9)
    return drawn
