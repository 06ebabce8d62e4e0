"""A solver's options are the fields of its dataclass."""

import dataclasses
import functools
import typing
from collections.abc import Sequence
from typing import Any, Literal

Output = Literal["last", "averaged"]


def tunable(default: float, candidates: Sequence[float]) -> Any:
    """Declares an option whose default is the best candidate by benchmarks/scripts/tune.py."""
    return dataclasses.field(default=default, metadata={"candidates": tuple(candidates)})


@functools.cache
def option_types(kind: type) -> dict[str, Any]:
    if not dataclasses.is_dataclass(kind):
        return {}
    hints = typing.get_type_hints(kind)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind) if field.init}
