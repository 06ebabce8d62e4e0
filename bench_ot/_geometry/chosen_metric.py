"""Turns a user's `metric`, `power` and `period` into one metric."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from bench_ot._geometry.cost_function import CostFunction
from bench_ot._geometry.distances import Haversine, RaisedCosine, raised
from bench_ot._geometry.metrics import NORMS, Cosine, Metric
from bench_ot._geometry.spaces import Torus
from bench_ot._support.arrays import Floats, number, unboxed
from bench_ot._support.names import unknown

METRICS = (*NORMS, "cosine", "haversine")
MOST_POWER = 1000.0  # beyond it, distances of 1/2 and 2 no longer both have a power in float64

AnyMetric: TypeAlias = Metric | CostFunction
NameOrFunction: TypeAlias = str | Callable[[Floats, Floats], Any]
Period: TypeAlias = float | Sequence[float | None] | Floats | None


def checked_periods(period: Any) -> tuple[float, ...] | float:
    """Returns one period for all the axes, or one for each. That of an open axis is inf."""

    def checked(value: Any) -> float:
        if (value := unboxed(value)) is None or (isinstance(value, float) and value == math.inf):
            return math.inf
        try:
            return number(value, "period")
        except ValueError:
            raise ValueError(
                "period must be a positive number, or one for each axis with inf or None for an "
                f"open one, not {period!r}"
            ) from None

    is_listed = isinstance(period, (list, tuple)) or getattr(period, "ndim", 0) > 0
    return tuple(map(checked, period)) if is_listed else checked(period)


def _torus(period: Any, dimension: int | None) -> Torus | None:
    if period is None:
        return None
    periods = checked_periods(period)
    if not isinstance(periods, tuple):
        periods = (periods,) * (dimension or 1)
    if dimension not in (None, len(periods)):
        raise ValueError(
            f"period has length {len(periods)} but the points have dimension {dimension}; "
            "give one number, or one for each axis"
        )
    return Torus(periods) if any(map(math.isfinite, periods)) else None


def metric_of(
    metric: NameOrFunction, power: float = 1.0, period: Period = None, dimension: int | None = None
) -> AnyMetric:
    """Without the points' dimension, the arguments are only checked."""
    if (power := number(power, "power")) > MOST_POWER:
        raise ValueError(f"power must be at most {MOST_POWER:g}, not {power:g}")
    torus, chosen = _torus(period, dimension), None
    if callable(metric):
        chosen = CostFunction(metric, power)
    elif (name := str(metric)) in NORMS:
        return NORMS[name] if power == 1 and not torus else raised(NORMS[name], power, torus)
    elif name not in METRICS:
        raise unknown("metric", metric, METRICS)
    if torus:
        label = f"the function {chosen.name}" if chosen else name
        raise ValueError(f"period goes with the metrics {', '.join(NORMS)}, not with {label}")
    if chosen:
        return chosen
    if name == "haversine":
        return Haversine(power)
    return Cosine() if power == 1 else RaisedCosine(power)
