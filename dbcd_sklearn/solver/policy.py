"""Every choice that changes the speed of a fit and not its answer: method, threads and `tau`.

These are pure functions of counted work, so a seed fixes the result. The unit of work, "values",
is the time in which a sweep visits one stored value of a sparse matrix. A constant's comment gives
its unit and its origin: "tuned" by hand on the benchmark, where threads and ranks share memory; or
a "limit" on memory or waiting. What rests on the precision of float64 is not here.
"""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import numpy as np

from .. import theory
from ..distributed.communicator import Link
from .spec import MARGIN_LOSSES, Array, Problem, Settings

BLAS_SPEED = 10.0  # Multiplications by BLAS for each value; tuned.
BLOCK_OVERHEAD = 16  # Values for a block's step, beside its column; tuned.
SWEEP_OVERHEAD = 20_000  # Values that Python adds to a sweep, and again to its planning; tuned.
LONGEST_STEP = 100  # Passes between two checks; a limit on how long callbacks and checkpoints wait.
LONGEST_EFFORT = 1e9  # Values that short rounds may take beyond that; the same limit.
VALUE_SECONDS = 2e-9  # Seconds for a value, by which a link's costs are compared; measured.
MOST_SWEEPS = 1000  # Sweeps between two checks; the same limit.

# The data

LARGEST_GRAM = 3000  # Coordinates of a dense matrix that is built unasked; a limit of 72 MB.
SMALL_GRAM = 1000  # Coordinates of one that is always affordable; a limit of 8 MB.
GRAM_ROOM = 0.75  # Shards that the four matrices of one build may take; a limit.
PACKING_ROOM = 0.5  # Shards that may be copied for the sake of a Gram matrix; a limit.
ROW_PACKING_ROOM = 1.25  # Mean shards that a rank may copy for L-BFGS; a limit.
TALL = 10  # Samples for each feature; tuned.
TINY = 5000  # Cells of a matrix on which only overhead counts; tuned.
FEW_FEATURES = 200  # Features for which ranks turn their columns into rows; tuned.
LARGEST_SPLIT_GRAM = 200  # Coordinates, where each takes an exchange; a limit.
MOST_SHARED = 0.8  # Shared entries, as a fraction, above which renumbering does not pay; tuned.


class Size(NamedTuple):
    """All of X, over all ranks."""

    n_samples: int
    n_features: int
    nnz: int
    sparse: bool
    n_ranks: int
    #: The bytes that a rank holds on average.
    shard_bytes: float
    link: Link = Link()

    @property
    def pass_size(self) -> int:
        return max(self.nnz, self.n_samples, self.n_features)

    @property
    def tall(self) -> bool:
        return is_tall(self.n_samples, self.n_features)

    @property
    def widest_gram(self) -> int:
        """The most coordinates in a Gram matrix or Hessian that the solver chooses to build."""
        if self.n_ranks == 1:
            return LARGEST_GRAM
        side = math.sqrt(GRAM_ROOM * self.shard_bytes / (4 * 8))
        return min(max(int(side), SMALL_GRAM), LARGEST_GRAM)


def is_tall(n_samples: int, n_features: int) -> bool:
    """Whether ranks had better sum a Gram matrix than a vector as long as the samples."""
    return n_features <= SMALL_GRAM and n_samples >= TALL * n_features


def may_choose(settings: Settings, stale: bool) -> bool:
    """Whether the user left the method to the solver. If not, the rounds run."""
    return settings.tau == "auto" and settings.step == "search" and not stale


def may_use_gram(settings: Settings, stale: bool) -> bool:
    return may_choose(settings, stale) and settings.precompute is not False


def keeps_columns(size: Size, settings: Settings, stale: bool) -> bool:
    """Whether ranks that have columns keep to them. The Gram matrix needs whole rows."""
    wanted = (
        size.n_features <= FEW_FEATURES or size.tall or not isinstance(settings.precompute, str)
    )
    return not (wanted and may_use_gram(settings, stale))


# The formulation

NEWTON_STEPS, NEWTON_HESSIANS = 25, 4  # Steps, and whole Hessians, of a typical fit; tuned.
WARM_STEPS, WARM_HESSIANS = 8, 2  # The same after sweeps, with Hessians of the active rows; tuned.
STIFF, PROBING_PASSES = (
    30,
    4,
)  # The stiffness from which the dual gets so few passes at first; tuned.
DENSE_STIFF_SWEEPS, SPARSE_STIFF_SWEEPS = 2, 12  # Its sweeps for each unit of stiffness; tuned.
NEWTON_PASSES = 100  # Passes within which Newton's method goes first; tuned.
NEGLIGIBLE_WORK = 1e6  # Values that any fit can spare; tuned.
HESSIAN_UPDATE = 100_000  # Values that updating a Hessian must save over rebuilding it; tuned.
SINGULAR_DUAL = 2  # Samples for each feature above which the dual takes no Gram matrix; tuned.


def formulation(
    size: Size, problem: Problem, settings: Settings, stale: bool
) -> Literal["primal", "svm_newton", "svm_dual"]:
    if problem.l1_ratio > 0 or problem.loss not in MARGIN_LOSSES:
        return "primal"
    # With few features a Newton step costs a few passes, and no scaling of the data slows it.
    few_features = newton_cost(size) <= NEWTON_PASSES * size.pass_size + NEGLIGIBLE_WORK
    if may_choose(settings, stale) and settings.dual is not True and few_features:
        return "svm_newton"
    # The tiers take no rescaled features, and the rounds on the dual do not scale to many ranks.
    rescaled = problem.standardize and size.n_ranks > 1 and size.nnz >= LEAST_SMOOTH_VALUES
    rescaled = rescaled and may_choose(settings, stale) and settings.dual is not True
    primal = MARGIN_LOSSES[problem.loss] and (settings.dual is False or rescaled)
    return "primal" if primal else "svm_dual"


def hessian_cost(size: Size) -> float:
    if size.sparse:
        return size.nnz + size.nnz**2 / size.n_samples
    return size.nnz * (1 + size.n_features / 2 / BLAS_SPEED)


def cholesky_cost(n: int) -> float:
    return n**3 / 6 / BLAS_SPEED


def newton_cost(size: Size) -> float:
    """A guess at the work of a whole fit of the SVM by Newton's method."""
    if size.n_features > size.widest_gram:
        return math.inf
    step = size.nnz + cholesky_cost(size.n_features)
    return NEWTON_STEPS * step + NEWTON_HESSIANS * hessian_cost(size)


def dual_allowance(size: Size, spent: float, stiffness: float, n_active: float) -> float:
    """The passes left to the dual's sweeps. They lose at most what Newton's method would cost.

    With a squared hinge that can be foreseen. Its `stiffness` is a row's curvature over its
    ridge, and the sweeps grow with that once the active rows are too many to be independent.
    """
    allowance = newton_cost(size) / size.pass_size - spent
    if stiffness < STIFF:
        return allowance
    if not n_active:
        return min(allowance, PROBING_PASSES)
    share = n_active / size.n_samples
    rate = SPARSE_STIFF_SWEEPS if size.sparse else DENSE_STIFF_SWEEPS
    sweeps = rate * stiffness * (2 * n_active > size.n_features)
    steps = WARM_STEPS * (2 * size.nnz + cholesky_cost(size.n_features))
    newton = steps + WARM_HESSIANS * share * hessian_cost(size)
    return 0.0 if newton < sweeps * share * size.nnz else allowance


# The working set. All are tuned.

FEW_COORDINATES = 64  # Coordinates up to which choosing costs more than it saves.
FIRST_SET = 100  # Coordinates of the first set, at least.
FIRST_SPARSE_SET, FIRST_SPARSE_PART = 50_000, 10  # On sparse data, this part of at most so many.
CANDIDATE, URGENT = 0.7, 0.97  # Scores, over the penalty, that admit a block and pack new columns.
WEAK_PENALTY = 100  # The top score, over the penalty, at which tall data takes all blocks at once.
FULL_SET, GROWTH = 0.8, 3  # If this fraction of a set was used, the next adds so many supports.
SIZEABLE_SET, WANTED_BLOCKS = 1 / 8, 0.75  # Fractions of all blocks; see `takes_all`.
HELD_MARGIN = 0.2  # The slope, over the steepest, that leaves a sample on its bound in the dual.
FARTHEST_GUESS = 1.5  # Steps of the last length by which a path is extended in a straight line.


def takes_all(n_blocks: int, n_support: int, n_violating: int, growth: int) -> bool:
    """Whether a set that keeps outgrowing itself had better jump to all blocks.

    Each set on the way would be solved only for the next one to undo that.
    """
    sizeable = growth > 1 and growth * n_support >= SIZEABLE_SET * n_blocks
    return sizeable and n_support + n_violating >= WANTED_BLOCKS * n_blocks


def first_working_set(height: int, n_coordinates: int, sparse: bool) -> float:
    """Sparse columns are short, so a large first set costs little and saves several checks."""
    part = min(height, n_coordinates, FIRST_SPARSE_SET) / FIRST_SPARSE_PART
    return max(FIRST_SET, part * sparse)


# How far to solve it. Progress is how far a sweep moves, over how far the first one did.

LEAST_PROGRESS, MOST_PROGRESS = 1e-7, 0.5  # Bounds on a step's goal; tuned.
AIM = 0.5  # Thresholds of the gap at which a step aims; tuned.
NEWTON_PROGRESS = 0.1  # The loosest final goal on the model of a loss that is not quadratic; tuned.
PRIMAL_ENOUGH, PRIMAL_EFFORT = 0.3, 1.0  # Progress that will do after so many passes; tuned.
HINGE_ENOUGH, SQUARED_HINGE_ENOUGH, DUAL_EFFORT = 0.05, 0.005, 3.0  # The same in the dual; tuned.
LARGE_FALL = 0.9  # The loss after a step, over that before, at which multiples are tried; tuned.
KEPT_CURVATURE = 0.3  # The share of a refused step's curvature that outlasts each step; tuned.
MULTIPLE_STEPS, LEAST_MULTIPLE_STEP = 4, 0.03  # Newton steps on the multiple, and the least; tuned.


class Goal(NamedTuple):
    """When to stop a step."""

    #: The progress at which the fit is expected to have converged.
    final: float
    #: The progress that will do otherwise, once `effort` passes have been spent.
    enough: float
    effort: float
    #: The most passes to spend.
    budget: float

    def progress(self, spent: float) -> float:
        """The progress that ends the step now."""
        return max(self.final, self.enough) if spent >= self.effort else self.final


def _final_progress(threshold: float, gap: float, smooth: bool, floor: float = 0.0) -> float:
    """A smooth problem's gap falls as the square of the progress."""
    final = AIM * threshold / (gap or math.inf)
    return min(max(math.sqrt(final) if smooth else final, floor, LEAST_PROGRESS), MOST_PROGRESS)


def primal_goal(
    threshold: float, gap: float, smooth: bool, model_error: float, unsettled: float, budget: float
) -> Goal:
    """`model_error` is that of the quadratic model, and `unsettled` that of the working set."""
    final = _final_progress(threshold, gap, smooth, min(NEWTON_PROGRESS, model_error))
    return Goal(final, min(PRIMAL_ENOUGH, unsettled), PRIMAL_EFFORT, budget)


def dual_goal(threshold: float, gap: float, squared: bool, budget: float) -> Goal:
    enough = SQUARED_HINGE_ENOUGH if squared else HINGE_ENOUGH
    return Goal(_final_progress(threshold, gap, squared), enough, DUAL_EFFORT, budget)


# The inner method. All are tuned.

TINY_GRAM = 32  # Coordinates up to which the Gram method always wins.
DENSE_SWEEPS, OTHER_SWEEPS = 60, 8  # Sweeps that rounds are expected to need; the first if dense.
SPARSE_PRODUCT, CACHED_GRAM = 4, 256  # Values for a product in a sparse Gram matrix that is wider.
GRAM_SWEEPS = 30  # Sweeps over a Gram matrix in a typical step.
GRAM_CYCLES = 50  # The most exact solves in a step.
SWEEPS_PER_SOLVE, COORDINATES_PER_SWEEP = 6, 25  # So many sweeps, and one more for each so many.
GRAM_ROW = 3  # Multiplications for a value of a Gram matrix that a sweep reads.
CHEAP_SOLVE = 0.25  # Passes below which solving on may save the next check.
SINGLE_GRAM, SINGLE_GRAM_USES = 256, 4  # Coordinates above which float32 pays; steps it serves.
GATHERED_VALUES = 8e6  # Values of a working problem that rank 0 may take alone; a limit of 96 MB.
GATHERED_SWEEPS = 60  # Sweeps over it that sending it may cost.
GATHERED_BATCH = 2e6  # Values that it may receive at once; a limit of 24 MB.
LONG_COLUMN = 50_000  # Samples from which a residual leaves the cache, and sweeps slow down.
ROWS_PER_COORDINATE = 2  # Samples for each coordinate that keep L-BFGS well conditioned.
LEAST_SMOOTH_VALUES = 200_000  # Values from which conjugate gradients beat sweeps.
STIFFEST_COLUMN = 1e9  # A squared norm over its ridge, up to which that ridge can precondition.
LBFGS_PAIRS = 8  # Past steps that L-BFGS keeps.
FIRST_LBFGS_LENGTH = 0.5  # Preconditioned gradients in its first step.
WHOLE_STEP = 0.55  # The best length from which a whole step is taken, to land on zeros and bounds.
NOISY_COLUMN = 2  # Median sizes of a column that then stays in the working set.
REUSED_ROWS = 0.85  # The share of packed rows' values that a later working set must use.
HEAVY_COUNTS = (1024, 768, 512, 384, 256, 192, 128, 64, 32, 16)  # Columns of the heavy block.
SAMPLED_VALUES, SAMPLED_ROWS = 100, 10  # Values of each in its sample, and rows for each column.
SPARSE_HEAVY_PASSES, DENSE_HEAVY_PASSES = 2, 4  # Passes over the working set that it may cost.
REFACTORISATIONS = 60  # Its Cholesky factors in a step, as zeros come and go; weighted for ranks.
HEAVY_RIDGE = 0.01  # What is added to its unit diagonal, since one-hot fields make it singular.


class Candidate(NamedTuple):
    """A working set, and what the rounds have spent on those before it."""

    n_coordinates: int
    #: The values that its columns store.
    stored: float
    #: The work to complete its Gram matrix; None if the settings or the layout allow none.
    gram_cost: float | None
    constant_curvature: bool
    #: By all rounds whose Gram matrix would still be of use, and by those of the last step.
    spent: float
    last_spent: float
    #: Whether the settings, the layout and the penalty allow L-BFGS; and a solve on rank 0.
    may_use_rows: bool = False
    may_gather: bool = False
    #: Whether the penalty has no kink and no bound.
    smooth: bool = False


def inner_method(
    size: Size, settings: Settings, work: Candidate
) -> Literal["gram", "lbfgs", "first_rank", "rounds"]:
    """Sweeps get the benefit of the doubt until they have spent what a Gram matrix would cost."""
    n, asked = work.n_coordinates, not isinstance(settings.precompute, str)
    by_rows = work.may_use_rows and rows_pay(size, work)
    if work.gram_cost is not None:
        if asked or n <= TINY_GRAM or (size.n_ranks > 1 and size.tall and not by_rows):
            return "gram"
        solve = _gram_solve_cost(n)
        n_sweeps = DENSE_SWEEPS if work.constant_curvature and not size.sparse else OTHER_SWEEPS
        expected = work.gram_cost + solve <= n_sweeps * (work.stored + 2 * SWEEP_OVERHEAD)
        overdue = work.gram_cost + solve <= work.spent and solve <= work.last_spent
        if n <= size.widest_gram and (expected or overdue):
            return "gram"
    if by_rows:
        return "lbfgs"
    if work.may_gather and worth_gathering(size.link, work.stored):
        return "first_rank"
    # What crosses the network is as long as the shorter side of the working problem.
    return "lbfgs" if work.may_use_rows and work.may_gather and n <= size.n_samples else "rounds"


def sweeping_allowance(size: Size, work: Candidate) -> float:
    """The passes after which rounds had better stop, since the Gram method will be overdue."""
    if work.gram_cost is None or work.n_coordinates > size.widest_gram:
        return math.inf
    solve = _gram_solve_cost(work.n_coordinates)
    return (
        max(work.gram_cost + solve - work.spent * work.constant_curvature, solve) / size.pass_size
    )


def _gram_solve_cost(n: int) -> float:
    return (n**3 / 12 + GRAM_SWEEPS * n * n) / BLAS_SPEED


def worth_gathering(link: Link, stored: float) -> bool:
    """Whether to send so many values to rank 0 once, at 12 bytes each, and solve there."""
    return stored <= GATHERED_VALUES and wire_cost(link, 0, 12) <= GATHERED_SWEEPS


def rows_pay(size: Size, work: Candidate) -> bool:
    """Whether L-BFGS on the rows beats sweeps over columns, even where nothing need be sent."""
    if work.smooth:
        return work.stored >= LEAST_SMOOTH_VALUES
    long_enough = size.n_samples >= max(LONG_COLUMN, ROWS_PER_COORDINATE * work.n_coordinates)
    return size.sparse and long_enough


def may_pack_rows(stored: float, room: float) -> bool:
    """Whether a rank may copy so many values of its rows. `room` is `PACKING_ROOM`, in values."""
    return stored <= room * ROW_PACKING_ROOM / PACKING_ROOM


def heavy_block(
    sizes: list[int], stored: float, height: int, sparse: bool, smooth: bool
) -> tuple[int, int, float]:
    """For the preconditioner: how many columns, the stride of its rows, and the work of it.

    `sizes` is what the heaviest columns store, from the top down, and `stored` what all do.
    """
    for count in HEAVY_COUNTS:
        count = min(count, len(sizes))
        stride = max(min(sizes[count - 1] // SAMPLED_VALUES, height // (SAMPLED_ROWS * count)), 1)
        pairs = height / stride * (sum(sizes[:count]) / height) ** 2 / 2
        cost = (pairs if sparse else pairs / BLAS_SPEED) + cholesky_cost(count)
        again = 0 if smooth else REFACTORISATIONS * cholesky_cost(count)
        if cost + again <= (SPARSE_HEAVY_PASSES if sparse else DENSE_HEAVY_PASSES) * stored:
            break
    return count, stride, cost


def gram_cost(size: Size, height: int, n: int, n_new: int, new: float, stored: float) -> float:
    """The work to add `n_new` of `n` columns, which store `new` of their `stored` values."""
    if not n_new:
        return 0.0
    if size.sparse:
        product = SPARSE_PRODUCT if n > CACHED_GRAM else 1
        return size.pass_size + product * new * (stored - new / 2) / max(height, 1)
    return stored + n_new * (stored - new / 2) / BLAS_SPEED


# One Gram matrix for many folds, targets or strengths

SOLVE_PASSES, SOLVE_OVERHEAD = 4, 300_000  # Passes and values of a strength on X itself; tuned.
PATH_SWEEPS = 3  # Sweeps over the support's rows of the matrix for a strength; tuned.
GRAM_HANDLING = 4  # Values to copy, subtract and centre a cell of a fold's matrix; tuned.


def shares_gram(
    size: Size, settings: Settings, stale: bool, n_problems: int, n_strengths: int
) -> bool:
    """Whether problems with so many strengths each are to be solved from all columns' moments."""
    n, n_solves = size.n_features, n_problems * n_strengths
    allowed = may_use_gram(settings, stale) and settings.selection == "cyclic"
    if not allowed or not isinstance(settings.precompute, str | bool):
        return False
    if n_solves < 2:
        # One fit would build this matrix anyway, and read X twice more to check its step.
        return not size.sparse and n <= FEW_COORDINATES and size.nnz >= NEGLIGIBLE_WORK
    # Beside the whole, a problem in progress holds its own matrix, a held-out one and a factor.
    at_once = min(n_problems, settings.n_threads) if size.n_ranks == 1 else 1
    if (1 + 3 * at_once) * n * n > 4 * size.widest_gram**2:
        return False
    build = hessian_cost(size)
    solve = PATH_SWEEPS * GRAM_ROW * min(size.n_samples, n) * n / BLAS_SPEED
    cost = build + n_problems * GRAM_HANDLING * n * n + n_solves * solve
    affordable = build <= settings.max_iter * size.pass_size
    return affordable and cost <= n_solves * (SOLVE_PASSES * size.pass_size + SOLVE_OVERHEAD)


def keeps_folds(size: Size, n_folds: int) -> bool:
    """Whether all folds' held-out matrices fit at once, so that their sum can be the whole."""
    room = max(GRAM_ROOM * size.shard_bytes, 8 * 4 * SMALL_GRAM**2)
    return 0 < 8 * n_folds * size.n_features**2 <= min(room, 8 * size.widest_gram**2)


# Stretches of a path on few of the columns. All are tuned.

LEAST_STRENGTHS, LONGEST_STRETCH = 10, 32  # Strengths of a path that repays them; of one stretch.
DENSE_STRETCH, SPARSE_STRETCH = 100, 10_000  # Columns of a stretch, besides so many supports:
STRETCH_SUPPORTS, STRETCH_SHARE = 2, 0.2  # and the most, as a fraction of all columns.
STRETCH_REACH = 0.8  # Its last level, over the top score of the columns that it leaves out.
STRAY = 0.5  # How far its residuals are expected to leave their plane, over the last ones.


def stretches_pay(size: Size, settings: Settings, n_strengths: int) -> bool:
    allowed = size.n_ranks == 1 and may_choose(settings, False) and settings.working_set
    allowed = allowed and isinstance(settings.precompute, str | bool)
    return allowed and n_strengths >= LEAST_STRENGTHS and stretch_columns(size, 0, 0) > 0


def stretch_columns(size: Size, n_support: int, n_failures: int) -> int:
    """None if too many. The count doubles with each stretch in a row that solved nothing."""
    least = SPARSE_STRETCH if size.sparse else DENSE_STRETCH
    count = int(least + STRETCH_SUPPORTS * n_support) << n_failures
    return count if count <= STRETCH_SHARE * size.n_features else 0


def longest_stretch(size: Size) -> int:
    """Its residuals take at most a quarter of the room of X."""
    return min(LONGEST_STRETCH, size.nnz // (4 * size.n_samples))


# Sweeps that an SVM's classes share. All are tuned.

FEW_CLASSES, WIDEST_BATCH = (
    3,
    16,
)  # Classes for each thread that repay them; that fill a cache line.
SHARED_SWEEPS = 30  # Sweeps after which each class does better alone, on its own few rows.
SHARED_AIM, LEAST_SHARED_GAP = 0.2, 1e-6  # The gap at which they stop, over `tol`; and in float32.
EXACT_SWEEPS, STRETCH = 2, 1.3  # Sweeps before steps are lengthened, and by how much.


def classes_per_batch(size: Size, n_classes: int, settings: Settings) -> int:
    """For one thread, or 0 to solve each class alone. Dense rows fill the vector units already."""
    allowed = size.n_ranks == 1 and may_choose(settings, False) and settings.working_set
    large = size.sparse and size.nnz >= LEAST_TIERED_VALUES and settings.max_iter > SHARED_SWEEPS
    n_batches = settings.n_threads * math.ceil(n_classes / (WIDEST_BATCH * settings.n_threads))
    count = math.ceil(n_classes / n_batches)
    return count if allowed and large and count >= FEW_CLASSES else 0


# The rounds: threads and `tau`. All are tuned.

THREAD_LATENCY = 10_000  # Values to start and join a team of threads.
DENSE_SPEED = 10  # Dense values swept for each sparse one.
MERGE_COST = 1.5  # Values to merge and apply an entry of the shared vector.
RANK_LATENCY, SEND_COST = 60_000, 3  # Values for a message, and for an entry, at each doubling.
BLIND_SWEEPS = 1.5  # Sweeps that workers who do not see each other's steps need for each one.
BAND_LATENCY = 50  # Values for threads to add up their bands of one column.
LEAST_BANDED, BAND_GAIN = (
    4000,
    0.85,
)  # Such sums that repay cutting; the most work that bands leave.
LEAST_SAVING = 3  # Rounds' costs that a sweep must save by using threads.
LEAST_THREADED = 2  # Rounds' costs that a rank's columns must store for it to use threads.
MOST_ROUNDS = 32  # Rounds of a sweep.
CROWDED_ROUNDS, CROWDED_RATE = 4, 5  # Rounds that crowded entries need; how soon they get them.
HALF_LOAD = 0.5  # The load of an entry at which half of the other workers repeat a change to it.
SHUFFLED_RUNS, LONGEST_RUN = 4096, 16  # Blocks for each block of a run; the most blocks in a run.
SHRINK = 10  # The longest step, over the slack, below which a resting block drops out.
SLOW = 0.15  # How far a sweep moves, over the one before, when progress is slow.
HOT = 2  # Times the mean move for its size that gets a block swept again.
LONG_STEP, SETTLING_SHARE = 10, 0.2  # Passes of a step that ends on its heavy blocks; their share.
SWEEPING_PASSES, SWEEPING_VALUES = 30, 1e8  # Passes, and values, after which sweeps try a check.
HEAVY_CURVATURE, SETTLED = 20, 0.03  # Median curvatures of such a block; the progress to make.
DENSE_KEPT = 0.75  # The most blocks, as a fraction, that shrinking may leave of a dense set.
DENSE_HOT = 0.75  # The least share of the moves in a dense set's hot blocks; chance gives 0.57.
EXTRAPOLATED_STEPS = 5  # Steps whose span is searched.
NOTING_COST = 8  # Values to sweep for each entry that noting a point copies.
STALE_ROUNDS = 4  # Rounds between two drains, for each round of delay.


def wire_cost(link: Link, n_messages: float, n_bytes: float) -> float:
    """What the link adds to messages between two ranks."""
    return (n_messages * link.latency + n_bytes / link.bandwidth) / VALUE_SECONDS


def round_cost(n_entries: float, n_shared: int, sparse: bool, n_ranks: int, link: Link) -> float:
    """What a round costs besides its updates: the paper's `T_2`."""
    if n_ranks == 1:
        return THREAD_LATENCY * (1 if sparse else DENSE_SPEED) + MERGE_COST * n_entries
    sending = RANK_LATENCY + SEND_COST * n_shared + wire_cost(link, 2, 8 * n_shared)
    return MERGE_COST * n_entries + sending * math.log2(n_ranks)


def blocks_per_round(tau: int | float, n_blocks: int) -> int:
    """An explicit `tau` as a count."""
    count = math.ceil(tau * n_blocks - 1e-9) if isinstance(tau, float) and tau <= 1 else int(tau)
    return max(1, min(count, n_blocks))


def n_workers(settings: Settings, n_blocks: int, stored: int, cost: float, n_ranks: int) -> int:
    """The threads of a rank whose blocks store so many values. `cost` is a round's on one rank."""
    if not isinstance(settings.tau, str):
        return min(settings.n_threads, blocks_per_round(settings.tau, n_blocks))
    return 1 if n_ranks > 1 and stored < LEAST_THREADED * cost else settings.n_threads


def threads_pay(work: float, n_workers: int, cost: float) -> bool:
    """Whether a sweep of so much work repays the `cost` of a round."""
    return work * (1 - BLIND_SWEEPS / n_workers) >= LEAST_SAVING * cost


def band_latency(sparse: bool) -> int:
    return BAND_LATENCY * (1 if sparse else DENSE_SPEED)


def bands_might_pay(stored: int, n_columns: int, n_threads: int, sparse: bool) -> bool:
    least_span = stored / n_threads + n_columns * band_latency(sparse)
    return stored >= LEAST_BANDED * band_latency(sparse) and least_span < BAND_GAIN * stored


def bands_pay(work: float, span: float, n_workers: int, cost: float, alone: bool) -> bool:
    """Whether a sweep in bands, of which the longest take `span`, beats the other ways."""
    n_rounds = rounds_per_sweep(work, n_workers, cost, False)
    other = work if alone else BLIND_SWEEPS * work / n_workers + n_rounds * cost
    return span + THREAD_LATENCY < min(other, BAND_GAIN * work)


def rounds_per_sweep(work: float, n_workers: int, cost: float, crowded_ranks: bool) -> int:
    """Rounds cost time, and so do the extra sweeps that long rounds bring."""
    ratio = work / n_workers / cost
    n_rounds = min(max(int(math.sqrt(ratio / 2)), 1), MOST_ROUNDS)
    # Ranks that all correct the same few entries can need ten times the sweeps.
    least = min(int(CROWDED_RATE * math.sqrt(ratio)), CROWDED_ROUNDS)
    return max(n_rounds, least) if crowded_ranks else n_rounds


def eso_tau(s: int, xi: int, stored: float, n_threads: float, cost: float, n_ranks: int) -> int:
    """The paper's best `tau` for `s` blocks on each rank, which store so many values."""
    block_cost = (stored + 1) / s + BLOCK_OVERHEAD
    return max(1, round(theory.optimal_tau(s, xi, n_ranks, block_cost / n_threads / cost)))


# The tiers of the SVM's dual. All are tuned. A load counts the rows that an entry would make up.

LEAST_TIERED_VALUES = 100_000  # Values below which one process does better with a Gram matrix.
TIER_PATIENCE = 100  # Passes after which it turns to the rounds and the Gram method all the same.
SMOOTH_THREAD, HINGE_THREAD = 6, 16  # Values for each entry of its view that repay a thread.
FEW_TIERED_VALUES = 1e6  # Values below which exchanges outweigh the sweeps of a squared hinge.
RUN_VALUES, LEAST_RUNS = 4000, 1500  # Values that are read in a row; runs that a sweep shuffles.
HEAVY_LOADS = (3.0, 1.0, 0.3, 0.1)  # Loads from which entries are heavy; the last for a hinge.
LIGHT_STIFFNESS = 2  # Rows' curvatures that the light entries may have along the mean row.
DAMPING, HINGE_RANK_DAMPING = 0.03, 0.1  # The proximal term's weight for each unit of load.
BALANCED = 0.3  # Its share of the gap, over the losses', below which that weight recovers.
LIGHT_HALF_LOAD = 2.0  # The load at which half of the other workers repeat a light change.
FIRST_HALF_LOAD, LARGEST_HALF_LOAD = 1.0, 2.0  # The same for a heavy change in a round.
OFTEN_SHORTENED, MILD_CLASH = 1 / 8, 0.2  # Shares of rounds, and of curvature, that adjust it.
WHOLE_ROUND = 0.6  # The best length from which a whole step is taken.
THREAD_ROUNDS, RANK_ROUNDS = 3, 11.5  # Rounds of a sweep, over the root of the workers.
LEAST_RANK_ROUNDS, WIRE_SWEEPS = 4, 4  # The fewest; sweeps that their messages may cost.
LONGEST_ROUND = 1e8  # Values that a worker visits in a round; a limit on how long Ctrl-C waits.
PLAIN_SWEEPS = 4  # Sweeps before steps are lengthened and shortened.
ONWARD, BACKWARD = 1.5, 0.7  # Exact steps, if a row goes on as it did and if it turns back.
SLOW_TIERS = 0.5  # A sweep's gap, over the one before, when progress is slow.
HOT_SHARE, HOT_MOVES = 0.025, 0.15  # The hot share of rows; the share of moves they must make.
HOT_SWEEPS = 10  # Sweeps over them.
SINGLE_MESSAGE_TOL = 1e-5  # The least `tol` at which changes travel as float32.
COARSE_ERROR = 0.05  # The share of a round's change that rounding it to 16 bits may be.
ROUNDED_SHARE = 0.05  # Of the weights' distance that `tol` allows, what 16-bit changes may take.
HINGE_FALL, SQUARED_HINGE_FALL = 1e3, 1e6  # The gap's fall after which dropped rows are rechecked.
NEARLY_DONE = 5  # Thresholds within which that waits for the end.
FIRST_TRUST, LEAST_TRUST, MOST_TRUST = 0.5, 0.3, 10  # True gaps, over those that sweeps see.


def uses_tiers(size: Size, intercept: bool, settings: Settings, stale: bool) -> bool:
    """For an SVM whose features are not rescaled.

    A sweep costs half as much again as in the rounds. One process gains that back only where
    features are very heavy, as the intercept is.
    """
    heavy = intercept or size.n_samples >= LONG_COLUMN
    pays = size.n_ranks > 1 or (heavy and size.sparse and size.nnz >= LEAST_TIERED_VALUES)
    return pays and may_choose(settings, stale) and settings.working_set


def gathers_samples(size: Size, smooth: bool) -> bool:
    """Whether rank 0 had better sweep all rows alone. A plain hinge takes many short sweeps."""
    if size.n_ranks == 1 or size.tall or (smooth and size.nnz > FEW_TIERED_VALUES):
        return False
    return worth_gathering(size.link, size.nnz)


def tier_threads(n_threads: int, stored: int, n_entries: int, smooth: bool) -> int:
    needed = (SMOOTH_THREAD if smooth else HINGE_THREAD) * (n_entries + 2 * THREAD_LATENCY)
    return max(1, min(n_threads, stored // needed))


def run_length(n_rows: int, stored: int) -> int:
    return max(1, min(RUN_VALUES * n_rows // max(stored, 1), n_rows // LEAST_RUNS))


def least_heavy_load(loads: Array, row_size: float, smooth: bool) -> float:
    """Many mild entries add up to one stiff direction, so the light tier must not be too large."""
    mild, total = loads[loads > HEAVY_LOADS[-1] / 3], float(loads.sum())
    for least in HEAVY_LOADS[: -1 if smooth else None]:
        if row_size * float(np.square(mild[mild <= least]).sum()) <= LIGHT_STIFFNESS * total:
            break
    return least


def proximal_weight(n_ranks: int, smooth: bool) -> float:
    """Threads draw new rows for each sweep. Ranks do not, and with a plain hinge need more help."""
    return DAMPING if n_ranks == 1 or smooth else HINGE_RANK_DAMPING


def tier_rounds(work: float, n_workers: float, n_heavy: int, n_ranks: int, link: Link) -> int:
    least = math.ceil(work / n_workers / LONGEST_ROUND) or 1
    if n_ranks == 1:
        return least if n_workers == 1 else max(least, int(THREAD_ROUNDS * math.sqrt(n_workers)))
    wire = wire_cost(link, 2, 4 * n_heavy) * math.log2(n_ranks)
    affordable = WIRE_SWEEPS * work / n_workers / wire if wire else math.inf
    wanted = RANK_ROUNDS * math.sqrt(n_workers)
    return max(least, LEAST_RANK_ROUNDS, int(min(wanted, affordable)))


def steers_coarsely(n_heavy: int, n_rounds: int, n_ranks: int, link: Link) -> bool:
    """Whether rounds send 16 bits for a heavy entry. Their sweep then needs an exact sum."""
    rounding = n_ranks * math.sqrt(n_ranks * n_heavy / 12) / 2**15
    saved = wire_cost(link, 0, 2 * n_heavy * n_rounds)
    return rounding <= COARSE_ERROR and saved > wire_cost(link, 2, 4 * n_heavy)


def next_half_load(half_load: float, shortened: float, clash: float) -> float:
    """Workers grow wary when their rounds are cut short, and bold when they barely clash."""
    if shortened > OFTEN_SHORTENED:
        return half_load / 2
    return min(1.5 * half_load, LARGEST_HALF_LOAD) if clash < MILD_CLASH else half_load


def hot_share(n_workers: float) -> float:
    return HOT_SHARE / math.sqrt(n_workers)


class TierGoal(NamedTuple):
    """When sweeps, which see each row's gap as they pass it, ask for a check."""

    trust: float
    fall: float
    tol: float

    @classmethod
    def after(cls, gap: float, estimate: float, smooth: bool, tol: float) -> TierGoal:
        """`gap` is the last check's, and `estimate` what the sweeps took it for, if any ran."""
        trust = min(max(gap / estimate, LEAST_TRUST), MOST_TRUST) if estimate else FIRST_TRUST
        return cls(trust, SQUARED_HINGE_FALL if smooth else HINGE_FALL, tol)

    def is_met(self, estimate: float, distance: float, first: float, objective: float) -> bool:
        """`estimate` is the losses' share of the gap, and `distance` the proximal term's."""
        expected, threshold = self.trust * estimate + distance, self.tol * objective
        fallen = not (estimate + distance) * self.fall > first
        return expected <= threshold or (fallen and not expected <= NEARLY_DONE * threshold)
