"""The iterates that a solver yields to the driver."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from bench_ot._plans.mean import GibbsMean
from bench_ot._problems.formulation import Formulation
from bench_ot._support.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class Iterate:
    """What a solver yields: its answer so far, on the task's points.

    Parameters
    ----------
    potentials : ndarray, optional
        The column potentials in cost units, (m, k); for transport also (k,).
    plans : sequence, optional
        An (n, k) array or a SciPy sparse matrix for each input.
    barycenter : ndarray, optional
        The barycenter's masses, (k,).
    support : ndarray, optional
        A free barycenter's points, (k, d), beside its potentials.
    estimate : float, optional
        The solver's estimate of the residual. It only decides when the iterate is checked.

    Examples
    --------
    If every pair costs the same, the product of the masses is optimal.

    >>> class Product:
    ...     def start(self, task, rng):
    ...         yield bo.Iterate(plans=[np.outer(task.mu[0], task.beta)])
    >>> bo.solve(bo.Transport([1, 3], [2, 2], np.ones((2, 2)), eta=1), Product()).status
    'converged'
    """

    potentials: Floats | None = None
    plans: Sequence[Any] | GibbsMean | None = None
    barycenter: Floats | None = None
    support: Floats | None = None
    estimate: float | None = None


def outer_member(formulation: Formulation, value: Floats | None) -> dict[str, Any]:
    """The argument of `Iterate` that holds a value of the outer variable, if there is one."""
    return {formulation.outer.name: value} if formulation.outer else {}


Iterates = Iterator[Iterate]
