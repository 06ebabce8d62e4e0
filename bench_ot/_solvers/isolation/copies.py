"""Gives each run a copy of the user's solver as it was handed in."""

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
    """Makes a deep copy that shares what cannot be copied, such as a lock or a loaded library.

    What stays shared, which may be the solver itself, is checked by `carry_over`.
    """
    if hasattr(solver, "__del__"):  # a copy would free what the original still holds
        return solver
    with contextlib.suppress(Exception):
        return copy.deepcopy(solver)
    with contextlib.suppress(Exception):
        return copy.deepcopy(solver, {id(x): x for x in vars(solver).values() if _is_shared(x)})
    return solver
