"""Curvature that a softmax's later models keep from a Newton step that was too long.

The loss is flat where a sample is certain, so a step can throw that sample far onto the wrong side.
The line search then shortens the step for all.
"""

from __future__ import annotations

import numpy as np

from ..objectives.hessian import Hessian
from ..objectives.multinomial import Multinomial, SoftmaxHessian
from ..spec import Array
from .line_search import Line

#: A model keeps this share of the last one's probabilities after a step that was refused.
KEPT_CURVATURE = 0.3
#: It keeps this share after a whole step. On six data sets, these values took the fewest passes.
KEPT_PROBABILITIES = 0.1
#: The probabilities at a refused point get this share of what is kept.
SHARE_OF_REFUSED = 0.5


class KeptProbabilities:
    """A softmax has no curvature of one number for each sample, so its probabilities are mixed."""

    def __init__(self, cold: bool) -> None:
        self._kept: Array | None = None
        # Newton's first step would throw a rare class far too high. At even odds it does not.
        self._share = float(cold)

    def note(self, line: Line, hessian: Hessian, length: float) -> None:
        assert isinstance(line.loss, Multinomial) and hessian.probabilities is not None
        self._kept, self._share = hessian.probabilities, KEPT_PROBABILITIES
        if length < 1 and np.isfinite(line.change.sum()):
            line.loss.evaluate(line.layout, line.z, line.change, 1, self._kept, SHARE_OF_REFUSED)
            self._share = KEPT_CURVATURE

    def raised(self, hessian: Hessian) -> Hessian:
        assert isinstance(hessian, SoftmaxHessian)
        probabilities, n_classes = hessian.probabilities, hessian.n_coupled
        if self._kept is not None:
            self._kept *= self._share
            probabilities *= 1 - self._share
            probabilities += self._kept
            # Unless each row sums to 1 in float64, the Hessian is not semidefinite.
            probabilities /= (probabilities @ np.ones(probabilities.shape[1]))[:, None]
        elif self._share:
            probabilities[:, :n_classes] = 1 / n_classes
        self._kept = None
        return SoftmaxHessian(hessian.layout, hessian.weights, probabilities, n_classes)

    def compact(self) -> None:
        """Halve the memory of what is kept, which only steers."""
        if self._kept is not None:
            self._kept = self._kept.astype(np.float32)
