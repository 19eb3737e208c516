"""Curvature that later models are given after a Newton step was too long.

A hinge is flat beyond its margin, and a logistic loss or a softmax where a sample is certain. A
step can throw such a sample far onto the wrong side, and the line search then shortens it for all.
"""

from __future__ import annotations

import numpy as np

from ..objectives.hessian import Hessian
from ..objectives.hinge_sums import HingeSum
from ..objectives.losses import Logistic, Loss
from ..objectives.multinomial import Multinomial, SoftmaxHessian
from ..spec import Array
from .line_search import Line

#: Margins get this many times softer after a step that was cut by as much, and harder by
#: its first power, its second and so on after each whole step in a row.
SOFTENING = 4
#: After such a step they are at least as soft as this share of a sample's mean loss.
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
    """A sample on a flat flank gets a barrier's curvature, which fades with its distance.

    Without that, a weak fit with rare columns takes two to three times as long.
    """

    def __init__(self, loss: HingeSum | Logistic) -> None:
        self._loss, self._softness, self._n_whole = loss, 0.0, 0

    def note(self, line: Line, hessian: Hessian, length: float) -> None:
        self._n_whole = self._n_whole + 1 if length == 1 else 0
        self._softness *= SOFTENING ** -float(self._n_whole)
        if length <= 1 / SOFTENING:
            mean = line.value / line.layout.mass(self._loss.weight)
            self._softness = max(SOFTENING * self._softness, FIRST_SOFTNESS * mean)

    def raised(self, hessian: Hessian, z: Array, last: bool) -> Hessian:
        loss = self._loss
        # The slopes of a logistic fit's last model are to be a dual point.
        if not self._softness or (last and loss.flattens):
            return hessian
        z = loss.shifted(z)
        if isinstance(loss, HingeSum):
            z, least = np.maximum(loss.table[0] * z - loss.table[1], 0).min(axis=0), 0.0
        else:
            # A sample far on the wrong side then aims no further than that onto the right one.
            least = (loss.y * z < 0) / (4 + 2 * np.abs(z))
        weights = loss.weighted(np.maximum(loss.smoothness / (1 + z * z / self._softness), least))
        assert hessian.weights is not None
        return Hessian(hessian.layout, np.maximum(weights, hessian.weights, out=weights))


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
    return SoftMargins(loss) if isinstance(loss, HingeSum | Logistic) else Damping()
