"""The penalty on many outputs. A block is all outputs of a feature, or of a group."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dposv

from ...kernels.descent.mixed_prox import MixedProx
from ...kernels.losses import row_norms
from ..spec import Array, Problem
from .penalty import Curvature, Penalty, penalty_of


class RowPenalty(Penalty):
    """`l1 * norm(x_b) + l2 * ||x_b||^2 / 2` on each block of rows."""

    #: Whether the norm is the Euclidean one, which zeroes whole blocks, and not the L1 norm.
    grouped: bool
    #: How many outputs there are, if the loss does not see a shift of them all; else zero.
    n_classes: int
    n_threads: int

    @classmethod
    def of(cls, problem: Problem, n_features: int, n_outputs: int, n_threads: int) -> RowPenalty:
        if problem.penalty not in (None, "group_net") or problem.positive:
            raise ValueError("A model with many outputs takes only the elastic net and its groups.")
        penalty: RowPenalty = penalty_of(problem, slice(None), n_features, cls)
        penalty.n_classes, penalty.n_threads = n_outputs * bool(problem.n_classes), n_threads
        penalty.grouped = problem.groups is not None or not problem.n_classes
        return penalty

    def take(self, blocks: Array) -> RowPenalty:
        part = super().take(blocks)
        part.grouped, part.n_classes, part.n_threads = self.grouped, self.n_classes, self.n_threads
        return part

    @property
    def norm_share(self) -> float:
        return self.l1_ratio

    @cached_property
    def l1(self) -> Array:
        return self.strengths * self.l1_ratio

    @cached_property
    def l2(self) -> Array:
        return self.strengths * (1 - self.l1_ratio)

    @cached_property
    def table(self) -> Array:
        """A row `(group, l1, l2)` for each block, as in `Mixed`."""
        return np.stack([self.l1 * self.grouped, self.l1 * (not self.grouped), self.l2], axis=1)

    def prox(self, curvature: Curvature, isotropic: bool = False) -> MixedProx:
        diagonal = curvature.diagonal()
        starts = self.starts * diagonal.shape[1]
        return MixedProx(starts, self.table, diagonal, n_classes=self.n_classes)

    def moving(self, x: Array) -> Array:
        sizes = self.per_coordinate(self.norms(x))[:, None] if self.grouped else x
        return (sizes != 0) | self.per_coordinate(self.l1 == 0)[:, None]

    def clip(self, x: Array, candidate: Array) -> Array:
        signs = x * candidate
        signs = self.per_coordinate(self.block_sums(signs))[:, None] if self.grouped else signs
        return candidate * ((signs >= 0) | self.per_coordinate(self.l1 == 0)[:, None])

    def block_sums(self, values: Array) -> Array:
        return super().block_sums(values if values.ndim == 1 else values @ np.ones(values.shape[1]))

    def norms(self, x: Array) -> Array:
        """Each block's Euclidean norm."""
        return np.sqrt(self.block_sums(np.einsum("jk,jk->j", x, x)))

    def support(self, x: Array) -> Array:
        return self.block_sums(row_norms.row_excess(x, None, self.n_threads)[0]).nonzero()[0]

    def dual_norms(self, gradient: Array) -> Array:
        if self.grouped:
            return self.norms(gradient)
        return row_norms.row_excess(gradient, None, self.n_threads)[0]

    def conjugate(self, gradient: Array, scores: Array) -> float:
        if self.grouped:
            return super().conjugate(gradient, scores)
        weights = self.weights_of(np.arange(self.n_blocks))
        excess = row_norms.row_excess(gradient, self.level * weights, self.n_threads)[1]
        excess = excess @ ((scores > self.level) / np.where(weights > 0, weights, np.inf))
        return float(excess) / (2 * (self.strength * (1 - self.norm_share)))

    def _growth(self, x: Array, step: Array | None) -> Array:
        sums = row_norms.row_growth(x, step, self.n_threads)
        return super().block_sums(sums)

    def value(self, x: Array) -> float:
        sizes, squares, _, _ = self._growth(x, None)
        norms = np.sqrt(squares) if self.grouped else sizes
        return float(self.l1 @ norms + self.l2 @ squares / 2)

    def change(self, x: Array, step: Array) -> float:
        _, squares, growth, more_squares = self._growth(x, step)
        if self.grouped:
            norms = np.sqrt(squares) + np.sqrt(np.maximum(squares + more_squares, 0))
            growth = more_squares / np.where(norms > 0, norms, 1.0)
        return float(self.l1 @ growth + self.l2 @ more_squares / 2)

    def gradient(self, x: Array) -> Array:
        l1, l2 = (self.per_coordinate(terms)[:, None] for terms in (self.l1, self.l2))
        if not self.level:
            return x * l2
        sizes = self.per_coordinate(self.norms(x))[:, None] if self.grouped else np.abs(x)
        return x * (l2 + l1 / np.where(sizes > 0, sizes, np.inf))

    def solve_on_support(self, hessian: Array, x: Array, gradient: Array) -> float:
        """Take a Newton step on the non-zero rows, in place. Returns the multiplications.

        Each block is one row under the Euclidean norm, which has the curvature `l1 / norm` in all
        directions but its own. So the Hessian is one matrix for all outputs, less a term of rank
        one for each row, which Woodbury's formula removes.
        """
        rows = np.flatnonzero((self.norms(x) > 0) | (self.l1 == 0) & (hessian.diagonal() > 0))
        n, part = len(rows), self.take(rows)
        if not n:
            return 0.0
        point, slope, corner = x[rows], gradient[rows], hessian[rows].take(rows, axis=1)
        norms = part.norms(point)
        inverse = 1 / np.where(norms > 0, norms, np.inf)
        tangential, unit = part.l1 * inverse, point * inverse[:, None]
        system = corner + np.diag(tangential + part.l2 + 1e-13 * corner.diagonal())
        _, solver, failed = dposv(system, np.eye(n))
        if failed:
            return n**3 / 6
        # This step minimises a bound on the objective, and so never fails.
        safe = -solver @ (slope + (tangential + part.l2)[:, None] * point)
        root = np.sqrt(tangential)[:, None]
        # With more rows than samples this is singular, and a smaller lift would magnify rounding.
        radial = (1 + 1e-6) * np.eye(n) - root * solver * root.T * (unit @ unit.T)
        _, along, failed = dposv(radial, root[:, 0] * np.einsum("jk,jk->j", unit, safe))
        further = 0 * safe if failed else solver @ (root * along[:, None] * unit)
        # Along nearly equal columns only a step that stops where the first row turns descends.
        start, candidates = point + safe, []
        rates = np.einsum("jk,jk->j", further, start) * (part.l1 > 0)
        turns = np.einsum("jk,jk->j", start, start) / np.where(rates < 0, -rates, np.nan)
        first = np.fmin.reduce(turns, initial=1.0)
        for length in (1, 0.25, 0) if first == 1 else (1, first * (1 + 1e-9), first / 2, 0):
            new = start + length * further
            new[(np.einsum("jk,jk->j", new, start) < 0) & (part.l1 > 0)] = 0
            change = new - point
            gain = np.vdot(change, slope + corner @ change / 2) + part.change(point, change)
            candidates.append((gain, change))
        gain, change = min(candidates, key=lambda candidate: candidate[0])
        if gain < 0:
            x[rows] += change
            gradient += hessian[rows].T @ change
        return 1.5 * n**3 + 7.0 * n * n * x.shape[1]
