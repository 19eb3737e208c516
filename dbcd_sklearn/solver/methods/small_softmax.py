"""L-BFGS (Nocedal, 1980) on the multinomial loss itself, for a small problem under a ridge.

A softmax's Hessian is as wide as all classes together, and on a small problem a few dozen gradients
cost less than it does. Each class is preconditioned by one Gram matrix of X times that class's mean
curvature, plus the ridge: one eigendecomposition inverts them all, so no column's scale matters.
This only moves the point. The driver's next check certifies it, or Newton's steps go on from it.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from ...kernels.descent import vectors
from ..data.layouts import Layout
from ..meter import Meter
from ..objectives.multinomial import Multinomial
from ..spec import Array
from .lbfgs import LBFGS_PAIRS

#: Up to this many features the eigendecomposition costs no more than a few dozen iterations.
SOFTMAX_FEATURES = 200
#: The method holds six arrays of scores, so each may have at most this many cells.
SOFTMAX_SCORES = 250_000
#: This many iterations cost about as much as a fit by Newton's steps.
SOFTMAX_ITERATIONS = 60
#: They aim at this share of the gap's threshold.
SOFTMAX_AIM = 0.1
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

    def _model(self, u: Array) -> tuple[Array, Array]:
        x = self._basis @ u[:-1]
        return x, u[-1] - self._means @ x

    def _predictions(self, u: Array) -> Array:
        x, intercept = self._model(u)
        z = self._layout.apply(x)
        z += intercept
        return z

    def _value(self, u: Array, z: Array, probabilities: Array) -> float:
        (values,) = self._loss.evaluate(self._layout, z, None, 0, probabilities)
        return float(self._weight @ values + np.vdot(u[:-1], u[:-1]) / 2)

    def _slope(self, u: Array, r: Array) -> tuple[Array, Array]:
        """The gradient and the preconditioner, from probabilities `r`. It overwrites them."""
        loss, weight = self._loss, self._weight
        curvatures = np.maximum(weight @ r - weight @ (r * r), 1e-6 * self._mass)
        r[np.arange(len(r)), loss.y] -= 1
        r = loss.weighted(r)
        gradient = np.empty(u.shape)
        gradient[-1] = np.ones(len(r)) @ r * self._free
        sums = self._layout.adjoint(r) - self._means[:, None] * gradient[-1]
        gradient[:-1] = self._basis.T @ sums + u[:-1]
        return gradient, 1 / (self._spreads * curvatures + self._ridges)

    def descend(self, x: Array, intercept: Array, tol: float) -> tuple[Array, Array, Array]:
        """From coefficients and intercepts to new ones and their predictions."""
        meter, end = self._meter, self._meter.passes + self._meter.left
        u = np.vstack([self._inverse @ x, intercept + self._means @ x])
        z = self._predictions(u)
        probabilities, pairs = np.empty(z.shape), deque[_Pair](maxlen=LBFGS_PAIRS)
        value = self._value(u, z, probabilities)
        gradient, metric = self._slope(u, probabilities)
        for iteration in range(SOFTMAX_ITERATIONS):
            gap = (np.vdot(gradient[:-1], gradient[:-1]) + gradient[-1] ** 2 @ metric[-1]) / 2
            step = _direction(gradient, metric, pairs, self._loss.parameter)
            slope = float(np.vdot(gradient, step))
            met = gap <= SOFTMAX_AIM * tol * value or meter.passes >= end
            if (met and iteration) or not -slope > SOFTMAX_SETTLED * tol * value:
                break
            meter.passes += 2
            change = self._predictions(step)
            for _ in range(_MOST_HALVINGS):
                new_z = z + change
                if (new := self._value(u + step, new_z, probabilities)) <= value + 1e-4 * slope:
                    break
                step, change, slope = step / 2, change / 2, slope / 2
            else:
                break
            u, z, value, last = u + step, new_z, new, gradient
            gradient, metric = self._slope(u, probabilities)
            turn = (gradient - last).ravel()
            if (curvature := float(step.ravel() @ turn)) > 0:
                pairs.append(_Pair(step.ravel(), turn, curvature))
        meter.method, meter.tau, meter.beta = "lbfgs", len(x), None
        return *self._model(u), z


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
