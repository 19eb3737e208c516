"""The least-squares path of a fold, which leaps over some strengths and then goes back for them.

Between two solutions the predictions and the gradient follow without a pass, and the dual point
stays feasible. So the point on their line mostly meets `tol` as it is, and else is a close start.
Its held-out error can be off by half a percent, so there are no leaps where a strength may win.
Without leaps, `LassoCV` on wide genotypes takes twice as long.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from .. import driver
from ..data.dataset import Dataset
from ..spec import Observer, Problem, Settings, Solution, State

#: A leap grows while the gaps within it are below this share of their threshold.
ROOMY = 0.6
#: It holds at most this many solutions at once, and no more numbers than X has.
LONGEST_LEAP = 16
#: A strength cannot win if its held-out error is this many times the least so far.
BEYOND_THE_BEST = 1.01


def solve_path(
    data: Dataset,
    problem: Problem,
    strengths: Sequence[float],
    settings: Settings,
    start: State | None = None,
    observer: Observer | None = None,
) -> Iterator[Solution]:
    """Do as `driver.solve_path`. The observer sees a leap's end before the strengths up to it."""
    # The driver reads each strength when its turn comes, so those ahead can be reordered.
    order, done, leap, least = list(strengths), 0, 1, math.inf
    longest = min(max(data.size.nnz // data.n_features, 2), LONGEST_LEAP)
    solutions = driver.solve_path(data, problem, order, settings, start, observer)
    while run := order[done : done + leap]:
        order[done : done + leap], done = run[::-1], done + len(run)
        end, *between = (next(solutions) for _ in run)
        yield from reversed([end, *between])
        least = min(least, error := end.holdout_error or 0.0)
        if not error > BEYOND_THE_BEST * least:
            leap = 1
        elif any(len(each.history) > 1 for each in between):
            leap = max(leap - 1, 2)
        elif all(each.gap <= ROOMY * each.threshold for each in between):
            leap = min(leap + 1 + leap // 5, longest)
