"""How each solver is drawn."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.colors import to_hex, to_rgb

from bench_ot._bench.report.look import Look

# Okabe and Ito's colours, then Paul Tol's: both sets are safe for colour-blind readers.
COLOURS = ["#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
COLOURS += ["#882255", "#999933", "#332288", "#888888", "#117733"]
USUAL = {"auto": 0, "pdasgd-bc": 1, "pdasgd": 1, "ibp": 2, "sinkhorn": 2, "apgd-bc": 3, "apdagd": 3}
USUAL |= {"sgd-bc": 4, "aam": 4}
MARKERS, DASHES = "osD^vP<>Xhp*", ["-", "--", ":", "-."]
SHADES = [(0.0, 0.0), (0.0, 0.45), (1.0, 0.25), (0.5, 0.6), (0.0, 0.7)]  # a grey, and its share


def _shade(colour: str, turn: int) -> str:
    grey, share = SHADES[turn % len(SHADES)]
    grey = 0.7 if colour == COLOURS[0] and not grey else grey  # black has no darker shade
    return to_hex(tuple((1 - share) * np.array(to_rgb(colour)) + share * grey))


class Styles:
    """One hue for each method on a page. Those that share one differ in shade and dashes."""

    def __init__(self, solvers: Iterable[str], look: Look | None = None) -> None:
        self.look = look or Look()
        self._styles: dict[str, dict[str, Any]] = {}
        methods: dict[str, list[str]] = {}
        for solver in sorted(set(solvers)):
            methods.setdefault(solver.split(":")[0].split(" ")[0], []).append(solver)
        free = [n for n in range(len(COLOURS)) if n not in {USUAL.get(name) for name in methods}]
        others = [name for name in methods if name not in USUAL]
        uses = [0] * len(COLOURS)
        for method, variants in methods.items():
            number = USUAL[method] if method in USUAL else free[others.index(method) % len(free)]
            for solver in variants:
                turn, uses[number] = uses[number], uses[number] + 1
                self._styles[solver] = {
                    "color": _shade(COLOURS[number], turn),
                    "linestyle": DASHES[turn % len(DASHES)],
                    "marker": MARKERS[(number + turn) % len(MARKERS)],
                    "markerfacecolor": "none",
                    "markersize": 4,
                    "linewidth": 1.4,
                }

    def __getitem__(self, solver: str) -> dict[str, Any]:
        return self._styles[solver]
