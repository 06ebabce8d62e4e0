"""Checks a user's masses."""

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._support.arrays import Floats, finite_copy, frozen, reject


def normalised(values: ArrayLike, name: str) -> tuple[Floats, float]:
    """The masses normalised to 1, and the logarithm of their total."""
    masses = finite_copy(values, name)
    if masses.size == 0 or masses.ndim == 0:
        raise ValueError(f"{name} is empty: it must be an array with at least one mass")
    reject(masses < 0, f"{name} has a negative mass")
    top = masses.max()
    if top == 0:
        raise ValueError(f"{name} is empty: all its masses are zero")
    masses /= top  # so that the sum neither overflows nor underflows
    total = masses.sum()
    masses /= total
    masses[masses < 1e-290] = 0.0  # no sum can tell, and subnormals are slow
    return frozen(masses), float(np.log(top) + np.log(total))


def input_weights(weights: ArrayLike | None, count: int, inputs: str) -> Floats:
    """Normalised to 1. `inputs` is the plural of what they weigh."""
    given = np.ones(count) if weights is None else finite_copy(weights, "weights")
    if given.shape != (count,):
        raise ValueError(f"there are {count} {inputs} but {given.size} weights")
    reject(given < 0, "weights has a negative weight")
    if not given.any():
        raise ValueError("all weights are zero")
    return normalised(given, "weights")[0]
