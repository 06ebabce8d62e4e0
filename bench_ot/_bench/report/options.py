"""The user's options for a page: its title, its labels, its figures' size and its solvers."""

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
    items: list[Any] = list(given) if isinstance(given, Iterable) else [None]
    if not all(isinstance(each, str) for each in items):
        raise ValueError(f"{what} must be text, not {given!r}")
    return items


class PageOptions:
    """Takes the arguments of `Comparison.report`. Use one for each page: it tracks its labels."""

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
        self._used: dict[str, None] = {}

    def label(self, text: Any) -> str:
        """Returns the text to show for a solver, a problem, an input, an axis or a title."""
        self._used[str(text)] = None
        return self._labels.get(str(text), str(text))

    def shown_solvers(self, solvers: Iterable[str]) -> list[str]:
        """A chosen name also selects its versions and set-ups, which follow it in brackets."""
        known = list(dict.fromkeys(solvers))
        aliases = {solver: {solver.lower(), solver.lower().split(" [")[0]} for solver in known}
        for wanted in self._solvers or []:
            if not any(wanted.lower() in names for names in aliases.values()):
                raise unknown("solver", wanted, known)
        asked = {wanted.lower() for wanted in self._solvers or known}
        kept = [solver for solver in known if aliases[solver] & asked]
        labels = [self.label(solver) for solver in kept]
        if twice := [label for label in labels if labels.count(label) > 1]:
            raise ValueError(f"two solvers would both be labelled {twice[0]!r}")
        return kept

    def omissions(self, solvers: Iterable[str]) -> list[str]:
        """Returns a warning that names any hidden solvers, since they may have been the fastest."""
        known = list(dict.fromkeys(solvers))
        kept = self.shown_solvers(known)
        left_out = ", ".join(self.label(solver) for solver in known if solver not in kept)
        return [f"These also ran, and were left out by choice: {left_out}."] * bool(left_out)

    def check_labels(self) -> None:
        """Refuses a label that the finished page never used, which is probably misspelt."""
        for text in self._labels:
            if text not in self._used:
                raise unknown("name to label", text, self._used)
