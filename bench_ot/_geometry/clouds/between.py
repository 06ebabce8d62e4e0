"""Chooses the geometry for a metric between points."""

from bench_ot._geometry.chosen_metric import AnyMetric
from bench_ot._geometry.clouds.cloud import CloudGeometry
from bench_ot._geometry.clouds.function import FunctionGeometry
from bench_ot._geometry.cost_function import CostFunction
from bench_ot._support.arrays import Floats


def between(x: Floats, y: Floats, metric: AnyMetric) -> CloudGeometry | FunctionGeometry:
    """Raises if the costs could overflow, or if a function fails on the first few points."""
    if isinstance(metric, CostFunction):
        metric.try_on(x, y)
        return FunctionGeometry(x, y, metric)
    return CloudGeometry(x, y, metric).checked()
