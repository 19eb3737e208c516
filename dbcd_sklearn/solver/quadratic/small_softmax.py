"""L-BFGS (Nocedal, 1980) on the multinomial loss itself, for a small problem under a ridge.

A softmax's Hessian is as wide as all classes together, and on a small problem a few dozen gradients
cost less than it does. Each class is preconditioned by one Gram matrix of X times that class's mean
curvature, plus the ridge: one eigendecomposition inverts them all, so no column's scale matters.
This only moves the point. The driver's next check certifies it, or Newton's steps go on from it.
Without it, such a fit takes 1.3 times as long on average, and up to 2.6 times.
"""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...distributed.communicator import slice_edges
from ...kernels.descent import vectors
from ...kernels.losses import softmax
from ...kernels.storage.matrix import Matrix
from ..data.layouts import Layout
from ..meter import Meter
from ..objectives.multinomial import Multinomial
from ..spec import Array
from .owl_qn import LBFGS_PAIRS

#: Up to this many features the eigendecomposition costs no more than a few dozen iterations.
SOFTMAX_FEATURES = 200
#: The rows are taken in pieces of about this many scores, which stay in the cache.
PIECE_SCORES = 2**16
#: A piece has at least this many rows.
PIECE_ROWS = 256
#: This many iterations cost about as much as a fit by Newton's steps.
SOFTMAX_ITERATIONS = 60
#: They aim at this share of the gap's threshold.
SOFTMAX_AIM = 0.3
#: They give up on the gap, which a huge column holds up, once they gain under this share of it.
SOFTMAX_SETTLED = 1e-6
#: An unpenalised feature needs a unit, so it is lent a ridge of this share of its mean square.
LENT_RIDGE = 1e-6
#: A step is halved at most this often.
_MOST_HALVINGS = 30


class _Pair(NamedTuple):
    """A past step, the change of the gradient over it, and their inner product."""

    step: Array
    change: Array
    curvature: float


class SmallSoftmax:
    """Coordinates are along the eigenvectors, in units of the ridge, with the intercepts last."""

    def __init__(self, layout: Layout, loss: Multinomial, ridge: Array, meter: Meter) -> None:
        self._layout, self._loss, self._meter = layout, loss, meter
        weight = np.ones(layout.height) if loss.weight is None else loss.weight
        self._weight, self._free = weight, layout.design.centred
        self._mass = weight.sum()
        self._means = layout.adjoint(weight) * (self._free / self._mass)
        gram = layout.gram(np.arange(len(ridge)), loss.weight)
        lent = LENT_RIDGE * gram.diagonal() / self._mass
        roots = np.sqrt(np.where(ridge > 0, ridge, np.where(lent > 0, lent, 1.0)))
        # Under a ridge so weak that this overflows, any basis will do.
        scaled = np.nan_to_num(gram / roots / roots[:, None], posinf=0.0, neginf=0.0)
        values, eigenvectors = np.linalg.eigh(scaled)
        meter.passes += 1
        meter.add_factorisation(len(ridge) ** 2 * (layout.height / 20 + len(ridge)))
        self._basis, self._inverse = eigenvectors / roots[:, None], eigenvectors.T * roots
        self._spreads = np.append(np.maximum(values, 0) / self._mass, 1.0)[:, None]
        self._ridges = np.append(np.ones(len(ridge)), 0.0)[:, None]
        design, height = layout.design, layout.height
        n_pieces = -(-height // max(PIECE_SCORES // loss.parameter, PIECE_ROWS))
        self._pieces = [(design, slice(None))]
        if n_pieces > 1:
            rows = Matrix(design.matrix.row_lines(design.n_threads), True)
            self._pieces = [
                (replace(design, matrix=rows.row_span(a, b, 1), n_entries=b - a), slice(a, b))
                for a, b in pairwise(slice_edges(height, n_pieces))
            ]

    def _model(self, u: Array) -> tuple[Array, Array]:
        x = self._basis @ u[:-1]
        return x, u[-1] - self._means @ x

    def _evaluate(self, u: Array) -> tuple[float, Array, Array]:
        """The objective, its gradient and the preconditioner."""
        (x, intercept), loss = self._model(u), self._loss
        value, sums = float(np.vdot(u[:-1], u[:-1])) / 2, np.zeros(x.shape)
        gradient, curvatures = np.zeros(u.shape), np.zeros(x.shape[1])
        for design, rows in self._pieces:
            z, weight, labels = design.apply(x), self._weight[rows], loss.y[rows]
            z += intercept
            r = np.empty(z.shape)
            values = softmax.evaluate(z, labels, loss.parameter, design.n_threads, None, 0, r)
            value += float(weight @ values)
            curvatures += weight @ r - weight @ np.square(r, out=z)
            r[np.arange(len(r)), labels] -= 1
            gradient[-1] += weight @ r * self._free
            if loss.weight is not None:
                r *= weight[:, None]
            sums += design.adjoint(r)
        self._meter.passes += 2
        gradient[:-1] = self._basis.T @ (sums - self._means[:, None] * gradient[-1]) + u[:-1]
        curvatures = np.maximum(curvatures, 1e-6 * self._mass)
        return value, gradient, 1 / (self._spreads * curvatures + self._ridges)

    def descend(self, x: Array, intercept: Array, tol: float) -> tuple[Array, Array, Array]:
        """From coefficients and intercepts to new ones and their predictions."""
        meter, end = self._meter, self._meter.passes + self._meter.left
        u = np.vstack([self._inverse @ x, intercept + self._means @ x])
        (value, gradient, metric), pairs = self._evaluate(u), deque[_Pair](maxlen=LBFGS_PAIRS)
        for iteration in range(SOFTMAX_ITERATIONS):
            gap = (np.vdot(gradient[:-1], gradient[:-1]) + gradient[-1] ** 2 @ metric[-1]) / 2
            step = _direction(gradient, metric, pairs, self._loss.parameter)
            slope = float(np.vdot(gradient, step))
            met = gap <= SOFTMAX_AIM * tol * value or meter.passes >= end
            if (met and iteration) or not -slope > SOFTMAX_SETTLED * tol * value:
                break
            for _ in range(_MOST_HALVINGS):
                if (new := self._evaluate(u + step))[0] <= value + 1e-4 * slope:
                    break
                step, slope = step / 2, slope / 2
            else:
                break
            u, last, (value, gradient, metric) = u + step, gradient, new
            turn = (gradient - last).ravel()
            if (curvature := float(step.ravel() @ turn)) > 0:
                pairs.append(_Pair(step.ravel(), turn, curvature))
        meter.method, meter.tau, meter.beta = "lbfgs", len(x), None
        x, intercept = self._model(u)
        z = self._layout.apply(x)
        z += intercept
        return x, intercept, z


def _direction(gradient: Array, metric: Array, pairs: deque[_Pair], n_classes: int) -> Array:
    """The step by the two-loop recursion, with no part that is common to all classes."""
    step, shares = -gradient, []
    for pair in reversed(pairs):
        shares.append(vectors.dot(pair.step, step.ravel(), 1) / pair.curvature)
        vectors.add(step.ravel(), -shares[-1], pair.change, 1)
    step *= metric
    if pairs:
        step *= pairs[-1].curvature / (pairs[-1].change ** 2 @ metric.ravel())
    for pair, share in zip(pairs, reversed(shares), strict=True):
        share -= vectors.dot(pair.change, step.ravel(), 1) / pair.curvature
        vectors.add(step.ravel(), share, pair.step, 1)
    step[:, :n_classes] -= (step @ np.full(step.shape[1], 1 / n_classes))[:, None]
    return step
