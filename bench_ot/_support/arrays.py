"""Array types, and the conversions that every input goes through."""

import math
import numbers
import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bench_ot._kernels.core import algebra

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Ints = NDArray[np.intc]
Mask = NDArray[np.bool_]
SparseRows = tuple[Indices, Ints, Floats]  # CSR: row pointers, columns, values

ROUNDING = 2.0**-53  # float64's largest relative error
SHORT = 2048  # up to this many entries, a plain loop is faster than a call to NumPy


def is_sparse(value: Any) -> bool:
    """Does not import SciPy: if a sparse matrix exists, SciPy has been imported already."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def _readable(values: Any, name: str) -> Any:
    """Converts another library's array to a form that NumPy reads correctly."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; fill them first")
    if is_sparse(values):
        return values.tocoo().toarray()  # `tocoo` checks the indices, which `toarray` trusts
    if getattr(values, "requires_grad", None) is True:
        raise ValueError(f"{name} requires a gradient: detach it, or use a loss of bench_ot.torch")
    is_bfloat16 = hasattr(values, "bfloat16") and str(values.dtype) == "torch.bfloat16"
    return values.float() if is_bfloat16 else values


def as_numbers(values: ArrayLike, name: str) -> NDArray[Any]:
    """Returns `values` as a real array, without a copy if it is one already.

    The missing entries of a sparse matrix become 0, so a sparse cost must not be passed here.
    """
    if type(values) is not np.ndarray:
        values = _readable(values, name)
    try:
        array = np.asarray(values)
        # JAX's bfloat16 is of the kind "V".
        if array.dtype.kind == "O" or (array.dtype.kind == "V" and np.can_cast(array.dtype, float)):
            array = array.astype(np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers ({error})") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def extremes(array: Floats) -> tuple[float, float]:
    """Returns the least and the largest entry. Both are NaN if any entry is."""
    if array.size > SHORT or not 0 < array.ndim < 3:
        return float(array.min()), float(array.max())
    return algebra.extremes(array if array.ndim == 2 else array[None])


def finite_copy(values: ArrayLike, name: str) -> Floats:
    array = np.array(as_numbers(values, name), dtype=np.float64, order="C")
    if not np.isfinite(array).all():
        reject(np.isnan(array), f"{name} has NaN")
        reject(np.isinf(array), f"{name} has an infinite value")
    return array


def reject(offending: Mask, complaint: str, kind: type[ValueError] = ValueError) -> None:
    """Raises an error with the index of the first offending entry, if there is one."""
    if offending.any():
        place = np.unravel_index(offending.argmax(), offending.shape)
        raise kind(f"{complaint} at index {', '.join(str(i) for i in place) or 0}")


def unboxed(value: Any) -> Any:
    """Returns the Python number in any library's 0-d array. Other values are unchanged."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def number(value: Any, name: str, *, allow_zero: bool = False) -> float:
    """Checks that the value is a finite, positive number, and returns it as a float."""
    is_plain = isinstance(value, float) or type(value) is int  # abstract classes are slow to test
    if is_plain and (0 < value < 1e308 or (allow_zero and value == 0)):
        return float(value)
    value = unboxed(value)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and (value > 0 or (allow_zero and value == 0))):
        kind = "zero or positive" if allow_zero else "positive"
        raise ValueError(f"{name} must be a finite number, {kind}, not {value!r}")
    return float(value)


def integer(value: Any, name: str, minimum: int = 1) -> int:
    if type(value) is int and value >= minimum:  # testing for an abstract class is slow
        return value
    value = unboxed(value)
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def frozen(array: Floats) -> Floats:
    array.setflags(write=False)
    return array


def stacked(rows: list[Floats]) -> Floats:
    """Stacks the rows. A single row is not copied."""
    return rows[0][None] if len(rows) == 1 else np.array(rows)


def safe_log(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(values)


def entropy_sum(values: Floats) -> float:
    """Returns the sum of x ln x, with 0 ln 0 = 0."""
    positive = values[values > 0]
    return float(positive @ np.log(positive))


def log_sum_exp(values: Floats) -> Floats:
    """Reduces the last axis, which is kept with length 1."""
    top = np.maximum(values.max(axis=-1, keepdims=True), -1e300)
    return top + safe_log(np.exp(values - top).sum(axis=-1, keepdims=True))


def weighted_sum(masses: Floats, values: Floats) -> Floats:
    """Returns <masses, values> along the last axis, with 0 times infinity taken as 0."""
    return (masses * np.where(masses > 0, values, 0.0)).sum(axis=-1)


def kl_divergence(masses: Floats, log_ratio: Floats) -> Floats:
    """Returns the sum of b - a + a ln(a / b) for b = a exp(log_ratio), without cancellation."""
    return weighted_sum(masses, np.expm1(log_ratio) - log_ratio)


def shaved(g: Floats, masses: Floats) -> Floats:
    """Rounds huge potentials down, since one that is rounded up would lower every c-transform."""
    sizes = np.abs(g)
    usual = 64 * (masses @ sizes)
    return g if sizes.max() <= usual else g - 1e-13 * np.maximum(sizes - usual, 0.0)
