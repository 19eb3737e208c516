"""The group Lasso's penalty."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dposv

from ...kernels.descent.mixed_prox import GroupProx
from ...kernels.descent.prox import Prox
from ..spec import Array, ranges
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


class Group(VectorPenalty):
    """The Euclidean norm of each block."""

    name = "group"
    sizes: Array

    def dual_norms(self, gradient: Array) -> Array:
        return np.sqrt(self.block_sums(gradient * gradient))

    def _inverse_norms(self, x: Array) -> Array:
        norms = np.sqrt(self.block_sums(x * x))
        return 1 / np.where(norms > 0, norms, np.inf)

    def change(self, x: Array, step: Array) -> float:
        norms = np.sqrt(self.block_sums(x * x)) + np.sqrt(self.block_sums((x + step) ** 2))
        growth = self.block_sums(step * (2 * x + step)) / np.where(norms > 0, norms, 1.0)
        return float(self.strengths @ growth)

    def prox(self, curvature: Curvature, isotropic: bool = False) -> Prox:
        sizes, starts = self.sizes, self.starts
        exact = sizes <= WIDEST_EXACT_BLOCK
        offsets = np.concatenate([[0], np.cumsum(sizes**2 * exact)])
        bases, eigenvalues = curvature.blocks(starts, offsets), np.empty(starts[-1])
        for size in np.unique(sizes[exact]):
            alike = np.flatnonzero(sizes == size)
            cells = offsets[alike, None] + np.arange(size * size)
            grams = bases[cells].reshape(-1, size, size)
            values, vectors = np.linalg.eigh(grams)
            top = np.maximum(values[:, -1:], 0)
            if isotropic:
                values = top
            elif (values < 1e-9 * top).any():
                values = _bound_eigenvalues(grams, vectors)
            eigenvalues[starts[alike, None] + np.arange(size)] = values
            bases[cells] = vectors.transpose(0, 2, 1).reshape(len(alike), -1)
        for block in np.flatnonzero(~exact):
            start, stop = starts[block : block + 2]
            eigenvalues[start:stop] = curvature.largest_eigenvalue(start, stop)
        basis_starts = np.where(exact & (not isotropic), offsets[:-1], -1)
        table = np.outer(self.strengths, [1.0, 0, 0])
        return GroupProx(starts, table, eigenvalues, bases, basis_starts)

    def moving(self, x: Array) -> Array:
        return self.per_coordinate((self.block_sums(x * x) > 0) | (self.strengths == 0))

    def gradient(self, x: Array) -> Array:
        return x * self.per_coordinate(self.strengths * self._inverse_norms(x))

    def clip(self, x: Array, candidate: Array) -> Array:
        crossed = (self.block_sums(x * candidate) < 0) & (self.strengths > 0)
        return np.where(self.per_coordinate(crossed), 0.0, candidate)

    def solve_on_support(self, hessian: Array, x: Array, gradient: Array) -> float:
        blocks = np.flatnonzero(self.moving(x)[self.starts[:-1]])
        if not len(blocks):
            return 0.0
        ids, part = self.coordinates(blocks), self.take(blocks)
        point, slope, rows = x[ids], gradient[ids], hessian[ids]
        system = rows.take(ids, axis=1)
        # The norm's Hessian is (I - unit unit') strength / norm on each block.
        inverse = part.per_coordinate(part._inverse_norms(point))
        unit, curvature = point * inverse, part.per_coordinate(part.strengths) * inverse
        widths = part.per_coordinate(part.sizes)
        first = np.repeat(np.arange(len(ids)), widths)
        second = ranges(part.per_coordinate(part.starts[:-1]), widths)
        system[first, second] += curvature[first] * ((first == second) - unit[first] * unit[second])
        system.flat[:: len(ids) + 1] += 1e-12 * system.diagonal() + 1e-300
        _, newton, failed = dposv(system.T, -slope - part.gradient(point), 1, overwrite_a=True)
        for length in () if failed else (1, 0.25, 0.03):
            step = part.clip(point, point + length * newton) - point
            change = step @ rows
            if step @ (slope + change[ids] / 2) + part.change(point, step) < 0:
                x[ids] += step
                gradient += change
                break
        return len(ids) ** 3 / 6 + 16.0 * rows.size
