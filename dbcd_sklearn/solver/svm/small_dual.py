"""A head start on a small SVM: sweeps of its dual with nothing between them, while they pay.

Under a strong penalty a few sweeps solve the whole problem. Otherwise they soon slow down, and
leave multipliers that save the next method its first and dearest steps.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...kernels.descent.sweeps import Sampler
from ...kernels.storage import passes
from ...kernels.storage.lines import Lines
from ...kernels.svm.small_dual import SmallDual
from ..costs import BLOCK_OVERHEAD
from ..meter import Meter
from ..objectives.hinge import Hinge
from ..spec import Array, Settings

#: The sweeps are tried up to this product of `C` and a mean row's squared norm.
MILD = 30
#: They end if they are on course to need this many times their allowance again.
HOPELESS = 2
#: They aim at this share of the gap's threshold.
HEAD_START_AIM = 0.5
#: A sweep's call costs this many values.
SWEEP_CALL = 5000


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
    """Sweep from zero for at most the work `allowance`; or return None, if the problem is stiff."""
    n, norms = rows.n_lines, passes.squares(rows, None, 1) + constant * constant
    if not hinge.cost @ norms <= MILD * (n if hinge.squared else np.abs(hinge.target).sum()):
        return None
    kernel, row_cost = SmallDual(rows, constant, norms, hinge.table()), rows.nnz / n + BLOCK_OVERHEAD
    sampler, active, firm = Sampler(settings.seed, 0), np.arange(n), math.inf
    dual, spent, last, end = 0.0, 0.0, math.inf, meter.passes + meter.left - 1
    while True:
        n_swept = len(active)
        n_active, gap, rise, steepest = kernel.sweep(sampler.draw(active, n_swept), firm)
        work, dual = n_swept * row_cost + SWEEP_CALL, dual + rise
        meter.passes, spent = meter.passes + n_swept / n, spent + work
        meter.add_rounds(1, 1)
        threshold = HEAD_START_AIM * settings.tol * dual
        done = gap <= threshold and n_swept == n
        if done or spent >= allowance or meter.passes >= end or not dual < math.inf:
            break
        if gap <= threshold:
            # The rows that rest may have been disturbed since they were last met.
            active, firm, last = np.arange(n), math.inf, math.inf
        elif gap * min(gap / last, 1) ** (HOPELESS * allowance / work) > threshold:
            break
        else:
            active, firm, last = active[:n_active], steepest, gap
    return SmallSweeps(kernel.weights, kernel.x.copy(), done)
