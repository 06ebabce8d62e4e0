"""A subset of a grid's points. A solver sees only those that have mass."""

from dataclasses import dataclass

import numpy as np

from bench_ot._support.arrays import Floats, Indices


@dataclass(frozen=True)
class Selection:
    total: int
    indices: Indices | None = None  # None stands for all of them

    def __len__(self) -> int:
        return self.total if self.indices is None else len(self.indices)

    @property
    def grid_indices(self) -> Indices:
        return np.arange(self.total) if self.indices is None else self.indices

    @property
    def places(self) -> Indices:
        """Each grid point's position in the selection, or -1 if it is not selected."""
        places = np.full(self.total, -1)
        places[self.grid_indices] = np.arange(len(self))
        return places

    def narrowed(self, positions: Indices | None) -> "Selection":
        if positions is None:
            return self
        return Selection(self.total, positions if self.indices is None else self.indices[positions])

    def spread(self, values: Floats, fill: float = -np.inf) -> Floats:
        """Scatters values on the selected points to the full grid."""
        if self.indices is None:
            return values
        on_grid = np.full((len(values), self.total), fill)
        on_grid[:, self.indices] = values
        return on_grid

    def gather(self, values: Floats) -> Floats:
        return values if self.indices is None else values.take(self.indices, axis=1)
