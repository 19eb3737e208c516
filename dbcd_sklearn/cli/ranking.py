"""How well scores rank two classes. This needs every score, so each row takes 8 or 16 bytes.

On a million rows scikit-learn's two functions take ten times as long, and 80 bytes a row.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..distributed import Communicator
from .rows import SLICE_ROWS

Array = NDArray[np.float64]


class _Scores:
    """The sorted scores of one class, with the weight of the rows below any score."""

    def __init__(self, scores: Array, weights: Array | None) -> None:
        self.weights = self._sums = None
        if weights is None:
            scores.sort()
        else:
            order = scores.argsort()
            scores, self.weights = scores[order], weights[order]
            self._sums = np.append(0.0, self.weights.cumsum())
        self.scores = scores
        self.total = len(scores) if self._sums is None else self._sums[-1]

    def below(self, scores: Array, side: Any = "left") -> NDArray[Any]:
        counts = np.searchsorted(self.scores, scores, side)
        return counts if self._sums is None else self._sums[counts]


class Ranking:
    def __init__(self) -> None:
        #: For the negative and the positive class, the bytes of the scores and of the weights.
        self._found = [(bytearray(), bytearray()) for _ in range(2)]

    def add(self, scores: NDArray[Any], is_positive: NDArray[Any], weights: Array | None) -> None:
        for found, rows in zip(self._found, (~is_positive, is_positive), strict=True):
            for kept, values in zip(found, (scores, weights), strict=True):
                kept += b"" if values is None else values[rows].astype(np.float64).tobytes()

    def result(self, comm: Communicator) -> tuple[float, float]:
        """Give the area under the ROC curve, and the average precision. Collective."""
        classes = [[_on_first_rank(each, comm) for each in found] for found in self._found]
        self._found.clear()
        result = np.zeros(2)
        if comm.rank == 0:
            negative, positive = (_Scores(s, w if len(w) else None) for s, w in classes)
            for start in range(0, len(positive.scores), SLICE_ROWS):
                scores = positive.scores[(rows := slice(start, start + SLICE_ROWS))]
                weights = (
                    np.ones(len(scores)) if positive.weights is None else positive.weights[rows]
                )
                beaten = negative.below(scores)
                # A tie counts as half a win.
                wins = (beaten + negative.below(scores, "right")) / (2 * negative.total)
                hits = positive.total - positive.below(scores)
                chosen = hits + (negative.total - beaten)
                precisions = hits / np.where(chosen > 0, chosen, 1)
                result += np.array([weights @ wins, weights @ precisions]) / positive.total
        area, precision = comm.broadcast(result)
        return float(area), float(precision)


def _on_first_rank(found: bytearray, comm: Communicator) -> Array:
    mine = np.frombuffer(found, np.float64)
    if comm.size == 1:
        return mine
    return np.concatenate(comm.all_to_all([mine] + [mine[:0]] * (comm.size - 1)))
