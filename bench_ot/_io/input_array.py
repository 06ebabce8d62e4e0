"""The array that every reader returns, with the names and the position that its file gives it."""

from dataclasses import dataclass

import numpy as np

from bench_ot._io.imaging.placement import Placement
from bench_ot._support.arrays import Floats

Names = tuple[str, ...]


@dataclass(frozen=True)
class InputArray:
    """One measure, point cloud or cost matrix."""

    name: str
    values: Floats
    placement: Placement | None = None
    names: tuple[Names, ...] = ()  # along each axis, such as a table's row labels and its header
    masses: Floats | None = None  # of a cloud's points, if they are not all equal

    @property
    def size(self) -> str:
        return " x ".join(map(str, self.values.shape))

    def names_along(self, axis: int) -> Names:
        """Returns an axis's names. A single name says nothing about order, and is left out."""
        names = self.names[axis] if self.names else ()
        return names if len(names) > 1 else ()

    def split(self, axis: int) -> "list[InputArray]":
        """Returns the inputs that are stacked along an axis."""
        labels = self.names_along(axis) or range(1, self.values.shape[axis] + 1)
        names, parts = self.names[:axis] + self.names[axis + 1 :], np.moveaxis(self.values, axis, 0)
        masses = [None] * len(parts) if self.masses is None else self.masses
        return [
            InputArray(f"{self.name} [{label}]", part, self.placement, names, part_masses)
            for label, part, part_masses in zip(labels, parts, masses, strict=True)
        ]

    def flattened(self) -> "InputArray":
        """Returns the array with one axis. A single row or column keeps its names."""
        longest = int(np.argmax(self.values.shape))
        is_line = self.values.shape[longest] == self.values.size
        names = (self.names_along(longest),) if is_line and self.names else ()
        return InputArray(self.name, self.values.ravel(), names=names)
