"""Fills in the HTML templates. Jinja2 escapes every value, so a user's text stays text."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import jinja2

from bench_ot._bench.report import tables

LONG_WORD = 18  # characters; a table never breaks a shorter word
_EXPONENTIAL_NUMBER = re.compile(r"\b(\d[\d.]{0,6}e-\d{1,3})\b")


def _length_class(text: str) -> str:
    """Returns the CSS class that says how a cell's text may wrap."""
    if text in ("", "-"):
        return "empty"
    longest = max(map(len, text.split()), default=0)
    return "long" if longest > LONG_WORD else "short" if longest == len(text) else ""


def _split_at_numbers(text: str) -> Iterator[tuple[str, str]]:
    """Returns each number such as 1e-03, paired with the text before it."""
    pieces = _EXPONENTIAL_NUMBER.split(text)
    return itertools.zip_longest(pieces[::2], pieces[1::2], fillvalue="")


_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader("bench_ot._bench.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENVIRONMENT.filters.update(
    cell=tables.cell, length_class=_length_class, split_at_numbers=_split_at_numbers
)
_ENVIRONMENT.tests["rich_cell"] = lambda value: isinstance(value, tables.Cell)


def fill(template: str, **values: Any) -> str:
    return _ENVIRONMENT.get_template(template).render(values).lstrip()
