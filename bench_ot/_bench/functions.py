"""Ready-made problems, and the records of a study."""

import warnings
from typing import TYPE_CHECKING, Any

from bench_ot._problems.problem import Problem
from bench_ot._support.files import PathLike
from bench_ot._support.host import ignoring_float_errors

if TYPE_CHECKING:
    import pandas as pd


@ignoring_float_errors
def make_problem(family: str, **options: Any) -> Problem:
    """A ready-made problem from a named family. ``bench-ot list`` shows them all.

    Parameters
    ----------
    family : str
        Its name or ``"module:function"``, with any options, as in ``"shapes:size=64,dense=true"``.
    **options
        These override the ones in the name. Every built-in family takes `size`, `eta` and `seed`.

    Returns
    -------
    problem
        Of the family's kind.

    Raises
    ------
    ValueError
        For an unknown family or option, or a value of the wrong type.

    Examples
    --------
    >>> problem = bo.make_problem("shapes:size=16", eta=0.01)
    >>> type(problem).__name__, problem.cost.shape, problem.eta
    ('Barycenter', (16, 16), 0.01)
    """
    from bench_ot._bench.families import catalogue

    return catalogue.make(family, options)


@ignoring_float_errors
def load_study(folder: PathLike) -> "pd.DataFrame":
    """The records of a study, as a table. docs/studies.md says how to run one.

    Parameters
    ----------
    folder : str or os.PathLike
        The ``--out`` of ``bench-ot run``.

    Returns
    -------
    pandas.DataFrame
        One row for each run, oldest first. Among the columns are problem, n, eta, target, solver,
        seed, status, converged, passes, seconds, residual, gap and objective.

    Raises
    ------
    ValueError
        If the folder has no valid record, or one in the format of a later release.

    Warns
    -----
    UserWarning
        For each damaged record, which is left out.

    Examples
    --------
    >>> import pathlib, subprocess, sys
    >>> study = '''
    ... families = ["gaussians"]
    ... solvers = ["ibp"]
    ... tol = 1e-3
    ... repeats = 1
    ... '''
    >>> _ = pathlib.Path("study.toml").write_text(study)
    >>> command = [sys.executable, "-m", "bench_ot", "run", "study.toml", "--out", "results"]
    >>> _ = subprocess.run(command, check=True, capture_output=True)
    >>> bo.load_study("results").query("residual <= 1e-3")[["problem", "solver", "status"]]
         problem solver     status
    0  gaussians    ibp  converged
    """
    from bench_ot._bench.study import analysis, store

    records, damaged = store.read_all(folder)
    for complaint in damaged:
        warnings.warn(complaint, stacklevel=3)
    return analysis.runs_table(records)
