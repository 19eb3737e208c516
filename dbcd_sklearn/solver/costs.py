"""What work costs, in "values": the time in which a sweep visits one stored value of sparse X.

Methods are chosen by these counts and never by a clock, so a seed fixes the result. Unless its
comment says otherwise, a constant of the solver was tuned on the benchmarks, in shared memory.
"""

from __future__ import annotations

from ..distributed.communicator import Link
from .data.size import Size

#: BLAS does this many multiplications for each value of work.
BLAS_SPEED = 10.0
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
