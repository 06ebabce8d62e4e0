"""The sections that each loss's docstring has in PyTorch and in JAX alike."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

PARAMETERS = {
    "sinkhorn_divergence": """\
x, y : {array}
    The points, (..., n, d) and (..., k, d). Leading axes broadcast.
a, b : {array}, optional
    Their masses, (..., n) and (..., k). Equal by default.
{eta}
rho : float, optional
    As for `bench_ot.divergence`.
metric : str, default "sqeuclidean"
    As for `bench_ot.PointCloud`.""",
    "transport_loss": """\
cost : {array}
    Of shape (..., n, k). Leading axes broadcast.
a, b : {array}, optional
    The masses, (..., n) and (..., k). Equal by default. Without `rho`, each is divided by its
    total.
{eta}
rho : float or (float, float), optional
    Makes it the optimum of `bench_ot.UnbalancedTransport`.""",
    "image_divergence": """\
a, b : {array}
    The masses, (..., height, width), or in the shape of `grid`. Leading axes broadcast.
{eta}
rho : float, optional
    As for `bench_ot.divergence`.
grid : Grid, optional
    The cost. By default ``Grid((height, width))``.""",
}
ETA = """\
eta : float or {array}
    One number, in the cost's units. It may be 0 if there is no `rho`, and it has no gradient."""
SECTIONS = """\
Parameters
----------
{parameters}
tol, max_passes : float, optional
    As for `bench_ot.solve`, for each transport problem that is solved.
threads : int, optional
    As for `bench_ot.solve`.
warm_start : WarmStart, optional
    Keeps the potentials from one call to the next.

Returns
-------
{array}
    A value for each member of the batch, (...).

Raises
------
ValueError
    For shapes that disagree, malformed masses, or a member that has no value.
NotImplementedError
    For a second derivative, or one in `eta` or `rho`.

Warns
-----
ConvergenceWarning
    If a member missed its target.

"""


def documented(array: str) -> Callable[[Function], Function]:
    """Adds the sections to a loss's docstring. `array` names the library's type of array."""

    def decorate(loss: Function) -> Function:
        parameters = PARAMETERS[loss.__name__].format(array=array, eta=ETA.format(array=array))
        sections = SECTIONS.format(array=array, parameters=parameters)
        written = inspect.cleandoc(loss.__doc__ or "")
        loss.__doc__ = written.replace("Examples\n", f"{sections}Examples\n")
        return loss

    return decorate
