"""What a formulation reports after a pass."""

from dataclasses import dataclass

from bench_ot._support.arrays import Floats


@dataclass(frozen=True)
class Sweep:
    """What one pass tells about the potentials v."""

    v: Floats
    row_lse: Floats
    log_q: Floats
    q: Floats  # each input's column marginal
    target: Floats  # what they should all equal, (k,)
    step: Floats  # the plain step, such as Sinkhorn's or IBP's
    residual: float
    dual: float  # the dual value over eta; solvers maximise it
    gain: float  # the least by which `step` raises `dual`
    shift: float = 0.0  # a constant that v still lacks, which nothing above depends on

    @property
    def goals(self) -> Floats:
        """What q should be: a row for each input, or one for all."""
        return self.target[None]


@dataclass(frozen=True)
class ExactDual:
    """What one pass tells about column potentials g at eta = 0."""

    f: Floats  # the best row potentials; 0 where there is no mass
    g: Floats
    value: float
    error: float  # of rounding
