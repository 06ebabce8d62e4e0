"""Outer variables: unknowns other than the plans, on which the cost depends."""

from abc import ABC, abstractmethod
from typing import ClassVar

from numpy.typing import ArrayLike

from bench_ot._support.arrays import Floats


class OuterVariable(ABC):
    """With it held fixed, what remains is a transport problem, which the referee can score.

    A formulation holds it at one value. Solvers start from the value in the user's problem.
    """

    name: ClassVar[str]  # the member of `Iterate` and of `Result` that holds it
    value: Floats  # in the coordinates of the reduced problem

    @property
    @abstractmethod
    def as_given(self) -> Floats:
        """The value in the user's coordinates."""

    @abstractmethod
    def from_given(self, values: ArrayLike) -> Floats:
        """Checks a user's `init`, and returns it as a value."""
