"""Shows one problem's inputs and the solvers' answers, and tells whether the answers agree."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bench_ot._bench.report.gallery import Tile, gallery
from bench_ot._bench.report.options import PageOptions
from bench_ot._bench.report.page import Page
from bench_ot._bench.report.tables import Cell
from bench_ot._bench.study import sketches

MAX_AGREEING_DIFFERENCE = 0.01
EXPLANATIONS = {
    "cloud": f"Clouds show the first two coordinates of up to {sketches.MOST_POINTS} points, drawn "
    "by mass. A point's area is its mass; on a line, its height is its rank.",
    "arrows": "An arrow leads to where the mass at its tail goes on average, and is fainter for "
    "less mass.",
    "colours": "The source is blue, and a cloud's target orange.",
    "line": "A map on a line shows where each point goes (up) against where it is (across). What "
    "lies on the dotted line stays put.",
    "plan": f"A plan is summed into at most {sketches.PLAN_CELLS} blocks a side, with the source's "
    "points going down and the target's across.",
}
CANVASES = {
    "Surface": "A surface is seen from two opposite sides, unless it is flat. The colour is the "
    "mass per area, from yellow to dark red at each picture's peak. Mass in a fold shows through, "
    "paler.",
    "Graph": "The nodes are placed so that their distances resemble those along the edges. The "
    "colour is a node's mass, from yellow to dark red at each picture's peak.",
}


@dataclass(frozen=True)
class Instance:
    """One problem and its runs, in the form of a record's `problem` and `result`."""

    problem: Mapping[str, Any]
    results: Sequence[Mapping[str, Any]]
    is_pair: bool
    names: Sequence[str] = ()  # of its inputs

    @property
    def first_answers(self) -> list[Mapping[str, Any]]:
        """Each solver's first run that has an answer."""
        answered = [r for r in self.results if r.get("barycenter") or r["objective"] is not None]
        return list({r["solver"]: r for r in reversed(answered)}.values())[::-1]


def input_tiles(instance: Instance) -> list[Tile]:
    clouds, tiles = instance.problem.get("clouds"), []
    painted = instance.problem.get("painted")
    shading = sketches.values(instance.problem["shading"]) if painted else None
    for index, packed in enumerate(clouds or painted or instance.problem.get("inputs", [])):
        role = ("source", "target")[index] if instance.is_pair else f"input {index + 1}"
        name = instance.names[index] if index < len(instance.names) else role
        notes, drawn = [f"({role})"] * (instance.is_pair and name != role), sketches.values(packed)
        picture, points = (None, [drawn]) if clouds else (drawn, [])
        tiles.append(
            Tile(name, picture, points, notes=notes, is_target=role == "target", shading=shading)
        )
    return tiles


def answer_tiles(instance: Instance) -> list[Tile]:
    inputs, tiles = input_tiles(instance), []
    for result in instance.first_answers:
        kinds = ("cloud", "painted", "barycenter", "map", "plan")
        found = {kind: sketches.values(result[kind]) for kind in kinds if result.get(kind)}
        name, notes = result["solver"], ["(not converged)"] * (result["status"] != "converged")
        if instance.is_pair and (cost_found := result.get("transport_cost")) is not None:
            notes.append(f"cost {cost_found:.5g}")
        if "cloud" in found:
            tiles.append(Tile(name, clouds=[found["cloud"]], notes=notes))
        elif "painted" in found:
            tiles.append(Tile(name, found["painted"], notes=notes, shading=inputs[0].shading))
        elif "map" in found:
            clouds = [cloud for tile in inputs for cloud in tile.clouds]
            tiles.append(
                Tile(
                    name,
                    inputs[0].picture,
                    clouds,
                    found["map"],
                    notes=notes,
                    shading=inputs[0].shading,
                )
            )
        elif found:
            tiles.append(Tile(name, found.get("barycenter"), plan=found.get("plan"), notes=notes))
    return tiles


@dataclass(frozen=True)
class Difference:
    share: float
    quantity: str
    between: tuple[str, str]


def _largest_difference(instance: Instance) -> Difference | None:
    """Compares the converged runs of different solvers, in the first quantity that all report."""
    done = [result for result in instance.results if result["status"] == "converged"]
    eta = instance.problem["eta"]
    # Neither an exact barycenter nor a free support is unique, but their costs can be compared.
    is_unique = eta > 0 and instance.problem["kind"] != "free"
    fields = {"barycenters": "barycenter"} if is_unique else {}
    for what, key in (fields | {"costs": "transport_cost", "objectives": "objective"}).items():
        if not done or any(result.get(key) is None for result in done):
            continue
        values = [result[key] for result in done]
        if key == "barycenter":
            values = [sketches.values(packed).ravel() for packed in values]
        if len({np.shape(x) for x in values}) > 1:
            continue
        least = 0.0 if key == "barycenter" else eta  # a cost near 0 has no relative accuracy
        scale = max(least, *(float(np.abs(x).sum()) for x in values)) or 1.0
        found = (
            Difference(float(np.abs(x - y).sum()) / scale, what, (a["solver"], b["solver"]))
            for (a, x), (b, y) in itertools.combinations(zip(done, values, strict=True), 2)
            if a["solver"] != b["solver"]
        )
        return max(found, key=lambda difference: difference.share, default=None)
    return None


def agreement(instances: Sequence[Instance], options: PageOptions) -> tuple[str, bool]:
    """Returns a sentence on the largest difference in any instance, and whether to warn of it."""
    found = filter(None, map(_largest_difference, instances))
    if (worst := max(found, key=lambda difference: difference.share, default=None)) is None:
        return "No two solvers reached the target, so their agreement cannot be judged.", False
    share = f"{100 * worst.share:.2g}%" if worst.share < 0.99 else f"{worst.share:.0%}"
    share += " of the mass" * (worst.quantity == "barycenters")
    who = "The solvers that reached the target"
    if worst.share <= MAX_AGREEING_DIFFERENCE:
        return f"{who} agree: their {worst.quantity} differ by at most {share}.", False
    pair = " and ".join(map(options.label, worst.between))
    return f"{who} do not agree: the {worst.quantity} of {pair} differ by {share}.", True


def _cost(instance: Instance, options: PageOptions) -> str:
    """Returns a sentence on the cost of the converged run with the least residual, if any."""
    done = [r for r in instance.results if r["status"] == "converged"]
    if not (with_cost := [result for result in done if result.get("transport_cost") is not None]):
        return ""
    best = min(with_cost, key=lambda result: result["residual"] or 0.0)
    return (
        f"The transport cost is {best['transport_cost']:.6g}, by {options.label(best['solver'])}. "
    )


def add_verdict(page: Page, instances: Sequence[Instance]) -> None:
    """Says whether the solvers agree. If they do on a single instance, it also gives the cost."""
    sentence, is_warning = agreement(instances, page.options)
    cost = "" if is_warning or len(instances) > 1 else _cost(instances[0], page.options)
    page.paragraph(cost + sentence, "warning" if is_warning else "verdict")


def _precise(value: float | None) -> Cell | None:
    return None if value is None else Cell(f"{value:.7g}", value=value)


def table(instance: Instance) -> pd.DataFrame:
    fields = {"cost": "transport_cost", "mass moved": "moved", "objective": "objective"}
    first_answers = instance.first_answers
    columns: dict[str, list[Any]] = {"solver": [result["solver"] for result in first_answers]}
    for name, key in fields.items():
        if any(numbers := [_precise(result.get(key)) for result in first_answers]):
            columns[name] = numbers
    return pd.DataFrame(columns | {"status": [result["status"] for result in first_answers]})


def add_pictures(page: Page, instance: Instance, prefix: str = "") -> dict[str, str]:
    """Returns the anchors of the "inputs" and the "answers", where there are any."""
    inputs, found = input_tiles(instance), answer_tiles(instance)
    has_plans = any(tile.plan is not None for tile in found)
    what = "barycenters" if not instance.is_pair else "plans" if has_plans else "maps"
    parts = {"inputs": (f"{prefix}inputs", inputs), "answers": (f"{prefix}{what}", found)}
    parts = {key: part for key, part in parts.items() if part[1]}
    both = [*inputs, *found]
    anchors = page.figures(
        {name: gallery(tiles, page.options, both) for name, tiles in parts.values()}
    )
    widths = {tile.arrows.shape[1] for tile in found if tile.arrows is not None}
    applies = [any(tile.clouds for tile in inputs), 5 in widths]
    canvas = CANVASES.get(instance.problem.get("canvas", ""))
    applies += [5 in widths and not canvas, 3 in widths, has_plans]
    if texts := [*filter(None, [canvas]), *itertools.compress(EXPLANATIONS.values(), applies)]:
        page.paragraph(" ".join(texts), "aside")
    return {key: anchors[name] for key, (name, _) in parts.items()}
