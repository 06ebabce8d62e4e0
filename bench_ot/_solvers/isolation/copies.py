"""A user's solver as it was handed in, for each run."""

import contextlib
import copy
from typing import Any


def _is_shared(attribute: Any) -> bool:
    try:
        copy.deepcopy(attribute)
    except Exception:
        return True
    return False


def fresh(solver: Any) -> Any:
    """A deep copy, which shares what cannot be copied, such as a lock or a loaded library.

    What is shared, be it the whole solver, is left to `leftovers`.
    """
    if hasattr(solver, "__del__"):  # a copy would free what the original still holds
        return solver
    with contextlib.suppress(Exception):
        return copy.deepcopy(solver)
    with contextlib.suppress(Exception):
        return copy.deepcopy(solver, {id(x): x for x in vars(solver).values() if _is_shared(x)})
    return solver
