"""The Hessian `H` of a loss in its predictions, as an operator."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..data.layouts import Layout
from ..spec import Array, by_row

#: This leaves room for a later step of the intercept.
LONGEST_CHANGE = 0.99


class Hessian:
    """One curvature for each sample, which all its outputs share. Its methods are collective."""

    #: Each sample's probabilities, if `H` is that of a softmax.
    probabilities: Array | None = None
    #: How many outputs `H` couples.
    n_coupled = 1
    #: Whether `weights` is all there is to `H` of one output. If not, it bounds `H`.
    is_diagonal = True

    def __init__(self, layout: Layout, weights: Array | None) -> None:
        self.layout = layout
        #: None is all ones.
        self.weights = weights

    def of_rows(self, layout: Layout, weights: Array | None, probabilities: Any) -> Hessian:
        """A Hessian of this kind on other rows."""
        return Hessian(layout, weights)

    def times(self, change: Array) -> Array:
        """`H @ change`, which overwrites `change`."""
        if self.weights is not None:
            change *= self.weights if self.weights.ndim == 2 else by_row(self.weights, change)
        return change

    def diagonal(self) -> Array | None:
        """The diagonal of `H`, for each sample or also for each output."""
        return self.weights

    def intercept_step(self, sums: Any) -> Any:
        """Newton's step of the intercepts, for a gradient with these sums over the samples."""
        return sums / -(self.layout.mass(self.weights) or 1.0)

    def intercept_for(self, change: Array) -> Any:
        """What free intercepts add to a change of the predictions."""
        return self.layout.intercept_for(change, self.weights)

    def add_times(self, step: Any, r: Array) -> None:
        """Add to `r` the product with a change of `step` in every sample."""
        r += step if self.weights is None else by_row(self.weights, r) * step

    def centred(self, r: Array) -> Array:
        """The gradient `r` after free intercepts have taken their step. It is overwritten."""
        if self.layout.design.centred:
            self.add_times(self.intercept_step(self.layout.output_sums(r)), r)
        return r

    def shortened(self, change: Array) -> bool:
        """Cut each sample's change to where the model's slope stays in the domain of the dual.

        That is a change of 1 for the losses with exponential flanks. False says that so much would
        be cut that the model's slopes are no use as a dual point.
        """
        spans = np.abs(change) if change.ndim == 1 else np.ptp(change[:, : self.n_coupled], axis=1)
        far = (spans > LONGEST_CHANGE).nonzero()[0]
        change[far] *= by_row(LONGEST_CHANGE / spans[far], change)
        return self.layout.maximum(spans.max(initial=0)) < 2 * LONGEST_CHANGE

    def gram(self, ids: Array) -> Array:
        """`B.T @ H @ B` for the columns `ids`, with free intercepts minimised out."""
        return self.layout.gram(ids, self.weights)

    def gram_work(self, n_columns: int) -> float:
        """What `gram` costs beyond a Gram matrix under `weights`."""
        return 0.0

    def stacked(self, gradient: Array) -> Array:
        """A gradient in those columns as right-hand sides of that matrix."""
        return gradient

    def unstacked(self, solution: Array) -> Array:
        """Undo `stacked`."""
        return solution

    def inverse_norm(self, r: Array) -> float:
        """The norm of `r` under the inverse of the diagonal."""
        diagonal = self.diagonal()
        inverse = None if diagonal is None else 1 / np.where(diagonal > 1e-200, diagonal, np.inf)
        return float(self.layout.entry_sum(r * r, inverse) ** 0.5)
