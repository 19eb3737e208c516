"""Time the two halves of a round, for tuning. No fit ever looks at a clock."""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from ..kernels.descent.sweeps import HEADER
from .blas import one_blas_thread
from .data.dataset import Dataset
from .driver import new_meter
from .newton.proximal_newton import Primal
from .plan import Plan
from .quadratic.rounds.coordinate_descent import Rounds
from .quadratic.rounds.step_rules import Eso
from .spec import Problem, Settings
from .svm.dual import SvmDual

_REPEATS = 5


def block_seconds(
    data: Dataset, problem: Problem, strength: float, settings: Settings
) -> tuple[float, float, int, int]:
    """The paper's `T_1`, `T_2`, `s` and `xi` for Algorithm 1 on all blocks, on the slowest rank.

    `T_1` is the time to compute one block's update, and `T_2` the time to merge, exchange and
    apply a round's changes.
    """
    settings = replace(settings, step="eso", tau=0.25, working_set=False)
    meter, best = new_meter(data, settings), np.full(2, math.inf)
    with one_blas_thread, np.errstate(all="ignore"):
        formulation = Plan(data, problem, settings, meter, None, (1, [strength])).formulation
        if problem.has_many_outputs or not isinstance(formulation, Primal | SvmDual):
            raise ValueError("Rounds can be timed only for one output whose fit has an optimum.")
        formulation.check(strength)
        workers = Rounds(settings, meter, data.comm.rank).workers(formulation.subproblem())
        rule, sweeper = workers.rule, workers.team
        assert isinstance(rule, Eso)
        for _ in range(_REPEATS):
            blocks = next(rule.rounds(np.arange(workers.penalty.n_blocks)))
            started = time.perf_counter()
            sweeper.sweep(blocks, rule.beta, True)
            computing = time.perf_counter() - started
            # Waiting for a slower rank's updates is no part of the exchange.
            computing = data.comm.max(np.array([computing]))[0]
            started = time.perf_counter()
            sweeper.merge(1.0)
            data.comm.sum(sweeper.change[: HEADER + workers.layout.n_shared])
            sweeper.apply(blocks, 1.0)
            best = np.minimum(best, [computing / rule.tau, time.perf_counter() - started])
    per_block, per_exchange = data.comm.max(best).tolist()
    return per_block, per_exchange, rule.s, rule.xi
