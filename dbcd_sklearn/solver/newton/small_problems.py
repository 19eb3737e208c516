"""The first step on a small problem, which is a whole run of a method with no checks in it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...kernels.descent.small_newton import LOSSES as COMPILED_LOSSES
from ..data.dataset import Dataset
from ..data.layouts import Layout
from ..meter import Meter
from ..objectives.losses import Loss
from ..objectives.multinomial import Multinomial
from ..objectives.penalty import Penalty
from ..objectives.separable import NetPenalty
from ..quadratic.small_newton import SmallSteps
from ..quadratic.small_softmax import SOFTMAX_FEATURES, SmallSoftmax
from ..routes import is_small
from ..spec import Array, Settings


class SmallProblem(NamedTuple):
    data: Dataset
    layout: Layout
    loss: Loss
    penalty: Penalty

    def applies(self, settings: Settings) -> bool:
        penalty = self.penalty
        if isinstance(self.loss, Multinomial):
            known = not penalty.level and self.data.n_features <= SOFTMAX_FEATURES
        else:
            known = self.loss.name in COMPILED_LOSSES and isinstance(penalty, NetPenalty)
            known &= not len(penalty.unpenalised())
        return known and is_small(self.data, settings)

    def descend(
        self, x: Array, intercept: Any, value: float, tol: float, meter: Meter
    ) -> tuple[Array, Any, Array] | None:
        """From a point and its loss to a better one and its predictions; or None, to decline."""
        penalty = self.penalty.take(np.arange(self.penalty.n_blocks))
        if isinstance(self.loss, Multinomial):
            ridge = penalty.per_coordinate(penalty.strengths)
            return SmallSoftmax(self.layout, self.loss, ridge, meter).descend(x, intercept, tol)
        assert isinstance(penalty, NetPenalty)
        steps = SmallSteps(self.data, self.layout.design, meter)
        return steps.descend(self.loss, penalty, (x, intercept, value), tol)
