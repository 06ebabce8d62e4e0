"""Interior points for a flow on a graph's edges, or for a barycenter, which is one for each input.

The variables are each input's flow on every arc, and then the barycenter, which all flows feed.
The normal equations are written in the running sums of the inputs' potentials. They then have the
form of those in `normal_equations`, and the same factorisation serves.
"""

from collections.abc import Iterator

import numpy as np

from bench_ot._geometry.graphs.network import Network
from bench_ot._solvers.exact.interior import mehrotra, normal_equations
from bench_ot._solvers.exact.interior.normal_equations import Projection
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices

MOST_STEPS, PATIENCE = 150, 8  # it ends once the gap has not halved in so many steps
LEAST_SLACK = 0.1  # at the start, in typical lengths
PROXIMAL = 1e-9  # relative to a typical length over a typical flow
BYTES_PER_VARIABLE = 400.0


class FlowEquations:
    def __init__(self, network: Network, m: int, columns: Indices) -> None:
        from bench_ot._kernels.exact.multifrontal import Cholesky  # it loads SciPy

        self.arcs, self._columns, self._shape = network.listed(), columns, (m, network.count)
        (tails, heads, _), count = self.arcs, network.count
        keys = np.minimum(tails, heads) * count + np.maximum(tails, heads)
        keys, self._edge_of = np.unique(keys, return_inverse=True)
        starts = count * np.arange(m)[:, None]
        own = (starts + np.transpose(np.divmod(keys, count)).ravel()).ravel()
        # The barycenter, and the damping of each unknown, are pairs with a partner of no ends.
        alone = np.r_[(m - 1) * count + columns, np.arange(m * count)]
        alone = np.c_[alone, np.full((len(alone), 3), -1)].reshape(-1, 2)
        ends = np.r_[np.c_[own, np.maximum(own - count, -1)], alone].astype(np.intc)
        places = np.c_[np.arange(m).repeat(count), np.tile(network.in_steps.coordinates, (m, 1))]
        pointers = np.arange(0, len(ends) + 1, 2)
        self._cholesky = Cholesky(pointers, ends, places, normal_equations.LEAF, deadline.poll)
        self._factor = normal_equations.RegularisedFactor(self._cholesky)
        self.flops = self._cholesky.flops
        self.bytes = 8.0 * self._cholesky.entries + BYTES_PER_VARIABLE * m * (len(tails) + count)

    def split(self, values: Floats) -> tuple[Floats, Floats]:
        """Returns the values on each input's arcs, and those on the barycenter's nodes."""
        m, k = self._shape[0], len(self._columns)
        return values[: len(values) - k].reshape(m, -1), values[len(values) - k :]

    def factorise(self, scalings: Floats, damping: Floats) -> None:
        self._scalings, (on_arcs, on_columns) = scalings, self.split(scalings)
        on_edges = [np.bincount(self._edge_of, each) for each in on_arcs]
        self._factor.factorise(2 * np.concatenate([*on_edges, on_columns, damping]).repeat(2))

    def _sent(self, values: Floats) -> Floats:
        """What leaves each node or stays there, less what arrives."""
        (tails, heads, _), (flows, kept), count = self.arcs, self.split(values), self._shape[1]
        sent = [np.bincount(tails, x, count) - np.bincount(heads, x, count) for x in flows]
        return np.array(sent) + np.bincount(self._columns, kept, count)

    def rises(self, y: Floats) -> Floats:
        falls = y.take(self.arcs.rows, axis=1) - y.take(self.arcs.columns, axis=1)
        return np.concatenate([falls.ravel(), y.sum(axis=0)[self._columns]])

    def project(self, masses: Floats, mu: Floats) -> Projection:
        deadline.poll()
        side = -np.diff(mu - self._sent(masses), axis=0, append=0.0)
        sums = self._cholesky.solve(side.ravel()).reshape(self._shape)
        rises = self.rises(y := np.diff(sums, axis=0, prepend=0.0))
        return Projection(masses + self._scalings * rises, rises, y, np.empty(0))


def steps(
    equations: FlowEquations, mu: Floats, weights: Floats, k: int
) -> Iterator[tuple[float, Floats, Floats]]:
    """Yields the relative gap, the variables, and each input's potentials at all the nodes."""
    lengths, (m, count) = equations.arcs.values, mu.shape
    unit = float(np.median(lengths[lengths > 0]))
    costs = np.r_[np.outer(weights, lengths / unit).ravel(), np.zeros(k)]
    flow, product = count**-0.5, count**-0.5 / m
    s = np.maximum(costs, LEAST_SLACK / m)
    equations.split(s)[1][:] = product * k
    x, y = product / s, np.full(mu.shape, -product * k / m)
    barrier, proximal = np.ones(len(x)), np.full(len(x), PROXIMAL / (m * flow))
    least, waited = np.inf, 0
    for _ in range(MOST_STEPS):
        point = mehrotra.Point(x, s, costs - equations.rises(y) - s, barrier, proximal)
        damping = np.full(mu.size, 1e-12 * float(np.median(x / s)))
        dx, ds, dy, _ = mehrotra.step(equations, mu, point, damping)
        x, s, y = x + dx, s + ds, y + dy
        yield float(x @ s / (costs @ x)), x, unit * y / weights[:, None]
        least, waited = (x @ s, 0) if x @ s < least / 2 else (least, waited + 1)
        if waited == PATIENCE:
            return
