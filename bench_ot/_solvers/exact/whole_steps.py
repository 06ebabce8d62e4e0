"""What the two methods for grids with equal spacings share, where all costs are whole numbers."""

import math

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.protocols import OnGrid
from bench_ot._kernels.exact.unit_flow import UnitFlow
from bench_ot._solvers.exact.course import Pose

FEW_PAIRS = 64  # for each point of the grid: with fewer, work on the whole grid does not pay


def spacing(geometry: Geometry) -> float | None:
    """The one spacing of a grid that is full enough for these methods."""
    if not isinstance(geometry, OnGrid):
        return None
    if math.prod(geometry.shape) < FEW_PAIRS * math.prod(geometry.sides):
        return None
    steps = {step for step, side in zip(geometry.spacing, geometry.sides, strict=True) if side > 1}
    return steps.pop() if len(steps) == 1 else None


def is_finished(flow: UnitFlow, pose: Pose) -> bool:
    """Pushes mass until all has arrived, or until potentials must rise."""
    while True:
        visited, state = flow.arcs_visited, flow.advance()
        pose.charge(flow.arcs_visited - visited)
        if state != "pushed":
            return state == "done"
