"""A head start on a small SVM: sweeps of its dual with nothing between them, while they pay.

Under a strong penalty a few sweeps solve the whole problem. Otherwise they soon slow down, and
leave multipliers that save the next method its first and dearest steps. Without them, a small
fit takes up to 5.3 times as long.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...kernels.descent.dense_model import DenseModel
from ...kernels.descent.sweeps import Sampler
from ...kernels.storage import passes
from ...kernels.storage.lines import Lines
from ...kernels.storage.matrix import Matrix
from ...kernels.svm.small_dual import SmallDual
from ..costs import BLOCK_OVERHEAD
from ..meter import Meter
from ..objectives.hinge import Hinge
from ..objectives.separable import Box
from ..quadratic.gram import DenseCurvature
from ..spec import Array, Settings

#: The sweeps are tried if their allowance pays for this many.
FEWEST_SWEEPS = 10
#: `C` times a mean row's squared norm may be this much for each sweep that it pays for.
SWEEP_STIFFNESS = 2
#: They get at least this share of it.
TRIAL = 0.1
#: They end if they are on course to need this many times their allowance again.
HOPELESS = 2
#: They aim at this share of the gap's threshold.
HEAD_START_AIM = 0.5
#: A sweep's call costs this many values.
SWEEP_CALL = 12_000
#: Up to this many stored values, rows that are taken in a random order come from the cache.
CACHED_VALUES = 200_000
#: Beyond that, the wait for each row costs this many values.
ROW_WAIT = 60
#: An exact solve on so many rows takes less time than a check.
EXACT_ROWS = 48


class SmallSweeps(NamedTuple):
    #: With the constant feature's last, whether or not there is one.
    weights: Array
    #: The multipliers times their signs.
    x: Array
    #: Whether these are expected to pass their check.
    done: bool


def sweep_small_dual(
    rows: Lines, constant: float, hinge: Hinge, allowance: float, settings: Settings, meter: Meter
) -> SmallSweeps | None:
    """Sweep from zero for at most the work `allowance`; or return None, if that is hopeless."""
    n, row_cost = rows.n_lines, rows.nnz / rows.n_lines + BLOCK_OVERHEAD
    n_sweeps = allowance / (n * row_cost + SWEEP_CALL)
    if n_sweeps < FEWEST_SWEEPS:
        return None
    norms = passes.squares(rows, None, 1) + constant * constant
    size = n if hinge.squared else np.abs(hinge.target).sum()
    if not hinge.cost @ norms <= SWEEP_STIFFNESS * n_sweeps * size:
        return None
    row_cost += ROW_WAIT * (rows.nnz > CACHED_VALUES)
    kernel, sampler = SmallDual(rows, constant, norms, hinge.table()), Sampler(settings.seed, 0)
    active, firm, dual, spent = np.arange(n), math.inf, 0.0, 0.0
    # The work and the least gap over its threshold so far, after each sweep.
    course, end = [(0.0, math.inf)], meter.passes + meter.left - 1
    while True:
        n_swept = len(active)
        n_active, gap, rise, steepest = kernel.sweep(sampler.draw(active, n_swept), firm)
        dual, spent = dual + rise, spent + n_swept * row_cost + SWEEP_CALL
        meter.passes += n_swept / n
        meter.add_rounds(1, 1)
        threshold = HEAD_START_AIM * settings.tol * dual
        done = gap <= threshold and n_swept == n
        if done or spent >= allowance or meter.passes >= end or not dual < math.inf:
            break
        if gap <= threshold:
            # The rows that rest may have been disturbed since they were last met.
            active, firm = np.arange(n), math.inf
            continue
        active, firm, (then, earlier) = active[:n_active], steepest, course[len(course) // 2]
        course.append((spent, least := min(gap / (threshold or 1e-300), course[-1][1])))
        foreseen = least * (least / earlier) ** (HOPELESS * allowance / (spent - then))
        if spent > TRIAL * allowance and foreseen > 1:
            break
    return SmallSweeps(kernel.weights, kernel.x.copy(), done)


def solve_margin(rows: Lines, constant: float, hinge: Hinge, x: Array) -> SmallSweeps | None:
    """Make a plain hinge's nearly optimal multipliers exact, if few are off their bounds."""
    box = Box(hinge.table())
    ids = box.moving(x).nonzero()[0]
    if not 0 < len(ids) <= EXACT_ROWS:
        return None
    free, box, moved, x = rows.take(ids), box.take(ids), x[ids], x.copy()
    panel = Matrix(free, False).gram_panel(np.arange(len(ids)), 0, None, None, None, 1)
    gram = np.add(panel[:-1, :-1], constant * constant, order="C")
    predictions = passes.dots(free, passes.combine(rows, x, 1), 1) + constant * constant * x.sum()
    x[ids] = DenseModel(gram, box.prox(DenseCurvature(gram)), moved, predictions).solve_on_support()
    return SmallSweeps(np.append(passes.combine(rows, x, 1), constant * x.sum()), x, True)
