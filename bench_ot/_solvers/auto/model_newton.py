"""Newton's method on a model of the kernel.

The slow errors are nearly constant on each cell. So conjugate gradients get a preconditioner with
two levels, whose coarse level has one unknown for each cell.
"""

import numpy as np

from bench_ot._geometry.operators.kernel_model import KernelModel
from bench_ot._problems.balanced import Balanced
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.clipping import without_constants
from bench_ot._solvers.auto.hessian import damped_diagonal
from bench_ot._solvers.auto.safeguard import sinkhorn_step
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats

TINY = 1e-100  # the diagonal at the places that hold no unknown
LEAST_NOISE = 1e-10  # with less damping, conjugate gradients lose their digits


def _inverses(matrices: Floats, diagonals: Floats) -> Floats:
    """Cells may differ in mass by many orders, so the matrices are equilibrated first."""
    roots = 1 / np.sqrt(diagonals)
    scales = roots[..., :, None] * roots[..., None, :]
    scaled = matrices * scales + 1e-12 * np.eye(matrices.shape[-1])
    return np.linalg.inv(scaled).astype(np.float64, copy=False) * scales


class CoarseLevel:
    """Solves for a constant on each cell. Under `shares`, a cell's weighted constants sum to 0."""

    def __init__(self, matrices: Floats, diagonals: Floats, shares: Floats | None) -> None:
        self._inverses, self._shares = _inverses(matrices, diagonals), shares
        self.size = diagonals.shape[1]
        if shares is not None:
            schur = (shares[:, :, None] * self._inverses * shares[:, None]).sum(axis=0)
            self._schur_inverse = _inverses(schur, np.abs(schur.diagonal()) + 1e-300)

    def moves(self, totals: Floats) -> Floats:
        moves = (self._inverses @ totals[..., None])[..., 0]
        if self._shares is not None:
            forces = self._shares * (self._schur_inverse @ (self._shares * moves).sum(axis=0))
            moves -= (self._inverses @ forces[..., None])[..., 0]
        return moves


class ModelSystem:
    """The system of `NewtonSystem`, with all of the model in it. Its vectors are sorted by cell."""

    def __init__(self, task: Task, model: KernelModel, state: Sweep, damping: float) -> None:
        self._model, cells = model, model.columns
        linear = task.semi_dual.linearised(state)
        diagonal, right_side = damped_diagonal(task, state, linear, damping)
        self._diagonal, self._right_side = cells.sorted(diagonal, TINY), cells.sorted(right_side)
        self._scalings, inverse_sums = model.softmax_factors(state.v, state.row_lse)
        masses = linear.coupling * task.weights[:, None] * linear.rows
        self._pooled: Floats | None = None  # the one row that an input's pooled rows act as
        if linear.pooled is not None:
            pooled, masses = masses * linear.pooled, masses * ~linear.pooled
            sums = model.transposed_times(model.sorted_rows(pooled * inverse_sums))
            self._pooled = self._scalings * sums / np.sqrt(pooled.sum(axis=1) + 1e-300)[:, None]
        self._factors = model.sorted_rows(masses * np.square(inverse_sums))
        self._known = np.zeros(self._scalings.shape)
        if linear.held is not None:
            self._hold(
                cells.sorted(np.where(linear.held, 0.0, 1.0)),
                cells.sorted(state.step * linear.held),
            )
        squares = np.square(self._scalings) * model.squares(self._factors)
        self._is_free = self._scalings > 0
        self._jacobi = self._is_free / np.maximum(self._diagonal - squares, 1e-14 * self._diagonal)
        self._constraint: Floats | None = None
        if linear.constraint is not None:
            self._constraint = cells.sorted(linear.constraint, 1.0)
            scaled = self._constraint * self._jacobi
            self._multipliers = scaled / ((self._constraint * scaled).sum(axis=0) + 1e-300)

    def _hold(self, is_free: Floats, moves: Floats) -> None:
        """Takes out the columns whose moves are known, and puts them on the right side."""
        self._known, self._right_side = moves, (self._right_side - self._product(moves)) * is_free
        self._scalings *= is_free
        self._diagonal = np.where(is_free, self._diagonal, TINY)
        if self._pooled is not None:
            self._pooled *= is_free

    def _product(self, x: Floats) -> Floats:
        means = self._model.times(self._scalings * x)
        means *= self._factors
        result = self._diagonal * x - self._scalings * self._model.transposed_times(means)
        if self._pooled is not None:
            result -= self._pooled * np.vecdot(self._pooled, x)[:, None]
        return result

    def coarse_level(self, damping: float = 0.0) -> CoarseLevel:
        """Its diagonal is raised by that share of itself."""
        cells, shares = self._model.columns, None
        diagonals = (1 + damping) * cells.totals(self._diagonal)
        matrices = diagonals[:, None] * np.eye(len(cells))
        matrices -= self._model.coarse_grams(self._scalings, self._factors)
        if self._pooled is not None:
            pooled = cells.totals(self._pooled)
            matrices -= pooled[:, :, None] * pooled[:, None]
        if self._constraint is not None:
            masses = self._diagonal.sum(axis=0)
            shares = cells.totals(self._constraint * masses) / cells.totals(masses)
        return CoarseLevel(matrices, diagonals, shares)

    def _preconditioned(self, residual: Floats, coarse: CoarseLevel | None) -> Floats:
        """It also takes the constraint's multiplier out of the residual, so that it cannot grow."""
        cells, constraint = self._model.columns, self._constraint
        if constraint is not None:
            residual -= constraint * (self._multipliers * residual).sum(axis=0)
        moves = self._jacobi * residual
        if coarse:
            moves += cells.repeated(coarse.moves(cells.totals(residual))) * self._is_free
        if constraint is not None:
            moves -= self._multipliers * (constraint * moves).sum(axis=0)
        return moves

    def solve(self, tolerance: float, coarse: CoarseLevel | None) -> Floats:
        """By conjugate gradients. The coarse level may be that of a similar system."""
        residual, step = self._right_side.copy(), self._known.copy()
        direction = self._preconditioned(residual, coarse)
        energy = first = float(np.vdot(residual, direction))
        if not first > 0:  # nearly empty cells can leave the coarse level indefinite
            return self.solve(tolerance, None) if coarse else self._model.columns.unsorted(step)
        for _ in range(policy.MODEL_CG_LIMIT):
            image = self._product(direction)
            if not (curvature := float(np.vdot(direction, image))) > 0:
                break
            step += energy / curvature * direction
            residual -= energy / curvature * image
            scaled = self._preconditioned(residual, coarse)
            previous, energy = energy, float(np.vdot(residual, scaled))
            if not energy > tolerance**2 * first:
                break
            direction = scaled + energy / previous * direction
        return np.nan_to_num(self._model.columns.unsorted(step), copy=False)


def dual_slack(state: Sweep) -> float:
    """A smaller change in the dual may be rounding alone."""
    return 1e-14 * (1 + abs(state.dual))


def _line_search(
    task: Task, state: Sweep, step: Floats, low: Floats, high: Floats
) -> tuple[Sweep, int]:
    """Returns the new state and the number of backtracks, or `state` if they all failed."""
    step = task.centre(step) if isinstance(task.formulation, Balanced) else step
    longest = policy.MODEL_LONGEST_STEP
    step = without_constants(task, step, state.target).clip(-longest, longest)
    slack = dual_slack(state)
    for backtracks in range(policy.MODEL_BACKTRACKS):
        v = state.v + step / policy.MODEL_SHRINK**backtracks
        task.semi_dual.set_constants(state, v)
        trial = task.sweep(task.centre(v.clip(low, high)))
        # Within rounding the dual says nothing, so the residual decides.
        margin = trial.dual + trial.gain - state.dual - state.gain
        if margin > slack or (margin > -slack and trial.residual < state.residual):
            return trial, backtracks
    return state, policy.MODEL_BACKTRACKS


def solved_on(
    model: KernelModel, task: Task, state: Sweep, tol: float, radius: float, noise: float
) -> Sweep:
    """Solves from the anchor's state to `tol`, or until a potential has moved by `radius`.

    `noise` is the model's own error in the marginals.
    """
    task, damping = task.with_operator(model), policy.MODEL_FIRST_DAMPING
    coarse, moved, low, high = None, 0.0, state.v - radius, model.anchor + radius
    for _ in range(policy.MODEL_STEPS):
        before, state = state, sinkhorn_step(task, state)
        if not state.residual > tol:
            break
        # With less damping, noise would move the weakly connected points far.
        least = policy.MODEL_NOISE_DAMPING * max(noise, LEAST_NOISE) / state.residual
        system = ModelSystem(task, model, state, max(damping, least))
        if coarse is None or moved > policy.MODEL_COARSE_DRIFT:
            coarse, moved = system.coarse_level(), 0.0
        step = system.solve(max(policy.MODEL_CG_TOL, tol / (2 * state.residual)), coarse)
        state, backtracks = _line_search(task, state, step, low, high)
        change = policy.MODEL_SHRINK**backtracks if backtracks else 0.5
        damping = max(damping * change, policy.MODEL_LEAST_DAMPING)
        moved += float(np.abs(state.v - before.v).max())
        is_held_back = np.minimum(state.v - low, high - state.v).min() < 0.01 * radius
        if state.residual <= tol or (is_held_back and state.residual > 0.7 * before.residual):
            break
    return state
