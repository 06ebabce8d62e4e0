"""The potentials of one side that best answer those of the other."""

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.choose import CpuOperators
from bench_ot._support import machine
from bench_ot._support.arrays import Floats


def transforms(geometry: Geometry, potentials: Floats, eta: float, alone: float = 0.0) -> Floats:
    """The best row potentials for each row of column potentials.

    A point with no allowed partner may have any potential, and gets `alone`.
    """
    if eta:
        operator = CpuOperators(machine.resolve_threads(None))(geometry)
        values = -eta * operator.row_lse(potentials / eta, eta)
    else:
        values = geometry.c_transform(potentials)
    return np.where(np.isfinite(values), values, alone)


def transform(geometry: Geometry, potentials: Floats, eta: float, alone: float = 0.0) -> Floats:
    return transforms(geometry, potentials[None], eta, alone)[0]
