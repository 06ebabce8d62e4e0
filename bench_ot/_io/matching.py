"""Puts named columns and bins of several inputs in one order."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

from bench_ot._io.input_array import InputArray, Names

SYNONYMS = {"latitude": "lat", "longitude": "lon", "long": "lon", "lng": "lon"}
NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?(e[-+]?\d+)?")
ADVICE = "or add --by-index to match them as they stand"


def key_of(name: str) -> str:
    """Returns a key that is the same for every spelling of a name."""
    key = re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip("# ")
    return repr(float(key.replace(",", "."))) if NUMBER.fullmatch(key) else SYNONYMS.get(key, key)


def _keys(names: Names) -> set[str]:
    return set(map(key_of, names))


def are_alike(names: Names, others: Names) -> bool:
    """Tells whether both hold the same names, in any order."""
    return bool(names) and sorted(map(key_of, names)) == sorted(map(key_of, others))


def _are_numbering(names: Names) -> bool:
    """Recognises default names that only count, such as 0, 1, 2 or V1, V2, V3."""
    stem = names[0][:-1]
    return any(all(x == f"{stem}{n}" for n, x in enumerate(names, start)) for start in (0, 1))


def _shown(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:30]) for name in names[:5]) + ", ..." * (len(names) > 5)


def _order(names: Names, wanted: Names, owner: str, first: str) -> list[int]:
    """Returns the position of each wanted name."""
    if not are_alike(names, wanted):
        keys, others = _keys(names), _keys(wanted)
        extra = [name for name in names if key_of(name) not in others]
        lacking = [name for name in wanted if key_of(name) not in keys]
        raise ValueError(
            f"{owner}: its names differ from those of {first}: it has {_shown(extra or names)} "
            f"{'and lacks' if lacking else 'and that has'} {_shown(lacking or wanted)}; "
            f"give both the same names, {ADVICE}"
        )
    if list(map(key_of, names)) == list(map(key_of, wanted)):
        return list(range(len(names)))
    for spelling in (key_of, str):  # the second tells R from r
        places = {spelling(name): place for place, name in enumerate(names)}
        if len(places) == len(names) and places.keys() == set(map(spelling, wanted)):
            return [places[spelling(name)] for name in wanted]
    raise ValueError(
        f"{owner}: its names are in another order than those of {first}, and one occurs twice; "
        f"make them distinct, {ADVICE}"
    )


def _renamed(array: InputArray, axis: int, names: Names, order: list[int] | None) -> InputArray:
    every = list(array.names)
    every[axis] = names
    values = array.values if order is None else array.values.take(order, axis)
    return replace(array, values=values, names=tuple(every))


def matched(arrays: Sequence[InputArray], axes: int | Sequence[int]) -> list[InputArray]:
    """Reorders the arrays to follow the first one with names. Those without names are unchanged.

    Bins that are named by numbers are sorted in rising order if their orders differ.
    """
    pairs = list(zip(arrays, [axes] * len(arrays) if isinstance(axes, int) else axes, strict=True))
    owners: dict[Names, str] = {}
    for array, axis in pairs:
        if names := array.names_along(axis):
            owners.setdefault(names, array.name)
    if len(owners) < 2:
        return list(arrays)
    for names in list(filter(_are_numbering, owners)):
        if all(_keys(names).isdisjoint(map(key_of, x)) for x in owners if x != names):
            del owners[names]
    wanted, first = next(iter(owners.items()), ((), ""))
    orders = {names: _order(names, wanted, owner, first) for names, owner in owners.items()}
    if moved := [owners[names] for names, order in orders.items() if order != sorted(order)]:
        for array, axis in pairs:
            if array.names_along(axis) not in owners:
                raise ValueError(
                    f"{array.name}: it has no names to match, while {first} and {moved[0]} have "
                    f"theirs in different orders; give it those names, {ADVICE}"
                )
        if all(map(NUMBER.fullmatch, _keys(wanted))):
            wanted = tuple(sorted(wanted, key=lambda name: float(key_of(name))))
            orders = {names: _order(names, wanted, owners[names], first) for names in owners}
    return [
        _renamed(array, axis, wanted if names in owners else (), orders[names] if moved else None)
        if (names := array.names_along(axis))
        else array
        for array, axis in pairs
    ]


def names_of(arrays: Sequence[InputArray], axis: int) -> Names:
    """Returns the common names of arrays that have been matched."""
    return next(filter(None, (array.names_along(axis) for array in arrays)), ())


def on_common_bins(arrays: Sequence[InputArray]) -> list[InputArray]:
    """Matches the arrays along every axis, if they have the same number of axes."""
    axes = {len(array.names) for array in arrays} - {0}
    for axis in range(axes.pop() if len(axes) == 1 else 0):
        arrays = matched(arrays, axis)
    return list(arrays)


def with_cost(
    rows: list[InputArray], columns: list[InputArray], cost: InputArray
) -> list[InputArray]:
    """Matches histograms to a cost matrix. Returns the rows', the columns', and then the matrix."""
    header = cost.names_along(1)
    starts, ends = names_of([*rows, cost], 0), names_of(columns, 0) or header
    if not are_alike(starts, ends):
        *rows, cost = matched([*rows, cost], 0)
        return rows + matched([*columns, cost], [0] * len(columns) + [1])
    if len(cost.values.shape) == 2 and len(set(cost.values.shape)) == 1 and cost.names:
        labels = cost.names_along(0)  # one set of labels serves both sides of a square matrix
        cost = replace(cost, names=(labels or header, header or labels))
    arrays = [*rows, *columns]
    *arrays, by_rows, _ = matched([*arrays, cost, cost], [0] * len(arrays) + [0, 1])
    return [*arrays, matched([by_rows, by_rows], [0, 1])[1]]
