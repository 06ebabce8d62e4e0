"""Some of a grid's points: a solver sees only those that have mass."""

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
    def among_all(self) -> Indices:
        return np.arange(self.total) if self.indices is None else self.indices

    @property
    def places(self) -> Indices:
        """Of each point among the selected; -1 if it is not."""
        places = np.full(self.total, -1)
        places[self.among_all] = np.arange(len(self))
        return places

    def narrowed(self, places: Indices | None) -> "Selection":
        if places is None:
            return self
        return Selection(self.total, places if self.indices is None else self.indices[places])

    def spread(self, values: Floats, fill: float = -np.inf) -> Floats:
        """From rows of values on the selected points to rows on all."""
        if self.indices is None:
            return values
        whole = np.full((len(values), self.total), fill)
        whole[:, self.indices] = values
        return whole

    def gather(self, values: Floats) -> Floats:
        return values if self.indices is None else values.take(self.indices, axis=1)
