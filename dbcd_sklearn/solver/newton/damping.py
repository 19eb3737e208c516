"""Curvature that later models are given after a Newton step was too long.

A hinge is flat beyond its margin, and a softmax where a sample is certain. A step can throw such a
sample far onto the wrong side, and the line search then shortens the step for all.
"""

from __future__ import annotations

import numpy as np

from ..objectives.hessian import Hessian
from ..objectives.hinge_sums import HingeSum
from ..objectives.losses import Loss
from ..objectives.multinomial import Multinomial, SoftmaxHessian
from ..spec import Array
from .line_search import Line

#: A hinge's margins get this many times softer after a step that was cut by as much, and harder by
#: its first power, its second and so on after each whole step in a row.
SOFTENING = 4
#: They start at this share of a sample's mean loss.
FIRST_SOFTNESS = 0.01
#: A softmax's model keeps this share of the last one's probabilities after a refused step.
KEPT_CURVATURE = 0.3
#: It keeps this share after a whole step. On six data sets, these values took the fewest passes.
KEPT_PROBABILITIES = 0.1
#: The probabilities at a refused point get this share of what is kept.
SHARE_OF_REFUSED = 0.5


class Damping:
    """None, which suits a loss whose curvature changes slowly."""

    def note(self, line: Line, hessian: Hessian, length: float) -> None:
        """Learn from a step by this Hessian, of which this length was kept."""

    def compact(self) -> None:
        """Make room before the loss is expanded again."""

    def raised(self, hessian: Hessian, z: Array, last: bool) -> Hessian:
        """The Hessian of the next model. `last` says that this may be the fit's last."""
        return hessian


class SoftMargins(Damping):
    """A sample beyond its margin gets a barrier's curvature, which fades with its distance.

    Without that, a weak L1 fit with rare columns takes twice as long or more.
    """

    def __init__(self, loss: HingeSum) -> None:
        self._loss, self._softness, self._n_whole = loss, 0.0, 0

    def note(self, line: Line, hessian: Hessian, length: float) -> None:
        self._n_whole = self._n_whole + 1 if length == 1 else 0
        self._softness *= SOFTENING ** -float(self._n_whole)
        if length <= 1 / SOFTENING:
            mean = line.value / line.layout.mass(self._loss.weight)
            self._softness = SOFTENING * self._softness or FIRST_SOFTNESS * mean

    def raised(self, hessian: Hessian, z: Array, last: bool) -> Hessian:
        if not self._softness:
            return hessian
        signs, targets, _ = self._loss.table
        squares = np.maximum(signs * self._loss.shifted(z) - targets, 0).min(axis=0) ** 2
        return Hessian(hessian.layout, self._loss.weighted(2 / (1 + squares / self._softness)))


class KeptProbabilities(Damping):
    """A softmax has no curvature of one number for each sample, so its probabilities are mixed.

    Without that, a weak L1 fit with rare classes takes 12 times as long.
    """

    def __init__(self, cold: bool) -> None:
        self._kept: Array | None = None
        # Newton's first step would throw a rare class far too high. At even odds it does not.
        self._share = float(cold)

    def note(self, line: Line, hessian: Hessian, length: float) -> None:
        assert isinstance(line.loss, Multinomial) and hessian.probabilities is not None
        kept, self._share = hessian.probabilities, KEPT_PROBABILITIES
        if length < 1 and np.isfinite(line.change.sum()):
            line.loss.evaluate(line.layout, line.z, line.change, 1, kept, SHARE_OF_REFUSED)
            self._share = KEPT_CURVATURE
        self._kept = kept

    def compact(self) -> None:
        """Halve the memory of what is kept, which only steers."""
        if self._kept is not None:
            self._kept = self._kept.astype(np.float32)

    def raised(self, hessian: Hessian, z: Array, last: bool) -> Hessian:
        assert isinstance(hessian, SoftmaxHessian)
        if last and self._share < KEPT_CURVATURE:  # Its slopes are to be a dual point.
            return hessian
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


def damping_of(loss: Loss, cold: bool) -> Damping:
    """`cold` says that the fit starts at zero."""
    if isinstance(loss, Multinomial):
        return KeptProbabilities(cold)
    return SoftMargins(loss) if isinstance(loss, HingeSum) else Damping()
