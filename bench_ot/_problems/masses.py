"""Checks a user's masses."""

import math

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._support.arrays import Floats, as_numbers, extremes, finite_copy, frozen, reject

LIGHTEST = 1e-290  # less counts as none: no sum can tell, and subnormals are slow
LEAST_MASS = 1e-300  # a plan with less has underflowed
LOG_MASS_RANGE = 750.0  # minus the logarithm of any mass is less


def normalised(values: ArrayLike, name: str) -> tuple[Floats, float]:
    """The masses normalised to 1, and the logarithm of their total."""
    masses = np.array(as_numbers(values, name), dtype=np.float64, order="C")
    if masses.size == 0 or masses.ndim == 0:
        raise ValueError(f"{name} is empty: it must be an array with at least one mass")
    low, top = extremes(masses)
    if not 0 <= low <= top < math.inf:
        reject(finite_copy(masses, name) < 0, f"{name} has a negative mass")
    if top == 0:
        raise ValueError(f"{name} is empty: all its masses are zero")
    if low == top:  # the same bits, sooner
        total = float(masses.size)
        masses.fill(1 / total)
    else:
        masses /= top  # so that the sum neither overflows nor underflows
        total = float(masses.sum())
        masses /= total
    if low / top / total < LIGHTEST:
        masses[masses < LIGHTEST] = 0.0
    return frozen(masses), math.log(top) + math.log(total)


def input_weights(weights: ArrayLike | None, count: int, inputs: str) -> Floats:
    """Normalised to 1. `inputs` is the plural of what they weigh."""
    given = np.ones(count) if weights is None else finite_copy(weights, "weights")
    if given.shape != (count,):
        raise ValueError(f"there are {count} {inputs} but {given.size} weights")
    reject(given < 0, "weights has a negative weight")
    if not given.any():
        raise ValueError("all weights are zero")
    return normalised(given, "weights")[0]
