"""Reach a very weak L1 penalty on wide data through stronger ones, a step for each.

This is the homotopy of Xiao and Zhang (SIAM J. Optim., 2013). A direct step would spread the fit
over far more features than the optimum has, and sweeps remove those only slowly. Without stages,
such a Lasso takes 3 times as long, and an SVM 26 times.
"""

from __future__ import annotations

import math

#: A penalty is reached so if it is this many times below the one that keeps the model at zero.
WEAKEST_DIRECT = 1e4
#: Each step lowers the penalty by this factor.
STAGE_FALL = 2.0
#: Such a step aims at this share of the gap.
STAGE_GAP = 0.02


class Continuation:
    def __init__(self, enabled: bool) -> None:
        self._stage = math.inf if enabled else 1.0

    @property
    def is_over(self) -> bool:
        return self._stage == 1

    @property
    def is_under_way(self) -> bool:
        return 1 < self._stage < math.inf

    def next_stage(self, top_score: float, level: float) -> float:
        """The factor on the next model's penalty, at which blocks stay zero up to `level`."""
        if self._stage == math.inf:
            excess = top_score / level if level else 0.0
            self._stage = excess if WEAKEST_DIRECT < excess < math.inf else 1.0
        self._stage = max(self._stage / STAGE_FALL, 1.0)
        return self._stage
