"""Puts named columns and bins of several inputs in one order."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

from bench_ot._io.item import Item, Names

SYNONYMS = {"latitude": "lat", "longitude": "lon", "long": "lon", "lng": "lon"}
NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?(e[-+]?\d+)?")
ADVICE = "or add --by-index to match them as they stand"


def key_of(name: str) -> str:
    """The same for every spelling of a name."""
    key = re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip("# ")
    return repr(float(key.replace(",", "."))) if NUMBER.fullmatch(key) else SYNONYMS.get(key, key)


def _keys(names: Names) -> set[str]:
    return set(map(key_of, names))


def are_alike(names: Names, others: Names) -> bool:
    """Whether they are the same names, in any order."""
    return bool(names) and sorted(map(key_of, names)) == sorted(map(key_of, others))


def _are_numbering(names: Names) -> bool:
    """Such as 0, 1, 2 or V1, V2, V3, which programs write for want of names."""
    stem = names[0][:-1]
    return any(all(x == f"{stem}{n}" for n, x in enumerate(names, start)) for start in (0, 1))


def _shown(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:30]) for name in names[:5]) + ", ..." * (len(names) > 5)


def _order(names: Names, wanted: Names, owner: str, first: str) -> list[int]:
    """Where each of the wanted names is."""
    if not are_alike(names, wanted):
        own, others = _keys(names), _keys(wanted)
        extra = [name for name in names if key_of(name) not in others]
        lacking = [name for name in wanted if key_of(name) not in own]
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


def _renamed(item: Item, axis: int, names: Names, order: list[int] | None) -> Item:
    every = list(item.names)
    every[axis] = names
    values = item.values if order is None else item.values.take(order, axis)
    return replace(item, values=values, names=tuple(every))


def matched(items: Sequence[Item], axes: int | Sequence[int]) -> list[Item]:
    """In the order of the first that has names along its axis. Those without are left as they are.

    Where bins are named by numbers, and their orders differ, they are put in rising order.
    """
    pairs = list(zip(items, [axes] * len(items) if isinstance(axes, int) else axes, strict=True))
    owners: dict[Names, str] = {}
    for item, axis in pairs:
        if names := item.names_along(axis):
            owners.setdefault(names, item.name)
    if len(owners) < 2:
        return list(items)
    for names in list(filter(_are_numbering, owners)):
        if all(_keys(names).isdisjoint(map(key_of, x)) for x in owners if x != names):
            del owners[names]
    wanted, first = next(iter(owners.items()), ((), ""))
    orders = {names: _order(names, wanted, owner, first) for names, owner in owners.items()}
    if moved := [owners[names] for names, order in orders.items() if order != sorted(order)]:
        for item, axis in pairs:
            if item.names_along(axis) not in owners:
                raise ValueError(
                    f"{item.name}: it has no names to match, while {first} and {moved[0]} have "
                    f"theirs in different orders; give it those names, {ADVICE}"
                )
        if all(map(NUMBER.fullmatch, _keys(wanted))):
            wanted = tuple(sorted(wanted, key=lambda name: float(key_of(name))))
            orders = {names: _order(names, wanted, owners[names], first) for names in owners}
    return [
        _renamed(item, axis, wanted if names in owners else (), orders[names] if moved else None)
        if (names := item.names_along(axis))
        else item
        for item, axis in pairs
    ]


def names_of(items: Sequence[Item], axis: int) -> Names:
    """Of items that have been matched."""
    return next(filter(None, (item.names_along(axis) for item in items)), ())


def on_common_bins(items: Sequence[Item]) -> list[Item]:
    """Matched along every axis, if they have the same number of axes."""
    axes = {len(item.names) for item in items} - {0}
    for axis in range(axes.pop() if len(axes) == 1 else 0):
        items = matched(items, axis)
    return list(items)


def with_cost(rows: list[Item], columns: list[Item], cost: Item) -> list[Item]:
    """The histograms on a matrix's rows, then those on its columns, and last the matrix."""
    header = cost.names_along(1)
    starts, ends = names_of([*rows, cost], 0), names_of(columns, 0) or header
    if not are_alike(starts, ends):
        *rows, cost = matched([*rows, cost], 0)
        return rows + matched([*columns, cost], [0] * len(columns) + [1])
    if len(cost.values.shape) == 2 and len(set(cost.values.shape)) == 1 and cost.names:
        labels = cost.names_along(0)  # one set of labels serves both sides of a square matrix
        cost = replace(cost, names=(labels or header, header or labels))
    items = [*rows, *columns]
    *items, by_rows, _ = matched([*items, cost, cost], [0] * len(items) + [0, 1])
    return [*items, matched([by_rows, by_rows], [0, 1])[1]]
