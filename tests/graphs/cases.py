"""Seeded graphs, and their costs as SciPy finds them."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

LENGTHS = {
    "random": lambda rng, count: rng.random(count),
    "equal": lambda rng, count: np.ones(count),
    "some of 0": lambda rng, count: rng.integers(3, size=count).astype(float),
    "of all sizes": lambda rng, count: 10 ** rng.uniform(-7, 7, count),
}


def lengths(rng, n, kind="random", chords=1.0):
    """A one-way ring with random chords, so every node reaches every other."""
    i, j = rng.integers(n, size=(2, int(chords * n)))
    keys = np.unique(np.r_[i, :n] * n + np.r_[j, 1:n, 0])
    return sparse.csr_array((LENGTHS[kind](rng, len(keys)), np.divmod(keys, n)), shape=(n, n))


def costs(matrix, power=1, directed=False):
    return shortest_path(matrix, "D", directed=directed) ** power


def measures(rng, n, count=2, share=0.7):
    masses = rng.random((count, n)) * (rng.random((count, n)) < share)
    return masses / masses.sum(axis=1, keepdims=True)
