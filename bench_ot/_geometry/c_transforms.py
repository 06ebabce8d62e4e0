"""The c-transform, which is soft at eta > 0, for use outside a run."""

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.choose import CpuOperators
from bench_ot._support import machine
from bench_ot._support.arrays import Floats


def c_transforms(
    geometry: Geometry, potentials: Floats, eta: float, isolated: float = 0.0
) -> Floats:
    """Returns the c-transform of each row of column potentials.

    A point with no allowed pair may have any potential, and gets the value `isolated`.
    """
    if eta:
        operator = CpuOperators(machine.resolve_threads(None))(geometry)
        values = -eta * operator.row_lse(potentials / eta, eta)
    else:
        values = geometry.c_transform(potentials)
    return np.where(np.isfinite(values), values, isolated)


def c_transform(
    geometry: Geometry, potentials: Floats, eta: float, isolated: float = 0.0
) -> Floats:
    return c_transforms(geometry, potentials[None], eta, isolated)[0]
