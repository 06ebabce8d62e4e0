"""Runs the tutorial's code and draws its pictures: `python docs/draw_tutorial.py [FOLDER]`."""

import io
import re
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from PIL import Image

DOCS = Path(__file__).parent
SOURCE, TARGET, INK = "#c8651b", "#1f6fb2", "#333333"
STYLE = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def tutorials_variables() -> SimpleNamespace:
    variables = {}
    for code in re.findall(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL):
        exec(code, variables)
    return SimpleNamespace(**variables)


def panels(height: float, *shape: int, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(8, height), layout="constrained")
    return figure, figure.subplots(*shape, **options)


def earth(page: SimpleNamespace) -> Figure:
    figure, (road, table) = panels(2.8, 1, 2, width_ratios=[2.6, 1])
    for places, heights, colour in (page.piles, page.a, SOURCE), (page.holes, -page.b, TARGET):
        bars = road.bar(places, heights, 0.5, color=colour)
        road.bar_label(bars, [f"{abs(h):g}" for h in heights], label_type="center", color="white")
    road.axhline(0, color=INK, linewidth=1)
    for i, j in np.argwhere(page.plan > 1e-9):
        start, end, load = (page.piles[i], page.a[i]), (page.holes[j], 0), page.plan[i, j]
        bend = -0.9 if start[0] == page.piles[0] else -0.35
        arrow = {"arrowstyle": "-|>", "color": INK, "connectionstyle": f"arc3,rad={bend}"}
        road.annotate("", end, start, arrowprops=arrow | {"linewidth": 7 * load})
    road.set(ylim=(-0.65, 0.9), yticks=[], xlabel="place on the road")
    road.set_title("piles, holes and the loads between them")
    road.spines["left"].set_visible(False)

    table.imshow(page.plan, cmap="Greys", vmin=0, vmax=1, aspect="auto")
    for (i, j), load in np.ndenumerate(page.plan):
        table.text(j, i, f"{load:.1f}", ha="center", va="center")
    table.set_xticks(range(len(page.b)), [f"hole at {x}" for x in page.holes], color=TARGET)
    table.set_yticks(range(len(page.a)), [f"pile at {x}" for x in page.piles], color=SOURCE)
    table.set_title("the plan")
    table.spines[:].set_visible(True)
    return figure


def eta(page: SimpleNamespace) -> Figure:
    figure, (measures, *plans) = panels(2.0, 1, 5)
    for masses, name, colour in (page.source, "source", SOURCE), (page.target, "target", TARGET):
        measures.fill_between(page.t, masses, color=colour, alpha=0.7, linewidth=0)
        measures.text(page.t[masses.argmax()], 1.03 * masses.max(), name, color=colour, ha="center")
    measures.set(xticks=[0, 1], yticks=[], ylim=(0, 1.2 * page.target.max()), box_aspect=1)
    for axes, (value, result) in zip(plans, page.by_eta.items(), strict=True):
        axes.imshow(np.sqrt(result.plan()), cmap="Greys")
        axes.set(xticks=[], yticks=[], title=f"eta = {value:g}\ncost {result.transport_cost:.4f}")
        axes.set_xlabel("target", color=TARGET)
        axes.set_ylabel("source", color=SOURCE)
        axes.spines[:].set_visible(True)
    return figure


def barycenters(page: SimpleNamespace) -> Figure:
    figure, rows = panels(3.4, 2, 5)
    first, last = (shape / shape.sum() for shape in (page.ring, page.square))
    weights = np.linspace(0, 1, 5)
    pictures = {
        "pixel by pixel": [(1 - weight) * first + weight * last for weight in weights],
        "barycenter": [first, *page.between, last],
    }
    for row, (name, sequence) in zip(rows, pictures.items(), strict=True):
        row[0].set_ylabel(name)
        for axes, picture in zip(row, sequence, strict=True):
            axes.imshow(picture, cmap="Greys", vmin=0, vmax=max(first.max(), last.max()))
            axes.set(xticks=[], yticks=[])
            axes.spines[:].set_visible(True)
    for axes, weight in zip(rows[0], weights, strict=True):
        axes.set_title({0: "the ring", 1: "the square"}.get(weight, f"weight {weight:g}"))
    return figure


def outliers(page: SimpleNamespace) -> Figure:
    figure, both = panels(2.5, 1, 2)
    results = {"balanced": page.balanced, "unbalanced": page.unbalanced}
    for axes, (name, result) in zip(both, results.items(), strict=True):
        shares = result.plan() * len(page.x)
        i, j = np.nonzero(shares > 0.02)
        routes = np.stack([page.x[i], page.y[j]], axis=1)
        opacity = np.minimum(shares[i, j], 1)
        axes.add_collection(LineCollection(routes, colors=INK, linewidths=0.6, alpha=opacity))
        axes.scatter(*page.x.T, 12, SOURCE, label="source", zorder=2)
        axes.scatter(*page.y.T, 12, TARGET, marker="s", label="target", zorder=2)
        axes.set(title=name, aspect="equal")
        axes.axis("off")
    both[1].legend(loc="lower right", frameon=False)
    return figure


def solvers(page: SimpleNamespace) -> Figure:
    figure, axes = panels(2.8)
    for run, style in zip(page.comparison.results, ["-", "--", "-."], strict=True):
        points = [
            (each.passes, each.residual) for each in run.trace if each.passes and each.residual
        ]
        axes.loglog(*zip(*points, strict=True), style, label=run.solver)
    axes.axhline(1e-6, color=INK, linewidth=0.8, linestyle=":", label="tol")
    axes.set(xlabel="passes", ylabel="residual")
    axes.legend(frameon=False, loc="center left")
    return figure


def draw(folder: str | Path) -> None:
    page = tutorials_variables()
    for picture in earth, eta, barycenters, outliers, solvers:
        with rc_context(STYLE):
            picture(page).savefig(full := io.BytesIO(), format="png", dpi=130)
        # A palette keeps the file small.
        small = Image.open(full).convert("RGB").quantize(96, Image.Quantize.MAXCOVERAGE)
        small.save(Path(folder, f"tutorial-{picture.__name__}.png"), optimize=True)


if __name__ == "__main__":
    draw(sys.argv[1] if sys.argv[1:] else DOCS / "images")
