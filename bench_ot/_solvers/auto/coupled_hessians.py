"""The coarse Hessians of a partial barycenter's inputs, solved together under their constraint.

Input a has H + diag(s) - s s' / sum(s), where s is what its rows below their caps send. These
differ, so the constraint on the potentials' weighted sum couples the inputs. In a basis of that
constraint the system is again banded, but for one term of rank 1 for each input.
"""

import numpy as np

from bench_ot._kernels.newton import banded
from bench_ot._support.arrays import Floats


class CoupledHessians:
    def __init__(self, band: Floats, sent: Floats, weights: Floats) -> None:
        """`band` holds H, and `sent` each input's s on the nodes. Raises if it is not definite."""
        roots, (nodes, height), size = np.sqrt(weights), band.shape, len(weights) - 1
        basis = np.linalg.qr(roots[:, None], mode="complete")[0][:, 1:]
        self._onto, self._back = roots[:, None] * basis, basis / roots[:, None]
        blocks = np.einsum("an,ac,ad->ncd", sent, basis, basis, optimize=True)
        # The unknowns of one node are neighbours.
        coupled = np.zeros((nodes, size, max((height - 1) * size + 1, size)))
        coupled[:, :, ::size] = band[:, None]
        for c in range(size):
            coupled[:, c, : size - c] += blocks[:, c, c:]
        self._factor = coupled.reshape(nodes * size, -1)
        if not banded.factorise(self._factor):
            raise np.linalg.LinAlgError("the coarse Hessian is not definite")
        # Woodbury's formula takes the terms of rank 1 away.
        shares = sent / np.sqrt(sent.sum(axis=1, keepdims=True) + 1e-300)
        terms = (shares[:, :, None] * basis[:, None]).reshape(len(weights), -1)
        self._images = terms.copy()
        banded.solve(self._factor, self._images)
        self._mix = np.linalg.solve(np.eye(len(weights)) - terms @ self._images.T, terms)

    def solve(self, values: Floats) -> None:
        """Overwrites a row of values for each input."""
        moves = (values.T @ self._onto).reshape(1, -1)
        banded.solve(self._factor, moves)
        moves += (self._mix @ moves[0]) @ self._images
        values[:] = self._back @ moves.reshape(values.shape[1], -1).T
