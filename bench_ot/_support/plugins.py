"""Finds users' solvers and families, and parses options that are written as text."""

import functools
import importlib.util
import numbers
import sys
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from bench_ot._support.arrays import unboxed
from bench_ot._support.names import describe, unknown

SWITCHES = {"true": True, "on": True, "false": False, "off": False}


def entry_points(group: str) -> dict[str, str]:
    return _entry_points(group, tuple(sys.path))


@functools.cache
def _entry_points(group: str, path: tuple[str, ...]) -> dict[str, str]:
    from importlib import metadata

    return {entry.name: entry.value for entry in metadata.entry_points(group=group)}


def search_also(folder: Path) -> None:
    if (entry := str(folder.absolute())) not in sys.path:
        sys.path.append(entry)


def load(reference: str) -> Any:
    """Imports the object that `module:name` stands for. The working directory is searched last."""
    module, _, attribute = reference.partition(":")
    try:
        package = module.partition(".")[0]
        if package not in sys.modules and importlib.util.find_spec(package) is None:
            search_also(Path.cwd())
        return functools.reduce(getattr, attribute.split("."), importlib.import_module(module))
    except Exception as error:
        raise ValueError(f"cannot load {reference!r}: {describe(error)}") from error


def _names_a_module(text: str) -> bool:
    attribute = text.partition(":")[2].partition(":")[0].strip()
    return bool(attribute) and "=" not in attribute


def listed_name(text: str, names: Collection[str]) -> str | None:
    """Returns the name that the text begins with, in any letter case."""
    name = text.partition(":")[0].strip()
    if name in names:
        return name
    alike = (listed for listed in names if listed.casefold() == name.casefold())
    return None if _names_a_module(text) else next(alike, None)


def find(
    text: str, kind: str, built_in: Mapping[str, Any], group: str
) -> tuple[Any, dict[str, Any]]:
    """Returns the object and the options in "name:options" or "module:name:options".

    An entry of `built_in` is the object itself, or a reference to load.
    """
    name, _, rest = (part.strip() for part in text.partition(":"))
    known = built_in if name in built_in else {**entry_points(group), **built_in}
    if listed := listed_name(text, known):
        found = known[listed]
        return load(found) if isinstance(found, str) else found, parse_options(rest)
    if _names_a_module(text):
        attribute, _, options = rest.partition(":")
        return load(f"{name}:{attribute}"), parse_options(options)
    raise unknown(kind, name, known)


def parse_value(text: str) -> Any:
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            pass
    return SWITCHES.get(text.lower(), text)


def parse_options(text: str) -> dict[str, Any]:
    options = {}
    for option in filter(None, map(str.strip, text.split(","))):
        name, equals, value = map(str.strip, option.partition("="))
        if not equals or name in options:
            raise ValueError(f"write each option once, as name=value: {option!r}")
        options[name] = parse_value(value)
    return options


def typed_options(options: dict[str, Any], types: dict[str, Any], owner: str) -> dict[str, Any]:
    """Checks options against the names and the plain types that their owner declares."""
    checked = {}
    for name, value in options.items():
        if name not in types:
            raise unknown(f"option of {owner}:", name, types)
        kind, value = types[name], unboxed(value)
        if kind in (bool, int, float, str):
            accepted = {int: numbers.Integral, float: numbers.Real}.get(kind, kind)
            fits = isinstance(value, accepted) and isinstance(value, bool) == (kind is bool)
            if not fits and kind is not str:
                raise ValueError(
                    f"{owner}'s option {name} must be of type {kind.__name__}: {value!r}"
                )
            value = kind(value)
        checked[name] = value
    return checked
