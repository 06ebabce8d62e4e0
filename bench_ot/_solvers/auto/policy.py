"""Which part of `auto` runs when, and every threshold that chooses or tunes a part.

A run goes through these phases, which auto.py strings together.

1. Special cases. At eta = 0 the exact solver takes a tight gap. A free support moves by L-BFGS. A
   small transport problem runs in one kernel, and one from a measure to itself takes symmetric
   steps. If those two get stuck, the run goes on below.
2. A start. It is the first that applies of: the sharp start of a debiased barycenter; sampled rows;
   a coarse start; and Sinkhorn steps while they are fast, followed by eta-scaling.
3. Safeguarded steps. Each is Newton's where the plan is sparse, and otherwise a Sinkhorn step with
   a coarse correction and Anderson mixing. If they stall on a very large cloud, a sample corrects
   their slow modes. A debiased barycenter takes momentum steps instead.
4. A restart, if those are stuck: eta-scaling in tight stages, with trust-region Newton steps.
5. Pointwise Newton steps, if a reader needs the light points of a converged run to be right.

On clouds, models of the kernel take the place of phases 2 to 4: at once if their price is low, and
otherwise when those prove slow. If they get stuck, the run goes on with phase 3.

A patience is a number of steps in a row that may fail to halve the residual. A price is a time, in
sweeps. benchmarks/scripts/ablation.py measures what the parts and main rules are worth.
"""

import math

from bench_ot._geometry.clouds.cloud import CloudGeometry
from bench_ot._geometry.protocols import Coarsenable, HasCells, HasRoutes, HasRows, Separable
from bench_ot._problems.balanced import Balanced
from bench_ot._problems.capped_rows import CappedRows
from bench_ot._problems.equal_columns import EqualColumns
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.penalised import Penalised
from bench_ot._problems.reduction import Reduced
from bench_ot._problems.semi_dual import SemiDual
from bench_ot._solvers.core import small
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.stochastic import subsampling
from bench_ot._support import memory
from bench_ot._support.arrays import Floats

# 1. Special cases

# The exact solver is the quicker below a gap of min(a, b / points) times the costs' spread. Its
# time hardly depends on the gap, but grows faster with the points than a sweep's does.
TRANSPORT_CROSSING, BARYCENTER_CROSSING = (2e-2, 10.0), (5e-3, 1.0)
# It grows no faster from so many points of clouds in few dimensions, or so many for each column.
LINEAR_FROM, LINEAR_FROM_RATIO = 2500, 20
SYMMETRIC_PATIENCE = 4  # These steps are fast at any eta, unless the cost is not symmetric.
SYMMETRIC_KEPT_BELOW = 0.1  # An iterate with a larger error is no better than a cold start.
SUPPORT_MEMORY = 20  # L-BFGS can afford a long memory, since each step solves transports.
SUPPORT_BACKTRACKS, SUPPORT_SHRINK = 3, 0.3  # Each trial is costly, so they are few and far apart.
# A transport need only be solved to a share of the support's residual, and at first roughly.
TRANSPORT_TOL_SHARE, TRANSPORT_FIRST_TOL, TRANSPORT_STEPS = 0.1, 0.01, 1000


def prefers_exact_solver(formulation: Formulation, gap: float | None) -> bool:
    reduced = formulation.reduced
    if gap is None or formulation.is_solved_by_sorting:
        return True
    if isinstance(reduced.geometry, HasRoutes) and reduced.geometry.is_flow(reduced.n, reduced.k):
        return True
    most, each = BARYCENTER_CROSSING if formulation.has_barycenter else TRANSPORT_CROSSING
    spread = formulation.scale * reduced.geometry.typical_spread
    few, points = sorted(reduced.geometry.shape)
    if not formulation.has_barycenter:
        is_low = isinstance(reduced.geometry, CloudGeometry) and reduced.geometry.coarsens
        points = min(points, LINEAR_FROM if is_low else points, LINEAR_FROM_RATIO * few)
    return gap <= spread * min(most, each / points)


# 2. The start

SHARP_ETA = 0.25  # At this share of the cost between neighbours, the blur is under one cell.
SHARP_LEAST_ETA = 1e-6  # Below this share of a row's range of costs, the start is too slow to find.
# The ordinary barycenter is only a start, unless eta is so small that momentum cannot finish it.
BLURRED_TOL, BLURRED_TIGHT_TOL, BLURRED_STEPS = 1e-3, 1e-7, 1000
# The fine detail is never corrected later, so it is solved tightly while that is quick.
SHARP_TOL, SHARP_STEPS, SHARP_PATIENCE = 1e-9, 100, 10

SAMPLING_ROWS_A_COLUMN = 100.0  # With fewer, a sample is too noisy to save work.
# Full sweeps take about sqrt(a row's range of costs / eta) steps. If those visit fewer entries than
# this, the samples' overhead outweighs them.
SAMPLING_ENTRIES = 6e6
SAMPLING_COUPLING = 0.9  # With softer marginals, full sweeps need too few steps to be beaten.
SAMPLING_PRICE = 12.0  # If visiting all the rows has a higher price, epochs cannot win.
SPLIT_ROWS = 25.0  # Epochs learn a column's curvature only from rows that split their mass.
SLOW_EPOCHS, SLOW_EPOCH_RATE = 7, 0.4  # After so many epochs at a worse rate, full sweeps win.

BINNED_TOL, BINNED_STEPS = 1e-3, 60  # Binning itself is no more accurate than this.
ROUGH_TOL, ROUGH_STEPS = 5e-6, 500  # Rough sweeps leave only a ripple, which Sinkhorn steps damp.

FAST_RATE = 0.7  # While Sinkhorn steps shrink the residual by this, no part repays its overhead.
FASTER_RATE = 0.35  # Where the coarse correction applies, it beats any rate slower than this.
WARM_ENOUGH = 0.5  # A warm start with a lower residual would only be spoilt by eta-scaling.
# So many fast steps, down to this residual, show that mass need not travel far.
WELL_MIXED_STEPS, WELL_MIXED_RESIDUAL = 3, 0.2

FIRST_ETA = 0.02  # Above this share of a row's range of costs, a cold start is quick.
ETA_FACTOR = 4.0  # With this ratio between stages, each starts near its solution.
STAGE_TOL, STAGE_STEPS = 0.01, 200  # A stage only has to give the next one its start.
COARSE_STAGE_TOL = 0.05  # It may be rougher if the coarse correction repairs smooth errors later.


def larger_etas(eta: float, largest: float) -> list[float]:
    """The etas to pass through, largest first. More stages would be beyond float64's digits."""
    etas = (eta * ETA_FACTOR**stage for stage in range(22, 0, -1))
    return [larger for larger in etas if larger <= largest]


def first_etas(task: Task) -> list[float]:
    return larger_etas(task.eta, FIRST_ETA * task.geometry.typical_spread)


def _usual_steps(task: Task) -> float:
    return math.sqrt(max(task.geometry.typical_spread / task.eta, 1.0))


def samples_rows(task: Task) -> bool:
    formulation, geometry = task.formulation, task.geometry
    if task.is_warm or isinstance(geometry, Separable) or not isinstance(geometry, HasRows):
        return False
    return (
        isinstance(formulation, SemiDual)
        and formulation.is_finite_sum
        and formulation.coupling(task.eta) >= SAMPLING_COUPLING
        and task.n >= SAMPLING_ROWS_A_COLUMN * task.k
        and task.m * task.n * task.k * _usual_steps(task) >= SAMPLING_ENTRIES
        and subsampling.rows_per_column(task) >= SAMPLING_ROWS_A_COLUMN
        and task.operator.large_entries_work(task.eta) < SAMPLING_PRICE
    )


def needs_eta_scaling(task: Task, first_residual: float, fast_steps: int, residual: float) -> bool:
    is_warm = task.is_warm and first_residual < WARM_ENOUGH
    is_well_mixed = fast_steps >= WELL_MIXED_STEPS and residual < WELL_MIXED_RESIDUAL
    return task.formulation.has_concave_dual and not (is_warm or is_well_mixed)


# 3. Safeguarded steps

ANDERSON_MEMORY = 10  # A longer memory costs more for each step than it saves in steps.
SECOND_CHANCE = 10.0  # A rejected trial shows Anderson the curvature, unless it is this much worse.

COARSE_COUPLING = 0.5  # With softer marginals, Sinkhorn steps damp smooth errors well enough.
COARSE_GAIN = 0.7  # A full correction overshoots where the transport map stretches.
COARSE_RETREAT = 0.5  # A rejected trial shows that it still does, so the gain is cut by this.
# A partial barycenter's inputs get Hessians of their own if it covers this share of the columns.
# If it is in clusters, those would hide the slow modes between them.
COUPLED_COVER = 0.3
COUPLED_BUDGET = 5.0  # Their factorisation may take so many times as long as a common one's.

NEWTON_BELOW = 0.2  # At a larger residual, Newton's quadratic model is of little use.
NEWTON_THRESHOLD = 1e-4  # Entries below this share of their row hardly change the step.
# A Newton step divides the residual by about four, in a time that grows with a row's entries. It is
# worth this share of a row, up to so many entries, for each other step that it saves.
NEWTON_ROW_SHARE, NEWTON_ROW_ENTRIES = 0.02, 10
NEWTON_LEAST_ENTRIES = 4  # With so few, a step takes little longer than any other.
NEWTON_LEAST_STEPS = 3  # Other steps are seldom quicker, whatever the first few suggest.
NEWTON_LEAST_PLAIN_STEPS = 10  # Without mixing, they slow down much more.
NEWTON_SAMPLED_ROWS = 16  # So many tell roughly how many entries a row has.
NEWTON_PRICE = 2000  # At a higher price for the plan's entries, no step can repay it.
NEWTON_CG_TOL = 0.1  # The Hessian is truncated, so a closer solve would gain little.
NEWTON_LONGEST_STEP = 30.0  # A nearly empty column asks for a far longer step than is safe.
NEWTON_BACKTRACKS, SHRINK = 3, 4.0  # Each trial costs a sweep, so they are few and far apart.
# The damping is a multiple of the residual, so that steps are full near the optimum.
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 0.01, 1e-4, 100.0
NEWTON_REST = 15  # After a useless attempt, the other steps get this many turns, then twice that.
# Where the entries have a price, the other steps first get that many turns and these in addition.
NEWTON_WAIT, NEWTON_WAIT_FOR_COARSE = 5, 30

SLOW_PATIENCE = 4  # An imbalance between clusters stalls the other steps at once.
SLOW_SHARE, SLOW_POINTS = 0.2, 8000  # A sample this large shows how the clusters are connected.
SLOW_TOL, SLOW_STEPS = 1e-3, 30  # Its own noise is larger.
SLOW_DAMPINGS = 1e-4, 0.08  # The modes with curvatures between these are corrected.
SLOW_LONGEST_STEP = 2.0  # The flow between two clusters is far from linear in a longer step.


def corrects_coarsely(task: Task) -> bool:
    return (
        isinstance(task.formulation, Balanced | Penalised | EqualColumns)
        and task.formulation.coupling(task.eta) >= COARSE_COUPLING
        and isinstance(task.geometry, Coarsenable)
        and task.geometry.gains_from_coarsening(task.eta)
    )


def couples_inputs(task: Task, barycenter: Floats) -> bool:
    is_suited = isinstance(task.formulation, CappedRows) and task.m > 1
    return is_suited and COUPLED_COVER * task.k * float(barycenter @ barycenter) <= 1


def takes_newton_steps(task: Task) -> bool:
    return isinstance(task.formulation, SemiDual) and isinstance(task.geometry, HasRows)


def newton_wait(task: Task, *, corrects: bool, mixes: bool) -> int:
    """The number of other steps that come before the first Newton step."""
    price = task.operator.large_entries_work(task.eta)
    return NEWTON_WAIT + int(price) + NEWTON_WAIT_FOR_COARSE * corrects if price and mixes else 0


def newton_row_entries(task: Task, steps_saved: int, *, mixes: bool) -> int:
    each = min(NEWTON_ROW_ENTRIES, NEWTON_ROW_SHARE * task.k) if mixes else NEWTON_ROW_ENTRIES
    least = NEWTON_LEAST_STEPS if mixes else NEWTON_LEAST_PLAIN_STEPS
    return max(int(each * max(steps_saved, least)), NEWTON_LEAST_ENTRIES)


def momentum(age: int) -> float:
    """Nesterov's weight, this many steps after the last step that went the wrong way."""
    return age / (age + 3)


def samples_slow_modes(task: Task) -> bool:
    is_suited = isinstance(task.formulation, Balanced | Penalised) and can_model_kernel(task)
    return is_suited and task.operator.large_entries_work(task.eta) > 0


def slow_share(task: Task) -> float:
    return min(SLOW_SHARE, SLOW_POINTS / math.sqrt(task.n * task.k))


# Models of the kernel

MODEL_LEAST_POINTS = 300  # With fewer on a side, a step on the model costs as much as a pass.
MODEL_LEAST_BYTES = 1000  # for each point; with less, a model is too poor to be of use
# A run on models takes about so many passes in all, and these nanoseconds for each point and run.
MODEL_RUN_PASSES, MODEL_POINT_WORK, MODEL_RUN_WORK = 5.0, 6e3, 1.5e7
MODEL_BARYCENTER_WORK = 2.0  # The work on a barycenter's models is so many times that.
STEP_WORK, STEP_POINT_WORK = 8e4, 40.0  # What another step takes beyond its sweep.
# The other steps are expected to take this many times their usual number, within these bounds. They
# take fewer with the coarse correction, unless the span is so many times a usual row's range.
OTHER_STEPS, LEAST_OTHER_STEPS, MOST_OTHER_STEPS = 6.0, 20.0, 150.0
COARSE_STEPS, SKEWED_SPAN = 14.0, 20.0
MODEL_WAIT_SHARE, MODEL_LONGEST_WAIT = 0.5, 40  # At a higher price they go first, for this long.
HALVINGS = 20  # They go on while so many halvings of the residual would have a lower price.

SAMPLE_SHARE, SAMPLED_FROM = 0.25, 3e5  # With fewer entries, a sample saves no time.
SAMPLE_MOST_ENTRIES = 0.5  # Nor does one that has this share of them.
SAMPLE_NOISE = 3e-4  # At a lower residual, a start from a sample would be a step back.
SAMPLE_CONCENTRATION = 0.3  # If a sample's rows split their mass less, it stops lowering eta.
MODEL_FIRST_ETA = 0.01  # At this share of the cost's span, one step can reach the solution.
MODEL_STAGE_TOL, MODEL_STAGE_STEPS = 0.05, 30  # A stage only has to give the next one its start.
# A level returns to a larger eta, at most so often, if so many steps were cut short by the radius,
# or if a column with this share of the mean mass starts this far from its potential.
MODEL_RETURNS, MODEL_HELD_BACK, MODEL_HEAVY, MODEL_FAR = 2, 3, 0.01, 50.0

# A model is blind to entries far below their row's largest, so no potential moves further.
MODEL_FIRST_RADIUS, MODEL_LEAST_RADIUS, MODEL_MOST_RADIUS = 20.0, 2.0, 100.0
MODEL_PASS_BACKTRACKS, MODEL_PATIENCE = 3, 12
# The factor by which a pass is expected to cut the residual. At the worst, mixing starts afresh.
MODEL_FIRST_RATE, MODEL_BEST_RATE, MODEL_WORST_RATE = 0.1, 0.01, 0.5
MODEL_TOL_SHARE = 0.15  # The model is solved to this share of the residual that is expected.
MODEL_CAUTION = 1.5  # A false claim costs a pass in float64, so a forecast is raised by this.
# A pass may have this error from float32 at first, and later this share of its expected residual.
MODEL_FIRST_ROUNDING, MODEL_ROUNDING_SHARE = 1e-3, 0.2
# It also keeps the entries that would matter after a move like the last, or at first after this.
MODEL_FIRST_REACH = 6.0
# Mixing starts below this mean move, and adds at most that to a point's: its residual hardly sees
# a weakly connected point, which it could move far.
MODEL_MIXED_BELOW, MODEL_MIXED_MOVE = 0.5, 0.5

# Newton's method on the model. Its sweeps are cheap, so its steps are short and backtrack gently.
MODEL_STEPS, MODEL_LONGEST_STEP, MODEL_BACKTRACKS, MODEL_SHRINK = 30, 10.0, 4, 3.0
MODEL_FIRST_DAMPING, MODEL_LEAST_DAMPING, MODEL_NOISE_DAMPING = 0.1, 0.01, 10.0
MODEL_CG_TOL, MODEL_CG_LIMIT = 0.1, 100
MODEL_COARSE_DRIFT = 1.0  # The coarse level is kept until a potential has moved by this.


def can_model_kernel(task: Task) -> bool:
    formulation, geometry = task.formulation, task.geometry
    return (
        min(task.n, task.k) >= MODEL_LEAST_POINTS
        and isinstance(formulation, SemiDual)
        and formulation.has_concave_dual
        and isinstance(geometry, HasCells)
        and not geometry.forbids
    )


def has_room_for_models(task: Task) -> bool:
    needed = MODEL_LEAST_BYTES * task.m * (task.n + task.k)
    return not memory.in_force().binds or memory.fits(needed)


def _other_steps(task: Task) -> float:
    geometry = task.geometry
    if corrects_coarsely(task) and geometry.span < SKEWED_SPAN * geometry.typical_spread:
        return COARSE_STEPS
    return min(max(OTHER_STEPS * _usual_steps(task), LEAST_OTHER_STEPS), MOST_OTHER_STEPS)


def wait_for_models(task: Task) -> tuple[float, float]:
    """How many other steps come before the models, and the patience with them after that."""
    assert isinstance(task.geometry, HasCells)
    points, sweep = task.n + task.k, task.operator.sweep_work(task.eta)
    on_models = MODEL_POINT_WORK * points + MODEL_RUN_WORK / task.m
    on_models *= MODEL_BARYCENTER_WORK if task.formulation.has_barycenter else 1.0
    work = MODEL_RUN_PASSES * task.geometry.pass_work + on_models - sweep.set_up
    price = work / (sweep.each + STEP_POINT_WORK * points + STEP_WORK / task.m)
    if price < _other_steps(task):
        return 0, 0
    return min(MODEL_WAIT_SHARE * price, MODEL_LONGEST_WAIT), price / HALVINGS


def model_etas(task: Task) -> list[float]:
    return larger_etas(task.eta, MODEL_FIRST_ETA * task.geometry.span)


def model_tol(residual: float, rate: float, rounding: float) -> float:
    """There is no use in going far below what the run's target allows a sweep's rounding."""
    expected = max(rate, MODEL_BEST_RATE) * residual
    return max(MODEL_TOL_SHARE * expected, min(rounding / 2, residual / 10))


# 4. The restart

# A restart costs a large problem more, so the patience grows by a step for so many unknowns.
LEAST_PATIENCE, MOST_PATIENCE, UNKNOWNS_PER_STEP = 20, 200, 10
RESTART_ETA = 0.1  # At this share of the cost's full range, no gap holds mass back.
# Mass that a stage leaves on the wrong side of a gap takes about 1 / eta steps to move later. So a
# stage is solved to this residual, and to this share of the one at which the run was stuck.
TIGHT_TOL, TIGHT_TOL_SHARE = 1e-7, 0.01
TIGHT_PATIENCE = 80  # The dual is nearly piecewise linear, so the residual falls in bursts.
POOR_PREDICTION = 0.01  # Above this residual, extrapolation in eta may have left a flat region.
TRUSTED_AT_ONCE = 2500  # With more unknowns, the cheaper safeguarded steps go first in each stage.
# The weakest entries decide where mass crosses a gap, so this Hessian is fuller and solved better.
TRUST_THRESHOLD, TRUST_ROW_ENTRIES, TRUST_CG_TOL = 1e-9, 300, 1e-3
# The dual bends over a few eta, so a smaller radius is of no use, and a few trials get back to it.
TRUST_FIRST_RADIUS, TRUST_LEAST_RADIUS, TRUST_BACKTRACKS = 10.0, 3.0, 8


def restart_etas(task: Task) -> list[float]:
    low, high = task.geometry.loose_range
    return larger_etas(task.eta, RESTART_ETA * (high - low))


def unknowns(task: Task) -> int:
    return task.m * (task.n + task.k) + task.k


def patience_before_restart(task: Task) -> float:
    if not takes_newton_steps(task):
        return math.inf
    return min(LEAST_PATIENCE + unknowns(task) // UNKNOWNS_PER_STEP, MOST_PATIENCE)


# 5. Pointwise Newton steps

POINTWISE_AT_ONCE = 64  # With so few potentials, they are quicker than the steps above.
# Otherwise those go first, while they halve the residual in so many passes. They get few if it is
# nearly all rounding, or if pointwise steps are cheap because they can use elimination.
FLOOR_PASSES, ELIMINATION_PASSES, GMRES_PASSES = 12, 60, 1000
# Elimination takes cubic time, so it is for few potentials, or for more once GMRES has failed.
ELIMINATED_UNKNOWNS, MOST_ELIMINATED_UNKNOWNS = 400, 3072
ELIMINATION_BYTES = 56  # Each entry of the plans and the system is in up to seven arrays at once.
GMRES_TOL, GMRES_PRODUCTS = 1e-2, 200  # Each product costs two passes, and a rough step will do.
# The Sinkhorn step is nearly linear over about one eta, so the trust radii start near that.
POINT_FIRST_RADIUS, POINT_LEAST_RADIUS, POINT_BACKTRACKS = 4.0, 0.5, 6
POINT_DIRECT_STEPS, POINT_FAR = 60, 200.0  # With more steps, or longer, eta-scaling is quicker.
POINT_IDLE_STEPS = 400  # So many steps without a rise of the dual show that it will not finish.


def passes_before_pointwise(task: Task, *, is_near_floor: bool) -> int:
    if is_near_floor:
        return FLOOR_PASSES
    is_cheap = task.is_warm and eliminates(task.formulation.reduced)
    return ELIMINATION_PASSES if is_cheap else GMRES_PASSES


def eliminates(reduced: Reduced, *, gmres_failed: bool = False) -> bool:
    """Whether pointwise systems are solved by elimination, which needs the plans in memory."""
    most = MOST_ELIMINATED_UNKNOWNS if gmres_failed else ELIMINATED_UNKNOWNS
    count = reduced.m * reduced.k
    is_small = count <= most and count * reduced.n <= min(2**24, 4 * most**2)
    if is_small and gmres_failed:
        return memory.fits(ELIMINATION_BYTES * count * (count + reduced.n))
    return is_small


# The small kernel takes phases 1 to 3 by itself, in steps that last only microseconds.

KERNEL_POLICY = small.Policy(
    # Eta-scaling starts at this share of a row's median cost above its least. Above it, Sinkhorn
    # steps are quick. Each stage divides eta by the factor, and ends at a rough residual, since
    # it only has to give the next one its start.
    first_eta=0.1,
    eta_factor=ETA_FACTOR,
    stage_tol=0.003,
    warm_enough=WARM_ENOUGH,
    # Anderson mixes this many steps. Eight, the most, fill one block of the vector code.
    anderson_depth=8,
    second_chance=SECOND_CHANCE,
    # Newton's steps start after this many cheap steps in a stage, plus about as many as a few of
    # its own would cost, and only below a residual at which its quadratic model is of use.
    newton_after=4,
    newton_below=0.3,
    # The damping starts at this multiple of the residual, so steps are full near the optimum.
    first_damping=0.1,
    # No potential moves by more than this many eta, since a nearly empty column asks for far more.
    longest_step=100.0,
    # Newton's system leaves out the links below this share of the damping, which outweighs them.
    weak_link=0.01,
    # A rejected Newton step is tried at this many lengths, and then a Sinkhorn step is taken.
    backtracks=3,
    # After so many steps that fail to halve the residual, beyond Newton's wait, it is stuck.
    patience=40,
    symmetric_patience=SYMMETRIC_PATIENCE,
)
