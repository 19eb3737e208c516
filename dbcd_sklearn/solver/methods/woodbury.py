"""Solve a wide model under a ridge through the samples' Gram matrix, by Woodbury's identity.

With the ridge `D`, the root `S` of the curvatures and `K = B D^-1 B'`, the Hessian's inverse is
`D^-1 - D^-1 B' S (I + S K S)^-1 S B D^-1`. `K` is built once, and each step factorises a matrix as
wide as the samples, or for a softmax one for each class. The identity loses digits, so it only
preconditions conjugate gradients, which then need very few iterations.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.lapack import dpotrs

from ...kernels.storage.matrix import Matrix
from ..costs import BLAS_SPEED, SWEEP_OVERHEAD, cholesky_cost
from ..data.size import Size
from ..meter import Meter
from ..objectives.hessian import Hessian
from ..rounding import require_finite
from ..spec import Array, by_row
from .conjugate_gradients import agreed_inner, conjugate_gradients, ridge_product
from .goal import Goal
from .gram import SPARSE_PRODUCT, ridge_factor
from .subproblem import Step, Subproblem

#: The identity takes a column's ridge to be at least this share of its squared norm, which leaves
#: the preconditioner a few digits.
LEAST_RIDGE = 1e-11
#: A step is expected to read X this many times.
WOODBURY_PASSES = 12
#: Iterations are cheap beside the factors, so they go on to this progress.
WOODBURY_PROGRESS = 1e-2


class Woodbury:
    def __init__(self, size: Size, meter: Meter) -> None:
        self._size, self._meter = size, meter
        self.forget()

    def forget(self) -> None:
        #: The columns' squared norms; their ridges over the strength, and the `K` of those.
        self._squares = self._ridges = self._kernel = np.empty(0)
        self._factored: tuple[Hessian, Array, list[Array]] | None = None

    def applies(self, subproblem: Subproblem) -> bool:
        n, widest = self._size.n_samples, self._size.widest_gram
        fits = n <= widest and n * n * subproblem.hessian.n_coupled <= 2 * widest**2
        ridge = subproblem.smooth and subproblem.penalty.strength > 0
        # The samples' Gram matrix cannot keep large means apart, as the features' can.
        fits &= not subproblem.layout.design.restored
        return ridge and fits and n < len(subproblem.ids)

    def costs(self, subproblem: Subproblem) -> tuple[float, float]:
        """The work of building `K`, and of a step with it."""
        n, sizes, n_coupled = self._size.n_samples, subproblem.sizes, subproblem.hessian.n_coupled
        pairs = float(sizes @ sizes) / 2
        build = sizes.sum() + (SPARSE_PRODUCT * pairs if self._size.sparse else pairs / BLAS_SPEED)
        reads = WOODBURY_PASSES * (sizes.sum() * self._meter.breadth + SWEEP_OVERHEAD)
        return build * (not self._kernel.size), reads + n_coupled * (cholesky_cost(n) + 4 * n * n)

    def _build(self, subproblem: Subproblem) -> None:
        layout, penalty, ids = subproblem.layout, subproblem.penalty, subproblem.ids
        assert subproblem.true_loss is not None
        if not self._squares.size:
            self._squares = layout.squares(subproblem.true_loss[0].weight)
            self._meter.passes += 1
        weights = penalty.per_coordinate(penalty.weights_of(np.arange(penalty.n_blocks)))
        ridges = np.maximum(weights, LEAST_RIDGE / penalty.strength * self._squares[ids])
        ridges[ridges == 0] = math.inf
        if np.array_equal(ridges, self._ridges):
            return
        self._ridges, self._kernel = ridges, np.empty(0)
        self._meter.add_factorisation(self.costs(subproblem)[0])
        local = layout.local_columns(ids, penalty.starts, subproblem.sizes, True)
        own, n = local.layout.design, layout.height
        factors = (1.0 if own.scale is None else own.scale**2) / ridges[local.places]
        offset = np.zeros(len(factors)) if own.offset is None else own.offset
        offset = offset if own.shift is None else offset - own.shift
        # The constant feature stores nothing, so its line is not read.
        stored = local.ids < layout.design.matrix.n_columns
        arguments = np.arange(n), 0, None, factors * stored, offset, own.n_threads
        panel = np.ascontiguousarray(Matrix(own.lines, True).gram_panel(*arguments))
        panel[-1, -1] = factors @ offset**2
        require_finite(layout.comm.sum(panel).trace())
        self._kernel = panel[:n, :n] + panel[-1, :n] + (panel[-1, :n] + panel[-1, -1])[:, None]

    def _factorise(self, subproblem: Subproblem) -> tuple[Hessian, Array, list[Array]]:
        """The Hessian, a column of `S` for each factor, and the factors."""
        self._build(subproblem)
        layout, hessian, factors = subproblem.layout, subproblem.hessian, []
        diagonal = hessian.diagonal()
        diagonal = np.ones(layout.design.n_entries) if diagonal is None else diagonal
        roots = np.sqrt(layout.comm.concatenate(diagonal.ravel())).reshape(layout.height, -1)
        for root in roots.T[: hessian.n_coupled]:
            matrix = self._kernel * (root / subproblem.penalty.strength) * root[:, None]
            if layout.design.centred:
                # A free intercept takes the direction `root` out of the matrix.
                unit = root / (np.linalg.norm(root) or 1.0)
                half = matrix @ unit - unit * (unit @ matrix @ unit) / 2
                matrix -= np.array([half, unit]).T @ np.array([unit, half])
            factors.append(ridge_factor(matrix, 1.0))
        self._meter.add_factorisation(len(factors) * cholesky_cost(layout.height))
        return hessian, roots, factors

    def solve(self, subproblem: Subproblem, goal: Goal) -> Step:
        layout, meter, penalty = subproblem.layout, self._meter, subproblem.penalty
        meter.method, meter.tau, meter.beta = "gram", penalty.n_blocks, None
        # The two solves of an interior-point step share the factors.
        if self._factored is None or self._factored[0] is not subproblem.hessian:
            self._factored = None
            self._factored = self._factorise(subproblem)
        (_, roots, factors), x = self._factored, subproblem.x
        inverse, masses = by_row(1 / (penalty.strength * self._ridges), x), (roots**2).sum(axis=0)
        first_row = sum(layout.comm.collect(layout.design.n_entries)[: layout.comm.rank])

        def centred(scaled: Array) -> Array:
            along = (roots * scaled).sum(axis=0) / np.where(masses > 0, masses, np.inf)
            return scaled - roots * along if layout.design.centred else scaled

        def precondition(residual: Array) -> Array:
            meter.add(2 * subproblem.sizes.sum())
            step = residual * inverse
            image = layout.comm.concatenate(subproblem.image(step).ravel())
            scaled = centred(roots * image.reshape(len(roots), -1))
            for k, factor in enumerate(factors):
                outputs = slice(None) if len(factors) == 1 else k
                scaled[:, outputs] = dpotrs(factor, scaled[:, outputs], 1)[0]
            own = (roots * centred(scaled))[first_row:][: layout.design.n_entries]
            step -= inverse * layout.adjoint(own.reshape(-1, *x.shape[1:]), subproblem.ids)
            return subproblem.without_common_step(step)

        residual, product = ridge_product(subproblem, meter)
        goal = goal._replace(final=min(goal.final, WOODBURY_PROGRESS))
        inner = agreed_inner(layout.comm)
        step = conjugate_gradients(residual, product, precondition, inner, goal, meter)
        return Step(layout.comm.broadcast(x + step), subproblem.image)
