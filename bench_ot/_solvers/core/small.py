"""The one entrance to the kernels for small and medium transport problems, and their answer."""

import math
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.clouds.cloud import CloudGeometry
from bench_ot._geometry.line import Circle, Line
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.protocols import HasRoutes, HasSparseRows
from bench_ot._kernels.small.batch import Batch, Keep, Policy, Stepper
from bench_ot._kernels.small.on_a_line import is_short
from bench_ot._kernels.small.packed import Ending, Entries, is_small, may_be_assigned
from bench_ot._kernels.small.simd_batch import SharedKernel
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.transport import TransportFormulation
from bench_ot._problems.unbalanced import UnbalancedFormulation
from bench_ot._support import deadline, memory
from bench_ot._support.arrays import Floats, Indices, Mask
from bench_ot._support.deadline import BudgetSpent
from bench_ot._support.pairs import Pairs

KINDS = TransportFormulation, UnbalancedFormulation  # the kinds that the kernels solve
SHORT_LINE = 10_000  # entries; beyond, the driver sorts a long line's few masses more quickly
SHORT_LIST = 40_000  # entries; beyond, sweeps of a sparse cost's own pairs beat dense ones
MEDIUM_BYTES = 3e7  # no medium problem takes more
ASSIGNED = DenseGeometry, CloudGeometry  # other costs have faster methods, or no dense form

Value = TypeVar("Value")  # a float for one job, or an array with an entry for each


class Report(NamedTuple, Generic[Value]):
    """The kernel's struct of the same name. Unbalanced values are those of the plan of mass 1."""

    passes: Value
    seconds: Value
    residual: Value
    floor: Value  # how far rounding may have put the residual off
    objective: Value
    transport_cost: Value
    # Bounds on the errors; inf where none is known.
    objective_error: Value
    cost_error: Value
    potential_error: Value
    # The most that any column's mass, and its logarithm, is off beyond rounding.
    marginal_error: Value
    step: Value

    @classmethod
    def unsolved(cls, count: int) -> "Report[Floats]":
        nothing_spent = np.zeros((2, count))
        return Report(*nothing_spent, *np.full((len(cls._fields) - 2, count), np.nan))


class Details(NamedTuple):
    """What was kept of a solved job, or of several of one shape along a first axis.

    A point without mass has a potential of -inf.
    """

    potentials: Floats
    g: Floats  # the potentials less eta ln b
    f: Floats  # the rows', less eta ln a
    plan: Floats

    @classmethod
    def of(cls, kept: Floats, n: int, k: int) -> "Details":
        ends = 2 * k + n
        return cls(kept[..., :k], kept[..., k : 2 * k], kept[..., 2 * k : ends], kept[..., ends:])

    def dense_plans(self) -> Floats:
        """At a positive eta, if plans were kept."""
        return self.plan.reshape(*self.f.shape, self.g.shape[-1])

    def gradients(self, axis: int) -> Floats:
        """In the rows' points (axis 0) or the columns', if gradients were kept."""
        n, k = self.f.shape[-1], self.g.shape[-1]
        both = self.plan.reshape(*self.f.shape[:-1], n + k, -1)
        return both[..., n:, :] if axis else both[..., :n, :]

    def exact_plans(self) -> Pairs:
        """At eta = 0. The plans of several jobs are the diagonal blocks of one."""
        n, k = self.f.shape[-1], self.g.shape[-1]
        rows, columns, masses = self.plan.reshape(-1, 3, n + k).transpose(1, 0, 2)
        jobs, used = np.arange(len(rows))[:, None], masses > 0
        rows, columns = (rows + n * jobs)[used], (columns + k * jobs)[used]
        return Pairs(rows.astype(np.intp), columns.astype(np.intp), masses[used])


class Solutions:
    """What the kernel made of a batch's jobs. It holds none of their problems."""

    def __init__(
        self,
        arrays: tuple[Floats, Floats, Indices],
        endings: list[Ending],
        stop: BudgetSpent | KeyboardInterrupt | None,
    ) -> None:
        """`stop` is the exception that cut the batch short."""
        self._table, self._kept, self._offsets = arrays
        self.endings, self.stop = endings, stop

    @property
    def are_solved(self) -> Mask:
        return self._table.view(np.int64)[:, 0] == Ending.SOLVED.value

    def report(self, job: int) -> Report[float]:
        """Of an unsolved job, only the passes, the seconds and the residual mean anything."""
        return Report(*self._table[job, 1:].tolist())

    def reports(self) -> Report[Floats]:
        """A copy, in which an unsolved job has NaN for all but its passes and seconds."""
        columns = self._table.T[1:].copy()
        columns[2:, ~self.are_solved] = np.nan
        return Report(*columns)

    def details(self, job: int, n: int, k: int) -> Details:
        return Details.of(self._kept[self._offsets[job] : self._offsets[job + 1]], n, k)

    def stacked_details(self, n: int, k: int) -> Details:
        """Those of the solved jobs, if all the jobs have this shape."""
        kept, are_solved = self._kept.reshape(len(self._table), -1), self.are_solved
        return Details.of(kept if are_solved.all() else kept[are_solved], n, k)

    def last_potentials(self, job: int, k: int) -> Floats | None:
        """Where an unsolved job got to: at a larger eta if its residual is inf."""
        if math.isnan(self.report(job).residual):
            return None
        return self._kept[self._offsets[job] :][:k].copy()


def is_medium(geometry: Geometry, n: int, k: int) -> bool:
    return isinstance(geometry, CloudGeometry) and geometry.entries.are_medium(n, k)


def entries_of(formulation: Formulation, geometry: Geometry, n: int, k: int) -> Entries | None:
    """The geometry's entries, if a kernel takes the problem when n rows and k columns have mass."""
    if type(formulation) not in KINDS:
        return None
    if formulation.is_exact and isinstance(geometry, HasRoutes) and geometry.is_flow(n, k):
        return None
    if not is_small(n, k):
        if formulation.is_exact:  # the kernel declines it unless its masses are equal
            is_taken = may_be_assigned(n, k) and isinstance(geometry, ASSIGNED)
        else:
            is_taken = is_medium(geometry, n, k)
        return geometry.entries if is_taken else None
    if formulation.is_exact and n * k > SHORT_LINE and geometry.line:
        return None
    if not formulation.is_exact and n * k > SHORT_LIST and isinstance(geometry, HasSparseRows):
        return None
    return geometry.entries


def curve_of(geometry: Geometry, eta: float) -> Line | Circle | None:
    """The line or the circle on which the kernel solves its problems by sorting, if it does."""
    return None if eta else geometry.line or geometry.circle


def keep_for(
    wanted: Sequence[str], geometry: Geometry, eta: float, shape: tuple[int, int], accuracy: Any
) -> Keep:
    """What to keep of jobs of this shape, so that the wanted gradients need no further pass."""
    if not (eta and wanted):
        return Keep.POTENTIALS
    if is_small(*shape):
        return Keep.PLANS
    if "cost" in wanted or (accuracy and accuracy.potentials):
        return Keep.POTENTIALS
    if not is_medium(geometry, *shape):
        return Keep.POTENTIALS
    return Keep.GRADIENTS if "y" in wanted else Keep.ROW_GRADIENTS


def softness_of(formulation: Formulation, eta: float) -> tuple[float, float]:
    if isinstance(formulation, UnbalancedFormulation):
        return formulation.rho.softness_for_kernels(eta)
    return 0.0, 0.0


def add(batch: Batch, formulation: Formulation) -> bool:
    """Adds a problem as it was stated if a kernel takes it, and says whether it was."""
    if not isinstance(formulation, KINDS):
        return False
    geometry, eta = formulation.geometry, formulation.eta
    if is_short(*geometry.shape) and (curve := curve_of(geometry, eta)):
        batch.add_on_a_line(curve, *formulation.shares)
        return True
    # Most are small with all their points, which saves counting those that have mass.
    entries = entries_of(formulation, geometry, *geometry.shape)
    if (entries := entries or entries_of(formulation, geometry, *formulation.sizes)) is None:
        return False
    batch.add(entries, *formulation.shares, eta, softness_of(formulation, eta))
    return True


def of_reduced(
    formulation: Formulation, eta: float, v: Floats | None = None, policy: Policy | None = None
) -> Batch | None:
    """A batch of the reduced problem at this eta, which starts at v, if that problem is small."""
    reduced, batch = formulation.reduced, Batch(policy)
    entries = entries_of(formulation, reduced.geometry, reduced.n, reduced.k)
    if entries is None or reduced.log_beta is None:
        return None
    if isinstance(reduced.geometry, CloudGeometry) and reduced.geometry.keeps_matrix:
        entries = Entries.of_matrix(reduced.geometry.matrix())  # which all runs share
    start = None if v is None else eta * (v[0] - reduced.log_beta)
    batch.add(entries, *reduced.both_sides, eta, softness_of(formulation, eta), start)
    return batch


def solve(
    batch: Batch,
    keep: Keep,
    max_passes: float,
    tol: float = 0.0,
    accuracy: Any = None,
    threads: int = 1,
    shared: SharedKernel | None = None,
) -> Solutions:
    """Solves a batch within the thread's deadline. `accuracy` is the engine's `Accuracy`.

    When the time is up, or at Ctrl-C, it returns what is done, and the caller raises its `stop`.
    """
    arrays, stop = batch.allot(keep), None
    try:
        batch.run(tol, accuracy, max_passes, threads, deadline.poll, shared, memory.in_force().size)
    except (BudgetSpent, KeyboardInterrupt) as raised:
        stop = raised.with_traceback(None)  # whose frames hold the problems
    return Solutions(arrays, batch.endings(), stop)


def stepper(
    formulation: Formulation, eta: float, v: Floats | None, policy: Policy, passes: float = 0.0
) -> Stepper | None:
    """The same method on the reduced problem, an iterate at a time.

    It takes a medium problem only if it is told that it has enough passes.
    """
    if (batch := of_reduced(formulation, eta, v, policy)) is None:
        return None
    found = Stepper(batch, passes, memory.room(MEDIUM_BYTES) if passes else 0.0)
    return None if found.is_stuck else found
