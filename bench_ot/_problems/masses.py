"""Checks and normalises a user's masses and weights."""

import math

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._support.arrays import Floats, as_numbers, extremes, finite_copy, frozen, reject

LIGHTEST = 1e-290  # a lighter mass counts as 0: it changes no sum, and subnormals are slow
LEAST_MASS = 1e-300  # a plan with less mass has underflowed
LOG_MASS_RANGE = 750.0  # exceeds -ln(x) for every positive float64 x


def normalised(values: ArrayLike, name: str) -> tuple[Floats, float]:
    """The masses normalised to 1, and the logarithm of their total."""
    masses = np.array(as_numbers(values, name), dtype=np.float64, order="C")
    if masses.size == 0 or masses.ndim == 0:
        raise ValueError(f"{name} is empty: it must be an array with at least one mass")
    low, high = extremes(masses)
    if not 0 <= low <= high < math.inf:
        reject(finite_copy(masses, name) < 0, f"{name} has a negative mass")
    if high == 0:
        raise ValueError(f"{name} is empty: all its masses are zero")
    if low == high:  # a shortcut that gives the same bits
        total = float(masses.size)
        masses.fill(1 / total)
    else:
        masses /= high  # so that the sum neither overflows nor underflows
        total = float(masses.sum())
        masses /= total
    if low / high / total < LIGHTEST:
        masses[masses < LIGHTEST] = 0.0
    return frozen(masses), math.log(high) + math.log(total)


def equal_masses(count: int) -> tuple[Floats, float]:
    """`normalised` for so many ones."""
    masses = np.empty(count)
    masses.fill(1 / count)
    return frozen(masses), math.log(count)


def input_weights(weights: ArrayLike | None, count: int, inputs: str) -> Floats:
    """The weights normalised to 1. `inputs` names what they weigh, for the error message."""
    given = np.ones(count) if weights is None else finite_copy(weights, "weights")
    if given.shape != (count,):
        raise ValueError(f"there are {count} {inputs} but {given.size} weights")
    reject(given < 0, "weights has a negative weight")
    if not given.any():
        raise ValueError("all weights are zero")
    return normalised(given, "weights")[0]
