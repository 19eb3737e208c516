"""Penalties on the norm of each group, to which they may add the L1 norm or a ridge."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dposv

from ...kernels.descent.mixed_prox import GroupProx, MixedProx
from ...kernels.descent.prox import Prox
from ..spec import Array
from .penalty import Curvature, VectorPenalty

#: Wider blocks take a plain proximal step, because their eigenvectors would cost too much.
WIDEST_EXACT_BLOCK = 300


def _bound_eigenvalues(grams: Array, vectors: Array) -> Array:
    """Curvatures along `vectors` that bound each matrix, and are zero only where it is flat.

    LAPACK's small eigenvalues are noise when a block's columns differ widely in scale.
    """
    rotated = vectors.transpose(0, 2, 1) @ grams @ vectors
    values = np.einsum("bii->bi", rotated)
    flat = values <= 1e-14 * np.einsum("bjj,bji->bi", grams, vectors**2)
    unit = 1 / np.sqrt(np.where(flat, np.inf, values))
    return np.abs(values) * unit * np.einsum("bij,bj->bi", np.abs(rotated), unit)


class Mixed(VectorPenalty):
    """`group ||x|| + l1 ||x||_1 + l2 ||x||^2 / 2` on each block."""

    sizes: Array
    #: A row `(group, l1, l2)` for each block.
    table: Array

    @cached_property
    def _columns(self) -> Array:
        """`table`'s columns, with an entry for each coordinate."""
        return self.per_coordinate(self.table.T)

    def _inverse_norms(self, x: Array) -> Array:
        norms = np.sqrt(self.block_sums(x * x))
        return self.per_coordinate(1 / np.where(norms > 0, norms, np.inf))

    def change(self, x: Array, step: Array) -> float:
        group, l1, l2 = self.table.T
        norms = np.sqrt(self.block_sums(x * x)) + np.sqrt(self.block_sums((x + step) ** 2))
        squares, sizes = self.block_sums(step * (2 * x + step)), np.abs(x + step) - np.abs(x)
        rate = group / np.where(norms > 0, norms, 1.0) + l2 / 2
        return float(rate @ squares + l1 @ self.block_sums(sizes))

    def prox(self, curvature: Curvature, isotropic: bool = False) -> Prox:
        sizes, starts = self.sizes, self.starts
        exact = sizes <= WIDEST_EXACT_BLOCK
        offsets = np.concatenate([[0], np.cumsum(sizes**2 * exact)])
        hessians, bounds = curvature.blocks(starts, offsets), np.empty(starts[-1])
        rotates = not (isotropic or self.table[:, 1].any())
        for size in np.unique(sizes[exact]):
            alike = np.flatnonzero(sizes == size)
            cells = offsets[alike, None] + np.arange(size * size)
            grams = hessians[cells].reshape(-1, size, size)
            if rotates:
                values, vectors = np.linalg.eigh(grams)
                if (values < 1e-9 * np.maximum(values[:, -1:], 0)).any():
                    values = _bound_eigenvalues(grams, vectors)
                hessians[cells] = vectors.transpose(0, 2, 1).reshape(len(alike), -1)
            else:
                # A multiple of the diagonal bounds a block whatever the scales of its columns.
                diagonal = np.maximum(np.einsum("bii->bi", grams), 0)
                diagonal = (diagonal > 0) * 1.0 if isotropic else diagonal
                unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
                scaled = grams * unit[:, None] * unit[:, :, None]
                values = np.linalg.eigvalsh(scaled)[:, -1:] * diagonal
            bounds[starts[alike, None] + np.arange(size)] = values
        for block in np.flatnonzero(~exact):
            start, stop = starts[block : block + 2]
            bounds[start:stop] = curvature.largest_eigenvalue(start, stop)
        places = np.where(exact & (not isotropic), offsets[:-1], -1)
        return (GroupProx if rotates else MixedProx)(starts, self.table, bounds, hessians, places)

    def moving(self, x: Array) -> Array:
        group, l1, _ = self._columns
        return ((self._inverse_norms(x) > 0) | (group == 0)) & ((x != 0) | (l1 == 0))

    def gradient(self, x: Array) -> Array:
        group, l1, l2 = self._columns
        return x * (group * self._inverse_norms(x) + l2) + l1 * np.sign(x)

    def clip(self, x: Array, candidate: Array) -> Array:
        group, l1, _ = self._columns
        turned = self.per_coordinate(self.block_sums(x * candidate) < 0) & (group > 0)
        return np.where(turned | ((x * candidate < 0) & (l1 > 0)), 0.0, candidate)

    def solve_on_support(self, hessian: Array, x: Array, gradient: Array) -> float:
        ids = np.flatnonzero(self.moving(x))
        if not len(ids):
            return 0.0
        rows, inverse = hessian[ids], self._inverse_norms(x)[ids]
        block, (group, l1, l2) = self.per_coordinate(np.arange(self.n_blocks))[ids], self._columns
        # The norm's Hessian is (I - unit unit') group / norm on each block.
        bend, unit = group[ids] * inverse, x[ids] * inverse
        system, (a, b) = rows.take(ids, axis=1), (block[:, None] == block).nonzero()
        system[a, b] -= (bend * unit)[a] * unit[b]
        system.flat[:: len(ids) + 1] += bend + l2[ids] + 1e-12 * system.diagonal() + 1e-300
        newton = np.zeros(len(x))
        slope = (gradient + self.gradient(x))[ids]
        _, newton[ids], failed = dposv(system.T, -slope, 1, overwrite_a=True)
        # Along nearly equal columns only a step that stops at the first zero descends.
        crossing = (l1 > 0) & (x * (x + newton) < 0)
        first = (-x[crossing] / newton[crossing]).min(initial=0.01) * (1 + 1e-12)
        for length in () if failed else (1, 0.25, 0.03, first):
            step = self.clip(x, x + length * newton) - x
            change = step[ids] @ rows
            if step @ (gradient + change / 2) + self.change(x, step) < 0:
                x += step
                gradient += change
                break
        return len(ids) ** 3 / 6 + 16.0 * rows.size


class GroupNet(Mixed):
    """`l1_ratio ||x|| + (1 - l1_ratio) ||x||^2 / 2`."""

    name = "group_net"

    @property
    def norm_share(self) -> float:
        return self.l1_ratio

    @cached_property
    def table(self) -> Array:  # type: ignore[override]
        return np.outer(self.strengths, [self.norm_share, 0.0, 1 - self.norm_share])

    def dual_norms(self, gradient: Array) -> Array:
        return np.sqrt(self.block_sums(gradient * gradient))


class Group(GroupNet):
    """`||x||`."""

    name = "group"

    @property
    def norm_share(self) -> float:
        return 1.0


class SparseGroup(Mixed):
    """`l1_ratio ||x||_1 + (1 - l1_ratio) weight ||x||`, for an `l1_ratio` above zero.

    The weight is on the second term alone, so every block is penalised.
    """

    name = "sparse_group"

    @cached_property
    def _group_shares(self) -> Array:
        weights = np.ones(self.n_blocks) if self.weights is None else self.weights
        return (1 - self.l1_ratio) * weights

    @cached_property
    def table(self) -> Array:  # type: ignore[override]
        table = np.zeros((self.n_blocks, 3))
        table[:, 0], table[:, 1] = self._group_shares, self.l1_ratio
        return self.strength * table

    def weights_of(self, blocks: Array) -> Array:
        return np.ones(len(blocks))

    def unpenalised(self) -> Array:
        return np.arange(0 if self.strength else self.n_blocks)

    def scores(self, gradient: Array) -> Array:
        return self.dual_norms(gradient)

    def dual_norms(self, gradient: Array) -> Array:
        """The `t` at which the gradient, shrunk by `t l1_ratio`, has the norm `t group_share`.

        The difference of the two is convex in `t`, so Newton's method rises to its root from zero.
        """
        sizes, l1, shares = np.abs(gradient), self.l1_ratio, self._group_shares
        roots = np.zeros(self.n_blocks)
        for _ in range(100):
            excess = np.maximum(sizes - l1 * self.per_coordinate(roots), 0)
            norms = np.sqrt(self.block_sums(excess * excess))
            rates = l1 * self.block_sums(excess) + shares * norms
            steps = (norms - shares * roots) * norms / np.where(rates > 0, rates, 1.0)
            roots += steps
            if not (steps > 1e-14 * roots).any():
                break
        return roots
