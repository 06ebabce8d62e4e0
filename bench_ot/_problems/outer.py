"""An unknown of a problem besides its plans, on which its cost depends."""

from abc import ABC, abstractmethod
from typing import ClassVar

from numpy.typing import ArrayLike

from bench_ot._support.arrays import Floats


class OuterVariable(ABC):
    """At each value of it, the problem is one of transport, and is judged as such.

    A formulation holds it at one value. That of the stated problem is where solvers start.
    """

    name: ClassVar[str]  # of the member of `Iterate` and of `Result` that holds it
    value: Floats  # in the coordinates of the reduced problem

    @property
    @abstractmethod
    def as_given(self) -> Floats:
        """The value in the user's coordinates."""

    @abstractmethod
    def from_given(self, values: ArrayLike) -> Floats:
        """Checks a user's `init`, and returns it as a value."""
