"""The only chooser: from the facts of a problem to its method, its budget and its fallbacks.

Methods are named as in `plan.METHODS`. Choices rest on counted work, so all ranks make the same.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from . import costs
from .costs import BLAS_SPEED, NEGLIGIBLE_WORK
from .data.dataset import FEW_FEATURES, Dataset
from .data.size import GRAM_BYTES, LARGEST_GRAM, LONG_COLUMN, SMALL_GRAM, SQUARE_BYTES, TALL, Size
from .quadratic.rounds.schedule import BLIND_SWEEPS, round_cost
from .spec import MARGIN_LOSSES, Problem, Settings, may_choose, may_search, may_use_gram

#: A small problem stores at most this many values, beyond which its vectors are worth threads.
SMALL_DATA = 2e6
#: X is copied if it is stored by columns, and then may have only this many.
SMALL_COPY = 1e6
#: Python adds this many values to a step by iterations, beside their sweeps.
SMALL_STEP = 3e6
#: Up to this many coordinates, neither a working set nor a kept factor saves what it costs.
FEW_COORDINATES = 64
#: Below this many stored values, ranks do better to send a smooth model to rank 0 for sweeps.
LEAST_SMOOTH_VALUES = 200_000


def steps_are_cheap(size: Size) -> bool:
    """Whether a Newton step on all columns costs less than Python adds to one by iterations."""
    return costs.small_step_cost(size, size.n_features) <= SMALL_STEP


def is_small(data: Dataset, settings: Settings) -> bool:
    """Whether a check costs as much as a step, so that the first steps run compiled, unchecked."""
    size = data.size
    allowed = may_use_gram(settings, False) and isinstance(settings.precompute, str | bool)
    if not allowed or size.n_ranks > 1 or size.n_features > SMALL_GRAM:
        return False
    return size.nnz <= (SMALL_DATA if data.by_samples().matrix.by_rows else SMALL_COPY)


# The route of a fit.

#: Newton's steps on a GLM take at least as long as this many sweeps of its dual.
FEWEST_ASCENT_PASSES = 15
#: Those are seldom enough beyond this load.
DENSE_ASCENT_LOAD = 5
#: An iteration hands over after this many passes, or a third of `max_iter`; but not before a tenth.
MOST_PASSES = 1000
#: Rounds that the settings ask for get this many.
LAST_RESORT = 3000
#: Each time round the route, budgets grow by this factor.
LAP_GROWTH = 4
#: An SVM's dual is expected to take the first of these sweeps and one more for each unit of
#: stiffness, up to the second.
FEWEST_SWEEPS, HARD_SWEEPS = 10, 300
#: It gets this share of the cost of Newton's method, which needs less from its point.
BEFORE_NEWTON = 1 / 3
#: A fit on wide data is expected to take this many passes over X, and half as many over its
#: reduction.
WIDE_PASSES = 60
#: A method that is to be followed by the reduction gets this share of what that will cost.
BEFORE_REDUCING = 1 / 3
#: From this many sparse values, classes share sweeps of the dual, and a `tau` is that of the tiers.
LARGE_DUAL = 100_000
#: One process finds eigenvectors up to this side, which takes 3 GB and minutes.
LARGEST_SPECTRUM = 10_000
#: With up to this many cells for each value of X, a factor costs less than an iteration a feature.
FACTOR_CELLS = 32
#: Below this many values, exchanges outweigh the sweeps of a squared hinge.
FEW_TIERED_VALUES = 1e6


class Leg(NamedTuple):
    """A method and its budget, as in LIBLINEAR. Once that is spent, the next takes its point."""

    method: str
    effort: float = math.inf
    passes: float = math.inf


def stiffness(data: Dataset, problem: Problem, strength: float) -> float:
    """A mean row's curvature in an SVM's dual, over the ridge that a squared hinge gives it.

    A plain hinge is taken for one that is smoothed over the size of its targets. Collective.
    """
    n, weight = len(problem.y), problem.sample_weight
    own = (
        n if weight is None else weight.sum(),
        np.abs(problem.y).sum() if problem.loss == "tube" else n,
    )
    mass, size = data.sample_comm.sum(np.array(own, float))
    norm = data.n_features if problem.standardize else data.mean_squared_norm()
    return float(2 * strength * mass * norm / (size or 1))


def _legs(data: Dataset, problem: Problem, settings: Settings) -> list[Leg]:
    """The methods that apply, with Newton's first."""
    size, kinked, sweep = data.size, problem.has_kink, costs.dual_sweep_cost(data.size)
    passes = max(min(MOST_PASSES, settings.max_iter / 3), MOST_PASSES / 10)
    # Newton's steps crawl where rows keep crossing their margins, and interior points do not.
    crawling = 2 * costs.interior_point_cost(size, problem.l1_ratio > 0) + 4 * NEGLIGIBLE_WORK
    hard, narrow = HARD_SWEEPS * sweep, size.n_features <= size.widest_gram
    interior, semismooth = Leg("interior_point"), Leg("semismooth_newton", crawling / (1 + kinked))
    if not problem.is_svm:
        hinged = problem.loss in MARGIN_LOSSES and narrow
        first = Leg("proximal_newton", crawling if hinged else math.inf, passes)
        # Sweeps over long columns lose to iterations, and are only tried against a stall.
        rounds = Leg("coordinate_descent", hard if size.n_samples < LONG_COLUMN else sweep)
        inner = Leg("gram", passes=passes), Leg("iterations", hard), rounds
        return [interior] if kinked else [first, *[interior] * hinged, *inner]
    effort = min(BEFORE_NEWTON * costs.newton_cost(size, kinked), crawling)
    dual = Leg("dual_coordinate_descent", max(effort, 2 * FEWEST_SWEEPS * sweep), 2 * passes)
    if kinked:
        # Interior points take fewer steps, so they go first where a factorisation is the main cost.
        fewer = costs.interior_point_cost(size) < costs.newton_cost(size, kinked)
        return [interior, *[semismooth] * narrow, dual] if fewer else [semismooth, interior, dual]
    primal, trial = Leg("proximal_newton", hard / 2), Leg(dual.method, hard / 4)
    if not narrow:
        # Columns of unlike scales need the primal, and nearly separable rows the dual. So the dual
        # comes twice, unless it is left to the rounds, and `route` can start with a short turn.
        return [primal, *[dual] * (not problem.standardize), Leg(interior.method, crawling), trial]
    if is_small(data, settings) and steps_are_cheap(size):
        # Its compiled steps are those of any smooth loss.
        return [Leg(primal.method, crawling), interior, dual]
    return [semismooth, interior, Leg(primal.method, hard), dual]


def route(
    data: Dataset, problem: Problem, settings: Settings, strength: float, n_in_batch: int = 1
) -> tuple[list[Leg], str]:
    """The methods in their order, and why the first leads unless each step has its own reason."""
    if settings.least_norm:
        return [Leg("iterations")], "no other method keeps to the least norm"
    size, kinked, free = data.size, problem.has_kink, may_choose(settings, data.comm.stale)
    legs, reason = _legs(data, problem, settings), "the loss has a kink" * kinked
    # Python's time for the dual's sweeps would exceed that of compiled steps on a small problem.
    compiled = not kinked and settings.dual is not True and size.n_samples >= size.n_features
    if problem.is_svm and not (compiled and steps_are_cheap(size) and is_small(data, settings)):
        # Few rows of a squared hinge come to rest, and ranks exchange many times in a sweep.
        ratio = stiffness(data, problem, strength) * (1 if kinked else 2)
        # Momentum leaves the root of a large stiffness, and wide data hardly feels it.
        most = HARD_SWEEPS + math.sqrt(ratio) * (size.n_samples > 2 * size.n_features)
        n_sweeps = min(FEWEST_SWEEPS ** min(size.n_ranks, 2) + ratio, most)
        sweeps = n_sweeps * costs.dual_sweep_cost(size) + NEGLIGIBLE_WORK / 2
        newton = min(costs.newton_cost(size, kinked), costs.interior_point_cost(size))
        # The tiers take no rescaled features, and the rounds do not scale to many ranks.
        rescaled = problem.standardize and size.n_ranks > 1 and size.nnz >= LEAST_SMOOTH_VALUES
        primal, dual = not kinked and settings.dual is False, "dual_coordinate_descent"
        table = (
            (not free and primal, "proximal_newton", ""),
            (not free, dual, "the settings ask for rounds"),
            (settings.dual is True, dual, "dual=True asks for it"),
            (n_in_batch > 1, "proximal_newton", ""),
            (newton <= sweeps, legs[0].method, "Newton's steps are expected to cost least"),
            (primal or (rescaled and not kinked), "proximal_newton", ""),
            (True, dual, "sweeps are expected to cost least"),
        )
        method, reason = next((method, reason) for holds, method, reason in table if holds)
        legs = led_by(method, legs, size)
    return legs if free else [Leg(legs[0].method, passes=LAST_RESORT), *legs[1:]], reason


def led_by(method: str, legs: list[Leg], size: Size) -> list[Leg]:
    """The route with this method's last leg first. A new one gets the budget of a hard dual."""
    own = {leg.method: leg for leg in legs}
    first = own.get(method, Leg(method, HARD_SWEEPS * costs.dual_sweep_cost(size)))
    return [first, *(leg for leg in legs if leg is not first)]


def reduces_in_single(problem: Problem, settings: Settings) -> bool:
    """A smooth loss feels the rounding of float32 only to second order."""
    return not problem.has_kink and settings.tol >= 1e-7


def reduction_budget(data: Dataset, problem: Problem, settings: Settings, n_fits: float) -> float:
    """The effort after which wide data is reduced, if so many fits share that. Zero is at once."""
    size, n, p = data.size, data.n_samples, data.n_features
    weights = problem.penalty_weights
    ridge = problem.has_plain_ridge and (weights is None or weights.all())
    wide = p > 1.5 * n or p > max(n, size.widest_gram)
    free = may_use_gram(settings, data.comm.stale) and isinstance(settings.precompute, str)
    if not (ridge and wide and free and n * n <= size.reduced_cells):
        return math.inf
    if is_small(data, settings) and steps_are_cheap(size):
        return math.inf
    cost = costs.reduction_cost(size, reduces_in_single(problem, settings))
    each = WIDE_PASSES / 4 * n * n
    # The dual of an SVM needs as many sweeps on the reduction, so only their price falls. But ranks
    # undo each other's steps on dense rows, and one of them can sweep the reduction alone.
    crawls = size.n_ranks > 1 and not size.sparse
    share = BEFORE_REDUCING * (1 if not problem.is_svm else 1 / 2 if crawls else 2)
    return 0.0 if cost / n_fits + each <= WIDE_PASSES * size.nnz else share * (cost + each)


def may_ascend(data: Dataset, problem: Problem, settings: Settings) -> bool:
    """Whether a GLM may start with sweeps of its dual. With few features a Hessian is as cheap."""
    size, free = data.size, is_smooth(data, problem, settings) and settings.precompute is not True
    wide = size.n_features > 2 * FEW_COORDINATES and size.nnz >= LEAST_SMOOTH_VALUES
    # Products with dense rows serve many outputs at once in registers, and sweeps cannot.
    free = free and (size.sparse or not problem.has_many_outputs)
    # On four ranks the sweeps take three times the passes, and twice as long as Newton's steps.
    free = free and size.n_ranks == 1
    return free and wide and not steps_are_cheap(size)


def ascent_budget(size: Size, load: float) -> float:
    """The passes that those sweeps get. `load` is a row's mean curvature over the ridge.

    Newton's steps take over once a whole Hessian would have paid. On dense data a sample of the
    rows gives that so cheaply that they go first, unless the ridge is strong.
    """
    whole = (costs.hessian_cost(size) + costs.cholesky_cost(size.n_features)) * size.sparse
    budget = min(FEWEST_ASCENT_PASSES + whole / size.pass_size, HARD_SWEEPS)
    return budget * (size.sparse or load <= DENSE_ASCENT_LOAD)


def uses_tiers(size: Size, intercept: bool, settings: Settings, stale: bool) -> bool:
    """For the dual of an SVM whose features are not rescaled. The paper's rules need the rounds.

    Text without an intercept has no heavy feature, and in one process takes 1.5 times as long.
    """
    large = size.sparse and size.nnz >= LARGE_DUAL
    light = not intercept and size.n_samples < min(LONG_COLUMN, size.n_features)
    pays = size.n_ranks > 1 or (not light if large else settings.tau == "auto")
    return pays and may_search(settings, stale) and settings.working_set


def gathers_samples(size: Size, smooth: bool) -> bool:
    """Whether rank 0 had better sweep all rows alone. A plain hinge takes many short sweeps."""
    if size.n_ranks == 1 or size.tall or (smooth and size.nnz > FEW_TIERED_VALUES):
        return False
    return costs.worth_gathering(size.link, size.nnz)


def decomposes(size: Size, must: bool) -> bool:
    """Whether to find the shorter side's eigenvectors. If one `must`, only room decides."""
    cheap = size.n_features**2 <= FACTOR_CELLS * size.nnz and size.n_samples > size.n_features
    if size.sparse and not (must or cheap):
        return min(size[:2]) <= LARGEST_GRAM
    return min(size[:2]) ** 2 <= max(
        size.reduced_cells, LARGEST_SPECTRUM**2 * (size.n_ranks == 1), SQUARE_BYTES / GRAM_BYTES
    )


# The method for one quadratic model.

#: Up to this many coordinates the Gram method always wins.
TINY_GRAM = 32
#: Rounds are expected to need this many sweeps on dense least squares, and this many otherwise.
DENSE_SWEEPS, OTHER_SWEEPS = 60, 8
#: L-BFGS is well conditioned from this many samples for each coordinate.
ROWS_PER_COORDINATE = 2
#: The preconditioner grows into a Gram matrix that serves this many Newton steps.
KEPT_STEPS = 8


class Model(NamedTuple):
    """What matters of a working set's quadratic model."""

    n_coordinates: int
    #: The values that its columns store, and the effort of a sweep over them.
    stored: float
    sweep: float
    #: Whether its penalty has no kink, and whether its Hessian is the same at every step.
    smooth: bool
    constant: bool
    n_outputs: int
    #: Whether the Hessian couples the outputs.
    coupled: bool
    may_iterate: bool


def _rows_pay(size: Size, model: Model) -> bool:
    """Whether iterations on the rows beat sweeps over columns, even where nothing need be sent."""
    if model.smooth:
        large = size.n_ranks == 1 or model.n_outputs > 1 or model.stored >= LEAST_SMOOTH_VALUES
    else:
        rows = max(LONG_COLUMN, ROWS_PER_COORDINATE * model.n_coordinates)
        # On tall dense data, sweeps would first have to turn most of X into columns.
        tall = size.n_samples >= TALL * model.n_coordinates and model.stored > size.nnz / 2
        large = size.n_samples >= rows if size.sparse else tall and not model.constant
    return model.may_iterate and large


def gathers(size: Size, model: Model) -> bool:
    """Whether one rank had better run the rounds alone."""
    # A round sums a column for each output, and the ranks need half as many sweeps again.
    shared = size.n_samples * model.n_outputs
    cost = round_cost(shared, shared, size.sparse, size.n_ranks, size.link)
    slower = (
        model.n_outputs == 1 or BLIND_SWEEPS * (model.sweep / size.n_ranks + 2 * cost) > model.sweep
    )
    return size.n_ranks > 1 and slower and costs.worth_gathering(size.link, model.stored)


def matrix_free_method(size: Size, model: Model) -> tuple[str, str]:
    """The best method that needs no Gram matrix of all the model's columns, and the reason."""
    if _rows_pay(size, model):
        return "iterations", "a product reads the rows in order"
    narrow = model.may_iterate and model.n_coordinates <= size.n_samples
    if narrow and size.n_ranks > 1 and not gathers(size, model):
        return "iterations", "they send a shorter vector than rounds would"
    return "coordinate_descent", "sweeps over the working set are cheap"


def step_method(
    size: Size, model: Model, gram: tuple[float, float], spent: float, last_spent: float
) -> tuple[str, str, float]:
    """The method, the reason, and its budget, after which the Gram method takes over.

    `gram` is the effort of building that matrix and of a step with it. `spent` is that of all steps
    which one matrix would have served, and `last_spent` that of the last.
    """
    (method, reason), (build, solve) = matrix_free_method(size, model), gram
    if size.n_ranks > 1 and size.tall and not model.coupled and not _rows_pay(size, model):
        return "gram", "ranks hold tall data", math.inf
    kept = method == "iterations" and model.smooth and not model.constant
    if kept and model.n_coordinates > 2 * FEW_COORDINATES:
        build, solve = KEPT_STEPS * build, KEPT_STEPS * solve
    n_sweeps = DENSE_SWEEPS if model.constant and not size.sparse else OTHER_SWEEPS
    if build + solve <= n_sweeps * model.sweep:
        return "gram", "the matrix costs less than sweeps are expected to", math.inf
    if build + solve <= spent and solve <= last_spent:
        return "gram", "iterations have cost as much as the matrix does", math.inf
    return method, reason, max(1.1 * (build + solve) - spent * model.constant, solve)


# Work that the problems of one fit share.

#: One strength of least squares is expected to take this many passes over X, and this many values
#: of Python's time.
SOLVE_PASSES, SOLVE_OVERHEAD = 4, 300_000
#: On a shared Gram matrix it takes this many multiplications for each cell of the support's rows.
PATH_WORK = 9
#: Copying, subtracting and centring a cell of a fold's matrix costs this many values.
GRAM_HANDLING = 4
#: Stretches pay from this many strengths.
LEAST_STRENGTHS = 10
#: A read of X is shared from this many problems, and by at most this many.
LEAST_BATCH, WIDEST_BATCH = 3, 32
#: Classes share sweeps of the dual below this stiffness.
SHARED_STIFFNESS = 30
#: A batch may hold this many bytes on a rank, or as many as X does.
BATCH_BYTES = 5e8
#: Each of its problems holds this many vectors of either length, beside its solutions.
BATCH_VECTORS = 16
#: A problem that takes its steps alone holds about this many.
JOB_VECTORS = 30


def shares_gram(
    size: Size, settings: Settings, stale: bool, n_problems: int, n_strengths: int
) -> bool:
    """Whether least squares with so many strengths each are solved from all columns' moments."""
    n, n_solves = size.n_features, n_problems * n_strengths
    if not may_use_gram(settings, stale) or not isinstance(settings.precompute, str | bool):
        return False
    if n_solves < 2:
        # One fit would build this matrix anyway, and read X twice more to check its step.
        large = not size.sparse and n <= FEW_COORDINATES and size.nnz >= NEGLIGIBLE_WORK
        small = size.n_ranks == 1 and not size.sparse and n <= min(size.n_samples, FEW_FEATURES)
        return large or (small and steps_are_cheap(size))
    # Beside the whole, a problem in progress holds its own matrix, a held-out one and a factor.
    at_once = min(n_problems, settings.n_threads) if size.n_ranks == 1 else 1
    if (1 + 3 * at_once) * n * n > 4 * size.widest_gram**2:
        return False
    build, solve = costs.hessian_cost(size), PATH_WORK * min(size.n_samples, n) * n / BLAS_SPEED
    cost = build + n_problems * GRAM_HANDLING * n * n + n_solves * solve
    affordable = build <= settings.max_iter * size.pass_size
    return affordable and cost <= n_solves * (SOLVE_PASSES * size.pass_size + SOLVE_OVERHEAD)


def stretches_pay(data: Dataset, settings: Settings, n_strengths: int) -> bool:
    # Ranks gain from the shorter gradients of sparse data. On dense data they take twice as long.
    allowed = data.comm.size == 1 or (data.partition == "samples" and data.sparse)
    allowed = allowed and may_choose(settings, data.comm.stale) and settings.working_set
    allowed = allowed and isinstance(settings.precompute, str | bool)
    return allowed and n_strengths >= LEAST_STRENGTHS


def leaps_pay(size: Size, problem: Problem, settings: Settings) -> bool:
    """For a fold of sparse least squares. A small one is solved at every strength, exactly."""
    sparse = problem.loss == "squared" and problem.l1_ratio > 0 and settings.working_set
    return bool(sparse and settings.only_scored and size.nnz >= NEGLIGIBLE_WORK / 2)


def is_smooth(data: Dataset, problem: Problem, settings: Settings) -> bool:
    """Whether the solution is smooth in the strength, and any method may find it."""
    return (
        problem.has_plain_ridge and not problem.has_kink and may_choose(settings, data.comm.stale)
    )


def shares_sweeps(data: Dataset, problem: Problem, settings: Settings, strength: float) -> bool:
    """For the classes of an SVM. Dense rows fill the vector units already."""
    size, plain = data.size, not problem.standardize and problem.penalty_weights is None
    allowed = size.n_ranks == 1 and may_choose(settings, False) and settings.working_set
    if not (allowed and plain and problem.is_svm and size.sparse and size.nnz >= LARGE_DUAL):
        return False
    dual = route(data, problem, settings, strength)[0][0].method == "dual_coordinate_descent"
    return dual and stiffness(data, problem, strength) < SHARED_STIFFNESS


def batch_width(data: Dataset, problem: Problem, settings: Settings, n_strengths: int) -> int:
    """How many problems may take their Newton steps together."""
    size = data.size
    # The dual wins on a wide SVM, and compiled steps on a small problem.
    wide = problem.is_svm and (size.n_samples < 2 * size.n_features or settings.dual is True)
    alone = wide or problem.has_many_outputs or problem.loss == "cox" or is_small(data, settings)
    if alone or settings.least_norm or not is_smooth(data, problem, settings):
        return 1
    each = BATCH_VECTORS * (size.n_samples / size.n_ranks + size.n_features)
    each += n_strengths * size.n_features
    return min(int(max(BATCH_BYTES, size.shard_bytes) / (8 * each)), WIDEST_BATCH)


def n_together(size: Size, problem: Problem, n_jobs: int, n_outputs: int) -> int:
    """How many folds or problems run together on ranks, so that they share their messages."""
    # In long rounds the SVM's classes evict each other's weights, and take 1.5 times as long.
    long = problem.is_svm and size.sparse and size.nnz > size.n_ranks * FEW_TIERED_VALUES
    if size.n_ranks == 1 or long:
        return 1
    each = 8 * JOB_VECTORS * n_outputs * (size.n_samples / size.n_ranks + size.n_features)
    # Where all columns fit a Gram matrix, no problem is to go without it.
    side = size.n_features if size.n_features <= LARGEST_GRAM else 0
    most = min(BATCH_BYTES / each, SQUARE_BYTES / (GRAM_BYTES * max(side, SMALL_GRAM) ** 2))
    return math.ceil(n_jobs / math.ceil(n_jobs / max(int(most), 1)))
