"""What a reader gives: one input, with what its file says of it."""

from dataclasses import dataclass

import numpy as np

from bench_ot._io.placement import Placement
from bench_ot._support.arrays import Floats

Names = tuple[str, ...]


@dataclass(frozen=True)
class Item:
    """One measure, cloud or matrix."""

    name: str
    values: Floats
    placement: Placement | None = None
    names: tuple[Names, ...] = ()  # along each axis, such as a table's row labels and its header
    masses: Floats | None = None  # of a cloud's points, if they are not all equal

    @property
    def size(self) -> str:
        return " x ".join(map(str, self.values.shape))

    def names_along(self, axis: int) -> Names:
        """A single entry's name, such as a histogram's heading, says nothing about order."""
        names = self.names[axis] if self.names else ()
        return names if len(names) > 1 else ()

    def split(self, axis: int) -> "list[Item]":
        """The inputs that are stacked along an axis."""
        labels = self.names_along(axis) or range(1, self.values.shape[axis] + 1)
        names, parts = self.names[:axis] + self.names[axis + 1 :], np.moveaxis(self.values, axis, 0)
        masses = [None] * len(parts) if self.masses is None else self.masses
        return [
            Item(f"{self.name} [{label}]", part, self.placement, names, own)
            for label, part, own in zip(labels, parts, masses, strict=True)
        ]

    def flattened(self) -> "Item":
        """With one axis, which keeps its names if no other has more than one entry."""
        longest = int(np.argmax(self.values.shape))
        is_line = self.values.shape[longest] == self.values.size
        names = (self.names_along(longest),) if is_line and self.names else ()
        return Item(self.name, self.values.ravel(), names=names)
