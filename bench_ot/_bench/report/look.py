"""What a user may choose about a page: its title, its labels, its figures' size, its solvers."""

from collections.abc import Iterable, Mapping
from typing import Any

from bench_ot._solvers import registry
from bench_ot._support.arrays import number
from bench_ot._support.names import unknown

INCHES = (2.0, 20.0)


def _inches(size: Any) -> tuple[float, float]:
    if isinstance(size, str) or not isinstance(size, Iterable) or len(pair := list(size)) != 2:
        raise ValueError(f"the figure size must be a width and a height in inches, not {size!r}")
    width, height = (number(side, "the figure size") for side in pair)
    if not (INCHES[0] <= width <= INCHES[1] and height <= INCHES[1]):
        raise ValueError(
            f"a figure is {INCHES[0]:g} to {INCHES[1]:g} inches wide and at most {INCHES[1]:g} "
            f"high, not {width:g} by {height:g}"
        )
    return width, height


def _texts(given: Any, what: str) -> list[str]:
    own: list[Any] = list(given) if isinstance(given, Iterable) else [None]
    if not all(isinstance(each, str) for each in own):
        raise ValueError(f"{what} must be text, not {given!r}")
    return own


class Look:
    """The arguments are those of `Comparison.report`. One serves one page."""

    def __init__(
        self,
        title: str | None = None,
        figure_titles: bool = True,
        labels: Mapping[str, str] | None = None,
        figure_size: tuple[float, float] | None = None,
        solvers: str | Iterable[str] | None = None,
    ) -> None:
        if labels is not None and not isinstance(labels, Mapping):
            raise ValueError(f"labels must map each name to what is shown for it, not {labels!r}")
        self._labels = dict(labels or {})
        _texts([*self._labels, *self._labels.values()], "labels")
        if title is not None and not isinstance(title, str):
            raise ValueError(f"the title must be text, not {title!r}")
        self.title, self.figure_titles = title, bool(figure_titles)
        self.figure_size = None if figure_size is None else _inches(figure_size)
        named = registry.split(solvers) if isinstance(solvers, str) else solvers
        self._solvers = None if named is None else _texts(named, "solvers")
        if self._solvers is not None and not any(self._solvers):
            raise ValueError("solvers is empty: name at least one to show")
        self._seen: dict[str, None] = {}

    def name(self, text: Any) -> str:
        """What is shown for a solver, a problem, an input, an axis, a column or a title."""
        self._seen[str(text)] = None
        return self._labels.get(str(text), str(text))

    def chosen(self, solvers: Iterable[str]) -> list[str]:
        """A name also stands for its versions and set-ups, which are in brackets after it."""
        known = list(dict.fromkeys(solvers))
        names = {solver: {solver.lower(), solver.lower().split(" [")[0]} for solver in known}
        for wanted in self._solvers or []:
            if not any(wanted.lower() in own for own in names.values()):
                raise unknown("solver", wanted, known)
        asked = {wanted.lower() for wanted in self._solvers or known}
        shown = {solver: self.name(solver) for solver in known}
        kept = [solver for solver in known if names[solver] & asked]
        labels = [shown[solver] for solver in kept]
        if twice := [label for label in labels if labels.count(label) > 1]:
            raise ValueError(f"two solvers would both be labelled {twice[0]!r}")
        return kept

    def omissions(self, solvers: Iterable[str]) -> list[str]:
        """A caution, since whoever is left out may have been the fastest."""
        known = list(dict.fromkeys(solvers))
        kept = self.chosen(known)
        left_out = ", ".join(self.name(solver) for solver in known if solver not in kept)
        return [f"These also ran, and were left out by choice: {left_out}."] * bool(left_out)

    def check_labels(self) -> None:
        """Once the page is laid out, a label that was never asked for is a mistake."""
        for text in self._labels:
            if text not in self._seen:
                raise unknown("name to label", text, self._seen)
