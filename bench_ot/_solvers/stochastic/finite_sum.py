"""PDASGD as its authors state it (Algorithm 1), for problems other than transport."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._support.arrays import Floats, finite_copy, integer, reject
from bench_ot._support.host import ignoring_float_errors


@ignoring_float_errors
def pdasgd(
    gradient: Callable[[int, Floats], ArrayLike],
    smoothness: ArrayLike,
    primal: Callable[[Floats], ArrayLike],
    start: ArrayLike,
    *,
    epochs: int,
    inner_steps: int | None = None,
    seed: int = 0,
) -> tuple[Floats, Floats]:
    """PDASGD (Xie, Luo and Huo's Algorithm 1) for any linearly constrained problem.

    Minimises f(x) subject to ``A x = b``, where the dual to minimise is the mean of h smooth terms.
    It has no stopping test: check ``A x - b`` yourself. For transport, give its name to `solve`.

    Parameters
    ----------
    gradient : callable
        ``gradient(i, lam)`` is term i's gradient at the multipliers, in their shape.
    smoothness : array_like
        The Lipschitz constant of each term's gradient, (h,). Terms are drawn in proportion.
    primal : callable
        ``primal(lam)`` is the x that minimises the Lagrangian.
    start : array_like
        The first multipliers.
    epochs : int
        How many epochs to run.
    inner_steps : int, optional
        The steps in an epoch; h by default.
    seed : int, default 0
        For the draws.

    Returns
    -------
    x : ndarray
        The averaged primal point.
    multipliers : ndarray
        Their last snapshot.

    Raises
    ------
    ValueError
        If a constant is not positive, a gradient has another shape, or the iterates overflow.

    Examples
    --------
    The x of least norm with ``x_0 + 2 x_1 = 5`` is (1, 2).

    >>> row = np.array([1.0, 2.0])
    >>> x, _ = bo.pdasgd(
    ...     gradient=lambda i, lam: 2 * row[i] ** 2 * lam - 5,
    ...     smoothness=2 * row**2,
    ...     primal=lambda lam: row * lam,
    ...     start=[0.0],
    ...     epochs=300,
    ... )
    >>> x.round(2)
    array([1., 2.])
    """
    constants = finite_copy(smoothness, "smoothness")
    if constants.ndim != 1 or constants.size == 0:
        raise ValueError("smoothness must list one constant for each term")
    reject(constants <= 0, "smoothness has a constant that is not positive")
    terms, mean_constant = len(constants), constants.mean()
    steps = terms if inner_steps is None else integer(inner_steps, "inner_steps")
    rng = np.random.default_rng(integer(seed, "seed", minimum=0))
    y = z = snapshot = finite_copy(start, "start")

    def term_gradient(term: int, at: Floats) -> Floats:
        value = np.array(gradient(term, at), dtype=np.float64)
        if value.shape != at.shape:
            raise ValueError(f"gradient gave shape {value.shape}, and start has {at.shape}")
        return value

    primal_points, total_weight = np.zeros(()), 0.0
    for epoch in range(integer(epochs, "epochs")):
        tau1 = 2 / (epoch + 4)
        full_gradient = sum(term_gradient(term, snapshot) for term in range(terms)) / terms
        draws = rng.choice(terms, size=steps, p=constants / constants.sum())
        sample_at, y_sum = rng.integers(steps), np.zeros_like(y)
        for turn, term in enumerate(draws.tolist()):
            lam = tau1 * z + snapshot / 2 + (0.5 - tau1) * y
            change = term_gradient(term, lam) - term_gradient(term, snapshot)
            estimate = full_gradient + change * (mean_constant / constants[term])
            z = z - estimate / (18 * tau1 * mean_constant)
            y = lam - estimate / (9 * mean_constant)
            y_sum += y
            if turn == sample_at:
                primal_points = primal_points + np.asarray(primal(lam)) / tau1
        snapshot, total_weight = y_sum / steps, total_weight + 1 / tau1
        if not (np.isfinite(snapshot).all() and np.isfinite(primal_points).all()):
            raise ValueError(f"NaN or overflow in epoch {epoch}: is a smoothness constant too low?")
    return primal_points / total_weight, snapshot
