"""Algorithm 1 on a loss that is not quadratic: the true gradient before every round."""

from __future__ import annotations

import numpy as np

from ...data.layouts import LocalColumns
from ...spec import Array
from ..subproblem import Subproblem
from .curvature import ColumnCurvature


class TrueGradient:
    """The rounds change `r` by `H @ A @ step`, from which the predictions follow."""

    def __init__(
        self, subproblem: Subproblem, local: LocalColumns, curvature: ColumnCurvature, r: Array
    ) -> None:
        assert subproblem.true_loss is not None
        loss, z = subproblem.true_loss
        self._loss, self._z = loss.on(local.spread), local.spread(z).copy()
        self._curvature, self._centred = curvature, curvature.design.centred
        self._r, self._last_r, self._intercept = r, r.copy(), np.zeros(1)
        self.state = self._z, self._last_r, self._intercept

    @property
    def intercept(self) -> float:
        return float(self._intercept[0])

    def _predictions(self) -> Array:
        return self._z + (self._r - self._last_r) * self._curvature.inverse

    def value(self) -> float:
        values = self._loss.values(self._loss.shifted(self._predictions()))
        return self._curvature.layout.entry_sum(values, self._loss.weight)

    def refresh(self) -> float:
        """Returns the sum of the new `r`."""
        self._z[:] = self._predictions()
        gradient = self._loss.weighted_derivatives(self._z)[0]
        if self._centred:
            step = -gradient.sum() / self._curvature.mass
            self._z += step
            self._intercept += step
            gradient += step * self._curvature.weights
        self._r[:] = self._last_r[:] = gradient
        return float(gradient.sum())
