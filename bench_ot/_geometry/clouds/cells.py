"""Cuts clouds into cells by k-means, and bounds the cost between each pair of cells."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bench_ot._geometry.clouds.points import ORDERED_UP_TO, in_tree_order
from bench_ot._geometry.metrics import Norm
from bench_ot._kernels.clouds import kmeans
from bench_ot._kernels.clouds.cell_points import CellPoints
from bench_ot._kernels.sweeps.cell_pass import CELL_PADDING, TILE_HEIGHT
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices

CELLS_PER_ROOT, MOST_CELLS = 0.6, 100  # a cloud of n points gets this many times sqrt(n) cells

KMEANS_STEPS = 2  # the cells need only be compact, not optimal
SAMPLE_A_CELL, SAMPLE_ENTRIES = 200, 2_000_000  # the most points, and coordinates, to fit them to


class Cells:
    """`order` lists the points cell by cell, and `starts` has the place where each cell begins."""

    def __init__(
        self,
        points: Floats,
        centres: Floats,
        labels: Indices,
        multiple: int = 1,
        within: Indices | None = None,
    ) -> None:
        """Each cell is padded to a multiple of that length, by repeating its first point.

        Its points keep the order that they have in `within`.
        """
        sizes = np.bincount(labels, minlength=len(centres))
        self.points, self.centres = points, centres[sizes > 0]
        self.labels, sizes = (np.cumsum(sizes > 0) - 1)[labels], sizes[sizes > 0]
        lengths, firsts = -(-sizes // multiple) * multiple, np.cumsum(sizes) - sizes
        self.starts = np.r_[0, np.cumsum(lengths)]
        within = np.arange(len(points)) if within is None else within
        by_cell = within[np.argsort(self.labels[within].astype(np.uint8), kind="stable")]
        self.places = np.empty(len(points), dtype=np.intp)
        self.places[by_cell] = np.arange(len(points)) + np.repeat(self.starts[:-1] - firsts, sizes)
        self.order = np.repeat(by_cell[firsts], lengths)
        self.order[self.places] = np.arange(len(points))
        self._padding = np.flatnonzero(self.places[self.order] != np.arange(len(self.order)))

    @classmethod
    def of(cls, points: Floats, most: int, *, is_padded: bool) -> "Cells":
        rng, (size, dimension) = np.random.default_rng(0), points.shape
        count = max(min(int(CELLS_PER_ROOT * math.sqrt(size)), MOST_CELLS, most), 1)
        points = np.ascontiguousarray(points)
        fitted = max(min(SAMPLE_A_CELL * count, SAMPLE_ENTRIES // dimension), count)
        sample = points if fitted >= size else points[rng.choice(size, fitted, replace=False)]
        centres = kmeans.seeds(sample, rng.random(count), deadline.poll)
        for members in [sample] * (KMEANS_STEPS - 1) + [points]:
            labels, sums = kmeans.assign(members, centres, deadline.poll)
            sizes = np.bincount(labels, minlength=len(centres))[:, None]
            centres = np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
        if is_padded:
            return cls(points, centres, labels, CELL_PADDING)
        # A few rows skip a block together, so they should be near each other.
        within = in_tree_order(points) if dimension <= ORDERED_UP_TO else None
        return cls(points, centres, labels, within=within)

    def __len__(self) -> int:
        return len(self.centres)

    def nearest(self, points: Floats) -> Indices:
        """Labels other points with the cell whose centre is nearest."""
        return kmeans.assign(np.ascontiguousarray(points), self.centres, deadline.poll)[0]

    def sorted(self, values: Floats, padding: float = 0.0) -> Floats:
        result = values.take(self.order, axis=-1)
        result[..., self._padding] = padding
        return result

    def unsorted(self, values: Floats) -> Floats:
        return values.take(self.places, axis=-1)

    def totals(self, values: Floats) -> Floats:
        """Sums sorted values over each cell."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def repeated(self, values: Floats) -> Floats:
        """Gives each sorted place its cell's value."""
        return np.repeat(values, np.diff(self.starts), axis=-1)

    def chances(self, share: float, masses: Floats | None) -> Floats:
        """Returns each point's chance to be in a sample, which is at least `share`.

        It is higher for heavy points and for outliers, whose potentials others cannot predict.
        Those lie in small cells, or far from their centres.
        """
        radii, sizes = self.unsorted(self.squared_radii), np.bincount(self.labels)
        ratios = [radii / (radii.mean() or 1.0), (sizes.mean() / sizes)[self.labels]]
        ratios += [] if masses is None else [masses / masses.mean()]
        return np.clip(share / 2 * np.max(ratios, axis=0), share, 1.0)

    def sample(self, chances: Floats) -> Indices:
        """Draws systematically, cell after cell, so that each cell gets its share."""
        by_cell = np.argsort(self.places)
        draws = np.floor(np.cumsum(chances[by_cell]) + 0.5)
        return np.sort(by_cell[np.diff(draws, prepend=0) > 0])

    def reweighted(self, masses: Floats, chances: Floats, sample: Indices) -> Floats:
        """Returns the masses of a sample, scaled to keep each cell's total where they can."""
        labels, weights = self.labels[sample], masses[sample] / chances[sample]
        sums = np.bincount(labels, weights, len(self))
        weights *= (np.bincount(self.labels, masses) / np.maximum(sums, 1e-300))[labels]
        return weights * (masses.sum() / (weights.sum() or 1.0))

    def about_centres(self) -> Iterator[tuple[int, slice, Floats]]:
        """Yields each cell's number, its places, and its points less its centre."""
        for cell, centre in enumerate(self.centres):
            deadline.poll()
            places = slice(*self.starts[cell : cell + 2])
            yield cell, places, self.points.take(self.order[places], axis=0) - centre

    @cached_property
    def squared_radii(self) -> Floats:
        """Each sorted point's squared distance from its centre."""
        return np.concatenate([np.einsum("id,id->i", x, x) for _, _, x in self.about_centres()])


class CellPair:
    """The cells of one cost. `norm` is None if the cost is not known to be one of x - y.

    A tangent of the cost at the step between two centres is a lower bound on their whole block,
    and a sum of a term for the row and one for the column.
    """

    def __init__(self, rows: Cells, columns: Cells, norm: Norm | None) -> None:
        self.rows, self.columns, self.norm = rows, columns, norm
        self.starts = rows.starts, columns.starts
        row_terms = np.full((len(rows.order), len(columns)), -1e290)
        column_terms = np.zeros((len(rows), len(columns.order)))
        self.terms = row_terms, column_terms
        steps = rows.centres[:, None] - columns.centres
        flat = steps.reshape(-1, steps.shape[2])
        costs = (
            np.einsum("id,id->i", flat, flat) if norm is None else norm.lengths(flat) ** norm.power
        )
        self._between_centres = costs.reshape(steps.shape[:2])
        if norm is None:
            return
        slopes, intercepts = norm.tangents(flat)
        slopes, intercepts = slopes.reshape(steps.shape), intercepts.reshape(steps.shape[:2])
        at_centres = intercepts + np.einsum("ijd,ijd->ij", slopes, steps)
        for cell, places, x in rows.about_centres():
            row_terms[places] = x @ slopes[cell].T + at_centres[cell]
        for cell, places, y in columns.about_centres():
            column_terms[:, places] = -slopes[:, cell] @ y.T

    def visiting_order(self, g: Floats) -> Indices:
        """For each row cell, the column cells by their reduced cost, given sorted potentials."""
        highest = np.maximum.reduceat(g, self.columns.starts[:-1])
        return np.argsort(self._between_centres - highest, axis=1)

    @cached_property
    def _for_doubles(self) -> CellPoints:
        assert self.norm is not None
        return CellPoints(self.norm.code, self.rows, self.columns, False)

    @cached_property
    def _for_floats(self) -> CellPoints:
        assert self.norm is not None
        return CellPoints(self.norm.code, self.rows, self.columns, True)

    def points(self, *, for_floats: bool) -> CellPoints:
        return self._for_floats if for_floats else self._for_doubles

    def product_scale(self, eta: float) -> float:
        """The usual size of a matrix product's terms; inf if float32 cannot give the cost so."""
        if self.norm is None or not self.norm.is_squared_euclidean:
            return math.inf
        radii = self.rows.squared_radii, self.columns.squared_radii
        fits = 1e-30 < eta < 1e30 and all(x.max() < 1e5 * eta for x in radii)
        return float(sum(x.mean() for x in radii)) / eta if fits else math.inf

    def batches(self, entries: float, runs: int) -> Iterator[Indices]:
        """Cuts the row cells into runs of about so many entries, as (cell, start, stop).

        A batch has at most `runs` runs, all of different cells.
        """
        height = TILE_HEIGHT * max(int(entries / len(self.columns.order) / TILE_HEIGHT), 1)
        starts, stops = self.rows.starts[:-1], self.rows.starts[1:]
        cells = np.argsort(starts - stops)  # the longest first, so that threads finish together
        for done in range(0, int((stops - starts).max()), height):
            cells = cells[starts[cells] + done < stops[cells]]
            firsts = starts[cells] + done
            table = np.c_[cells, firsts, np.minimum(firsts + height, stops[cells])]
            yield from (table[first : first + runs] for first in range(0, len(table), runs))
