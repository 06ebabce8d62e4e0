"""Chooses the colour, dashes and marker of each solver."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.colors import to_hex, to_rgb

from bench_ot._bench.report.options import PageOptions

# Okabe and Ito's colours, then Paul Tol's: both sets are safe for colour-blind readers.
COLOURS = ["#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
COLOURS += ["#882255", "#999933", "#332288", "#888888", "#117733"]
FIXED_COLOURS = {
    "auto": 0,
    "pdasgd-bc": 1,
    "pdasgd": 1,
    "ibp": 2,
    "sinkhorn": 2,
    "apgd-bc": 3,
    "apdagd": 3,
}
FIXED_COLOURS |= {"sgd-bc": 4, "aam": 4}
MARKERS, DASHES = "osD^vP<>Xhp*", ["-", "--", ":", "-."]
SHADES = [(0.0, 0.0), (0.0, 0.45), (1.0, 0.25), (0.5, 0.6), (0.0, 0.7)]  # grey level, and share


def _shade(colour: str, variant: int) -> str:
    grey, share = SHADES[variant % len(SHADES)]
    grey = 0.7 if colour == COLOURS[0] and not grey else grey  # black has no darker shade
    return to_hex(tuple((1 - share) * np.array(to_rgb(colour)) + share * grey))


class Styles:
    """Gives each method a hue. Solvers that share a hue differ in shade, dashes and marker."""

    def __init__(self, solvers: Iterable[str], options: PageOptions | None = None) -> None:
        self.options = options or PageOptions()
        self._styles: dict[str, dict[str, Any]] = {}
        methods: dict[str, list[str]] = {}
        for solver in sorted(set(solvers)):
            methods.setdefault(solver.split(":")[0].split(" ")[0], []).append(solver)
        taken = {FIXED_COLOURS.get(method) for method in methods}
        free = itertools.cycle(number for number in range(len(COLOURS)) if number not in taken)
        uses = [0] * len(COLOURS)
        for method, variants in methods.items():
            number = FIXED_COLOURS[method] if method in FIXED_COLOURS else next(free)
            for solver in variants:
                variant, uses[number] = uses[number], uses[number] + 1
                self._styles[solver] = {
                    "color": _shade(COLOURS[number], variant),
                    "linestyle": DASHES[variant % len(DASHES)],
                    "marker": MARKERS[(number + variant) % len(MARKERS)],
                    "markerfacecolor": "none",
                    "markersize": 4,
                    "linewidth": 1.4,
                }

    def __getitem__(self, solver: str) -> dict[str, Any]:
        return self._styles[solver]
