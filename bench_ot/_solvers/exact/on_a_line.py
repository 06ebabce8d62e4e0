"""On a line, for a convex cost, the optimal plan keeps the points' order."""

from bench_ot._geometry.line import Line
from bench_ot._kernels.exact import staircase
from bench_ot._solvers.exact.course import DUST, DUST_SHARE, Pose, Standing
from bench_ot._support.arrays import shaved
from bench_ot._support.pairs import Pairs


def solve(pose: Pose, line: Line) -> Standing:
    x, y, unit, power = line
    pose.charge(len(pose.a) + len(pose.b))
    i, j, masses = staircase.merge(x.arranged(pose.a), y.arranged(pose.b), DUST_SHARE, DUST)
    g = staircase.potentials(x.places, y.places, i, j, power, int(masses.argmax()))
    g *= unit
    return Standing(shaved(y.restored(g), pose.b), Pairs(x.origins(i), y.origins(j), masses))
