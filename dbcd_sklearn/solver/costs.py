"""What work costs, in "values": the time in which a sweep visits one stored value of sparse X.

Methods are chosen by these counts and never by a clock, so a seed fixes the result. Unless its
comment says otherwise, a constant of the solver was tuned on the benchmarks, in shared memory.
"""

from __future__ import annotations

import math

from ..distributed.communicator import Link
from .data.size import Size

#: BLAS does this many multiplications for each value of work.
BLAS_SPEED = 10.0
#: Adding a product of sparse values to a matrix that is not in the cache costs this many values.
SPARSE_PRODUCT = 4
#: A block's step costs this many values beside its column.
BLOCK_OVERHEAD = 16
#: Python adds this many values to a sweep, and as many to planning it.
SWEEP_OVERHEAD = 20_000
#: Starting and joining a team of threads costs this many values.
THREAD_LATENCY = 10_000
#: Any fit can spare this many values.
NEGLIGIBLE_WORK = 1e6
#: A kernel visits at most this many values in one call, since Ctrl-C waits for it.
LONGEST_ROUND = 1e8
#: One value takes this many seconds, as measured. It converts a link's costs into work.
VALUE_SECONDS = 2e-9
#: Rank 0 takes a working problem alone only up to this many values, which are 96 MB.
GATHERED_VALUES = 8e6
#: Sending a problem to rank 0 may cost as much as this many sweeps over it.
GATHERED_SWEEPS = 60


def wire_cost(link: Link, n_messages: float, n_bytes: float) -> float:
    """What the link adds to messages between two ranks."""
    return (n_messages * link.latency + n_bytes / link.bandwidth) / VALUE_SECONDS


def breadth(size: Size, n_outputs: int) -> float:
    """What reading a value costs for so many outputs. One alone waits for memory.

    These lines were fitted to the products of `kernels/storage/outputs.pyx`.
    """
    if n_outputs == 1:
        return 1.0
    return max(n_outputs / 3, 2.5) if size.sparse else 1.7 + n_outputs / 12


def hessian_cost(size: Size) -> float:
    """Sparse rows that are well filled go through dense tiles."""
    cells = size.n_samples * size.n_features if size.sparse else size.nnz
    dense = cells * (1 + size.n_features / 2 / BLAS_SPEED)
    return min(size.nnz + size.nnz**2 / size.n_samples, size.nnz + dense) if size.sparse else dense


def cholesky_cost(n: int) -> float:
    return n**3 / 6 / BLAS_SPEED


def worth_gathering(link: Link, stored: float) -> bool:
    """Whether to send so many values to rank 0 once, at 12 bytes each, and solve there."""
    return stored <= GATHERED_VALUES and wire_cost(link, 0, 12) <= GATHERED_SWEEPS


def reduction_cost(size: Size, single: bool) -> float:
    pairs = size.nnz**2 / size.n_features / 2
    build = SPARSE_PRODUCT * pairs if size.sparse else pairs / BLAS_SPEED / (1 + single)
    return 2 * size.nnz + build + 2 * cholesky_cost(size.n_samples)


def small_step_cost(size: Size, n_columns: int, share: float = 1.0) -> float:
    """The work of a Hessian of so many columns, which hold this share of X, and of its factor."""
    part = size._replace(n_features=n_columns, nnz=int(share * size.nnz))
    # Sparse rows add only one triangle of their products, and that stays in the cache.
    triangle = part.nnz * (1 + part.nnz / part.n_samples / 2)
    return min(hessian_cost(part), triangle) + cholesky_cost(n_columns)


# Guesses at the effort of a whole fit by each formulation, from typical counts of its steps.


def dual_sweep_cost(size: Size) -> float:
    return size.pass_size + BLOCK_OVERHEAD * size.n_samples + SWEEP_OVERHEAD


def newton_cost(size: Size, kinked: bool) -> float:
    """An SVM takes 12 steps, or 25 on a plain hinge. Their updates add up to four Hessians."""
    if size.n_features > size.widest_gram:
        return math.inf
    step = size.nnz + 8 * size.n_samples + SWEEP_OVERHEAD + cholesky_cost(size.n_features)
    return (25 if kinked else 12) * step + 4 * hessian_cost(size)


def interior_point_cost(size: Size, kinked: bool = False) -> float:
    """Fifteen steps, each by a factorisation or by 100 iterations, or 500 under an L1 term."""
    step: float = (500 if kinked else 100) * size.pass_size
    if size.n_features <= size.widest_gram:
        step = min(step, hessian_cost(size) + cholesky_cost(size.n_features))
    return 15 * (step + 5 * size.pass_size + 40 * size.n_samples + 10 * SWEEP_OVERHEAD)
