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
    """Solves min f(x) subject to A x = b, whose dual to minimise is the mean of h smooth terms.

    `gradient(i, lam)` is term i's gradient and `smoothness[i]` its Lipschitz constant;
    `primal(lam)` minimises the Lagrangian. Runs exactly `epochs` epochs of `inner_steps` steps
    (by default h) from the multipliers `start`, and returns the averaged primal point and the
    last snapshot of the multipliers. It has no stopping test: check A x - b yourself.
    """
    constants = finite_copy(smoothness, "smoothness")
    if constants.ndim != 1 or constants.size == 0:
        raise ValueError("smoothness must list one constant for each term")
    reject(constants <= 0, "smoothness has a constant that is not positive")
    terms, mean_constant = len(constants), constants.mean()
    steps = terms if inner_steps is None else integer(inner_steps, "inner_steps")
    rng = np.random.default_rng(integer(seed, "seed", minimum=0))
    y = z = snapshot = finite_copy(start, "start")

    def slope(term: int, at: Floats) -> Floats:
        value = np.array(gradient(term, at), dtype=np.float64)
        if value.shape != at.shape:
            raise ValueError(f"gradient gave shape {value.shape}, and start has {at.shape}")
        return value

    primal_points, total_weight = np.zeros(()), 0.0
    for epoch in range(integer(epochs, "epochs")):
        tau1 = 2 / (epoch + 4)
        full_gradient = sum(slope(term, snapshot) for term in range(terms)) / terms
        draws = rng.choice(terms, size=steps, p=constants / constants.sum())
        sample_at, y_sum = rng.integers(steps), np.zeros_like(y)
        for turn, term in enumerate(draws.tolist()):
            lam = tau1 * z + snapshot / 2 + (0.5 - tau1) * y
            change = slope(term, lam) - slope(term, snapshot)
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
