"""Helpers for the two methods on evenly spaced grids, where all costs are integer multiples."""

import math

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.protocols import OnGrid
from bench_ot._kernels.exact.unit_flow import UnitFlow
from bench_ot._solvers.exact.transport_lp import TransportLp

FEW_PAIRS = 64  # per grid point; with fewer pairs, work on the full grid does not pay


def spacing(geometry: Geometry) -> float | None:
    """Returns the spacing of a grid that has only one, and enough points with mass."""
    if not isinstance(geometry, OnGrid):
        return None
    if math.prod(geometry.shape) < FEW_PAIRS * math.prod(geometry.sides):
        return None
    steps = {step for step, side in zip(geometry.spacing, geometry.sides, strict=True) if side > 1}
    return steps.pop() if len(steps) == 1 else None


def is_finished(flow: UnitFlow, lp: TransportLp) -> bool:
    """Pushes flow until all has arrived, which gives True, or until the potentials must rise."""
    while True:
        visited, status = flow.arcs_visited, flow.advance()
        lp.charge(flow.arcs_visited - visited)
        if status != "pushed":
            return status == "done"
