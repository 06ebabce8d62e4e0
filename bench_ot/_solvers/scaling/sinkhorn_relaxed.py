"""Over-relaxed Sinkhorn (Thibault et al., 2021): `sinkhorn` with a tuned omega."""

from dataclasses import dataclass

from bench_ot._solvers.core.options import tunable
from bench_ot._solvers.scaling.sinkhorn import Sinkhorn


@dataclass(frozen=True)
class RelaxedSinkhorn(Sinkhorn):
    name = "sinkhorn-relaxed"
    omega: float = tunable(1.7, [1.3, 1.5, 1.7, 1.8, 1.9])
