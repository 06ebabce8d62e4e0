"""The results of one pass over the cost, at a positive eta and at eta = 0."""

from dataclasses import dataclass

from bench_ot._support.arrays import Floats


@dataclass(frozen=True)
class Sweep:
    """The state at the column potentials v, with the best row potentials for them."""

    v: Floats
    row_lse: Floats  # the log-sum-exp of each row of v - C / eta
    log_q: Floats
    q: Floats  # each input's column marginal
    target: Floats  # the marginal that they should all equal, (k,)
    step: Floats  # the Sinkhorn step, or the IBP step for a barycenter
    residual: float
    dual: float  # the dual value over eta; solvers maximise it
    gain: float  # `step` raises `dual` by at least this much
    shift: float = 0.0  # the best constant to add to v; the fields above do not depend on it

    @property
    def wanted_q(self) -> Floats:
        """The marginals that q should equal: a row for each input, or one row for all."""
        return self.target[None]


@dataclass(frozen=True)
class ExactDual:
    """A feasible point of the dual at eta = 0, and its value."""

    f: Floats  # the c-transform of g; 0 where there is no mass
    g: Floats
    value: float
    error: float  # an estimate of the rounding error in `value`
