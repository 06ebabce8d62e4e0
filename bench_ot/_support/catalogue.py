"""A registry of classes, by the names under which files store them."""

from typing import Generic, TypeVar

from bench_ot._support.names import unknown

Entry = TypeVar("Entry")


class Catalogue(dict[str, Entry], Generic[Entry]):
    """A class is registered when it is defined. A name in a file never causes an import."""

    def __init__(self, what: str) -> None:
        self._what = what

    def enter(self, name: str, entry: Entry) -> None:
        # A module that is loaded again may replace its own class, and no other.
        if repr(self.get(name, entry)) != repr(entry):
            raise TypeError(f"the {self._what} {name!r} is taken, by {self[name]!r}")
        self[name] = entry

    def __missing__(self, name: str) -> Entry:
        raise unknown(self._what, name, self)
