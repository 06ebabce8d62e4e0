"""Opens a saved result or comparison."""

from typing import TYPE_CHECKING

from bench_ot._api.result import Result
from bench_ot._support.files import PathLike
from bench_ot._support.host import ignoring_float_errors

if TYPE_CHECKING:
    from bench_ot._bench.comparison import Comparison


@ignoring_float_errors
def load(path: PathLike) -> "Result | Comparison":
    """Reads what `Result.save` or `Comparison.save` wrote. Nothing is unpickled.

    Parameters
    ----------
    path : str or os.PathLike
        The file.

    Returns
    -------
    Result or Comparison
        The object that was saved, with its problem.

    Raises
    ------
    ValueError
        If the file is damaged, was not written by `save`, or has the format of a later release.
    OSError
        If it cannot be opened.

    Examples
    --------
    >>> bo.solve(bo.Transport([1], [1], [[7]], eta=0)).save("seven.npz")
    >>> result = bo.load("seven.npz")
    >>> result.transport_cost, result.problem.eta
    (7.0, 0.0)
    """
    from bench_ot._io import archive

    problem, outcomes, is_comparison = archive.load(path)
    results = [Result(outcome) for outcome in outcomes]
    if not is_comparison:
        return results[0]
    from bench_ot._bench.comparison import Comparison

    return Comparison(problem, results)
