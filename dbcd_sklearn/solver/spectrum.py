"""Least squares under any ridge, from the eigenvectors of the Gram matrix of X's shorter side.

One decomposition gives the solution at every strength, the optimum of least norm, and each row's
error when it is left out. On tall data ranks only sum over their rows. Forming a Gram matrix
squares the condition number, so a solution is refined on X itself (Björck, 1987). Where only
one strength is asked for, a Cholesky factor stands in for the eigenvectors.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, eigvalsh, get_lapack_funcs, qr
from scipy.linalg.lapack import dlange, dpstrf, dtrtri

from .costs import hessian_cost, reduction_cost
from .data.dataset import Dataset
from .data.many_outputs import padded
from .data.reduction import kernel_of
from .data.size import GRAM_BYTES, SQUARE_BYTES
from .data.units import Units
from .rounding import EPSILON, require_finite
from .spec import Array, Problem, Record, Solution, State, pick
from .squares import factorise

#: Below this share of the largest, an eigenvalue may be nothing but the rounding of the sums.
_NOISE = 1e-13
#: A product with X takes this many eigenvectors, or the errors of this many strengths, at once.
_WIDTH = 32
#: Refinement ends at this share of the targets' squares, and must get below the second.
_REFINED, _ACCURATE = 1e-20, 1e-12
_MOST_STEPS = 8
#: A factor serves if its condition number times its rounding is below this, which a step gains.
_LEAST_GAIN = 1e-2
#: A kernel keeps six digits of a column whose squares are this many times below the largest.
_MOST_GRADED = 1e9


class UnlikeScales(ValueError):
    """The kernel of wide data cannot hold its small columns beside its large ones."""


def _pivoted_basis(gram: Array, least: float) -> tuple[Array, Array, int]:
    """The inverse of a pivoted Cholesky factor, then the null space, with their order and rank."""
    if not len(gram):
        return gram, np.arange(0), 0
    # The 1-norm bounds the largest eigenvalue.
    least *= dlange("1", gram.T)
    factor, order, rank, _ = dpstrf(gram.T, least, overwrite_a=True)
    basis = np.eye(len(gram))
    basis[:rank, :rank] = inverse = np.triu(dtrtri(factor[:rank, :rank])[0])
    basis[:rank, rank:] = -inverse @ factor[:rank, rank:]
    return basis, order - 1, rank


class Spectrum:
    """Arrays over rows have this rank's, and a column for each target. Methods are collective."""

    def __init__(
        self,
        data: Dataset,
        problem: Problem,
        n_threads: int,
        alphas: Array,
        tol: float = 0.0,
        leaves_out: bool = False,
    ) -> None:
        """`problem.y` has a column for each target, and `alphas` are the strengths to serve.

        If all are zero, what is below `tol` times the largest singular value counts as zero. Tall
        columns are first given equal norms.
        """
        self._data, self._started, self._sent = data, time.perf_counter(), data.comm.all_bytes_sent
        self._units = units = Units(data, data.by_samples(), problem, n_threads)
        self._layout = layout = units.layout()
        y, weight = units.y, pick(problem.sample_weight, units.shard.samples)
        self.weight = np.ones(len(y)) if weight is None else weight
        self._shares = self.weight / layout.mass(weight) * problem.fit_intercept
        # The first mean is only a typical value, around which the second costs no digits.
        typical = units.statistics.typical(y) * problem.fit_intercept
        self._levels = typical + data.comm.sum(self._shares @ (y - typical))
        self.y, self._means = y - self._levels, layout.adjoint(self._shares)
        self._wide = data.n_samples <= data.n_features
        self._gram: Array | None = None
        self._factor: Array | None = None
        least, lowest, highest = max(tol * tol, _NOISE), float(alphas.min()), float(alphas.max())
        if self._wide and highest and self._is_graded(lowest):
            if not leaves_out or data.n_features**2 > SQUARE_BYTES / GRAM_BYTES:
                raise UnlikeScales(
                    "Some columns are too much larger than the others for leave-one-out on wide "
                    "data. Set standardize=True, or choose alpha on folds, as with cv=5."
                )
            self._wide = False
        if not self._wide:
            gram = layout.gram(np.arange(data.n_features), weight)
            require_finite(gram.trace())
            if highest:
                self._decompose_inverse(gram, np.sqrt(lowest) * np.sqrt(highest))
            else:
                self._factorise_gram(gram, least)
        elif not highest:
            self._factorise_full_rank(least)
        elif leaves_out or lowest < highest or not self._factorise_kernel(lowest):
            self._decompose_kernel(self._kernel(False, -1), least)
        work = reduction_cost(data.size, False) if self._wide else hessian_cost(data.size)
        self._passes = work / data.size.pass_size

    def _eigh(self, matrix: Array) -> tuple[Array, Array]:
        require_finite(matrix.trace())
        values, vectors = np.linalg.eigh(matrix.T)
        return self._data.comm.agree(values), self._data.comm.agree(vectors)

    def _is_graded(self, alpha: float) -> bool:
        """Whether the largest columns would round the others out of the kernel."""
        squares = np.sort(self._layout.squares(self.weight))[-self._data.n_samples :]
        needed = max(squares[squares > 0].min(initial=np.inf), alpha)
        return self._data.comm.agree(bool(squares[-1] > _MOST_GRADED * needed))

    def _decompose_inverse(self, gram: Array, alpha: float) -> None:
        """The eigenvectors of the inverse at one strength serve those around it.

        Those of the Gram matrix would lose the small columns beside large ones. A Cholesky factor
        does not feel their units.
        """
        comm, diagonal, lift = self._data.comm, np.abs(gram.diagonal()) + alpha, _NOISE / 100
        while True:
            factor = gram + np.diag(alpha + lift * diagonal)
            if comm.agree(factorise(factor, comm)):
                break
            lift *= 10
        inverse = comm.agree(np.triu(dtrtri(factor)[0]))
        shares, vectors = self._eigh(inverse.T @ inverse)
        shares = np.maximum(shares, EPSILON**2 * shares[-1])
        self._vectors, self._kept = inverse @ vectors / np.sqrt(shares), slice(None)
        self._values = np.maximum(1 / shares - alpha, 0)

    def _factorise_gram(self, gram: Array, least: float) -> None:
        self._gram, norms = gram, np.sqrt(np.maximum(gram.diagonal(), 0))
        used = np.flatnonzero(norms)
        comm, scaled = self._data.comm, gram[np.ix_(used, used)] / norms[used] / norms[used, None]
        # No penalty acts, so any basis that makes the Gram matrix the identity will do.
        basis, order, rank = comm.agree(_pivoted_basis(scaled, least))
        used, n_lost = used[order], len(used) - rank
        kept, lost = np.hsplit(basis / norms[used, None], [rank])
        if n_lost:
            lost = qr(lost, mode="economic", check_finite=False)[0]
            kept -= lost @ (lost.T @ kept)
        self._values, self._kept = np.ones(rank), slice(None)
        self._vectors = np.zeros((len(gram), kept.shape[1]))
        self._vectors[used] = kept

    def _kernel(self, single: bool, sign: float) -> Array:
        """That of the centred and weighted rows. The intercept's direction gets this sign."""
        comm, sizes = self._data.comm, self._units.statistics.sizes
        kernel = np.ascontiguousarray(kernel_of(self._layout, sizes, single))
        shares, roots = comm.concatenate(self._shares), np.sqrt(comm.concatenate(self.weight))
        first = sum(comm.collect(len(self.y))[: comm.rank])
        self._own, means = slice(first, first + len(self.y)), kernel @ shares
        kernel -= means
        kernel -= (means - means @ shares)[:, None]
        if (roots != 1).any():
            kernel *= roots
            kernel *= roots[:, None]
        size = sign * (kernel.diagonal().mean() or 1.0)
        #: The intercept's direction among the rows, or zeros without one.
        self._constant = np.sqrt(shares)
        kernel += np.outer(size * self._constant, self._constant)
        return kernel

    def _factorise_full_rank(self, least: float) -> None:
        """Independent rows need only the eigenvalues, which cost a third, and a Cholesky factor."""
        comm, kernel, centred = (
            self._data.comm,
            self._kernel(False, -1),
            self._layout.design.centred,
        )
        require_finite(kernel.trace())
        values = comm.agree(eigvalsh(kernel.T, check_finite=False))
        if (
            len(values) > centred
            and values[int(centred)] > max(least, _NOISE / _LEAST_GAIN) * np.abs(values).max()
        ):
            factor = np.outer(-2 * values[0] * self._constant, self._constant)
            factor += kernel
            if comm.agree(factorise(factor, comm)):
                self._values, self._factor, self._kept = values[centred:], factor.T, slice(None)
                return
        self._decompose_kernel(kernel, least)

    def _decompose_kernel(self, kernel: Array, least: float) -> None:
        # The intercept's direction has the one clearly negative eigenvalue, and is left out.
        (values, vectors), centred = self._eigh(kernel), self._layout.design.centred
        self._values, self._vectors = np.maximum(values[centred:], 0), vectors[self._own, centred:]
        self._kept = slice(np.count_nonzero(self._values <= least * np.abs(values).max()), None)

    def _factorise_kernel(self, alpha: float) -> bool:
        """Whether a Cholesky factor serves this strength, at a tenth of the eigenvectors' cost."""
        comm = self._data.comm
        for dtype in (np.float32, np.float64):
            kernel: Array = self._kernel(dtype == np.float32, 1).astype(dtype, copy=False)
            kernel.flat[:: len(kernel) + 1] += alpha
            lange, pocon = get_lapack_funcs(("lange", "pocon"), dtype=dtype)
            norm = lange("1", kernel.T)
            if comm.agree(1e-20 < norm < 1e30) and comm.agree(factorise(kernel, comm)):
                inverse = pocon(kernel.T, norm, "L")[0]
                if comm.agree(inverse * _LEAST_GAIN > np.finfo(dtype).eps):
                    self._factor, self._kept = kernel.T, slice(None)
                    return True
        return False

    @property
    def rank(self) -> int:
        return len(self._values[self._kept])

    def singular_values(self) -> Array:
        """Those of the centred and weighted X, from the largest down."""
        values = self._values if self._gram is None else eigvalsh(self._gram, check_finite=False)
        result = np.zeros(min(self._data.size[:2]))
        result[: len(values)] = np.sqrt(np.maximum(values[::-1], 0))
        return self._data.comm.agree(result)

    def _times(self, x: Array) -> Array:
        """The centred X times some columns."""
        image = self._layout.apply(padded(x))[:, : x.shape[1]]
        image -= self._means @ x
        return image

    def _adjoint(self, rows: Array) -> Array:
        sums = self._data.comm.sum(rows.sum(axis=0))
        return self._layout.adjoint(padded(rows))[:, : rows.shape[1]] - np.outer(self._means, sums)

    def _along(self, errors: Array) -> Array:
        """The loss's downward slope along each eigenvector, at these errors."""
        if self._wide:
            return self._data.comm.sum(self._vectors.T @ (errors * np.sqrt(self.weight)[:, None]))
        return self._vectors.T @ self._adjoint(errors * self.weight[:, None])

    def _coefficients(self, steps: Array) -> Array:
        """Those of so much of each kept eigenvector."""
        moved = self._vectors[:, self._kept] @ steps if self._factor is None else steps[self._own]
        return self._adjoint(moved * np.sqrt(self.weight)[:, None]) if self._wide else moved

    def _steps(self, errors: Array, x: Array, along: Any, alphas: Array) -> tuple[Array, Array]:
        """Newton's step for each target, and what it gains. A factor's directions are the rows."""
        if self._factor is None:
            penalty = alphas * (along if self._wide else self._vectors.T @ x)
            slopes, values = (
                self._along(errors)[self._kept] - penalty,
                self._values[self._kept, None],
            )
            steps = slopes / (values + alphas)
            return steps, (slopes * steps * (values if self._wide else 1)).sum(axis=0)
        comm, rows = self._data.comm, errors * np.sqrt(self.weight)[:, None]
        slopes = comm.concatenate(rows.ravel()).reshape(-1, len(alphas)) - alphas * along
        sizes = np.abs(slopes).max(axis=0).clip(np.finfo(float).tiny)
        scaled = (slopes / sizes).astype(self._factor.dtype)
        steps = sizes * cho_solve((self._factor, True), scaled, check_finite=False)
        steps -= np.outer(self._constant, self._constant @ steps)
        # The gain is less than this, by `alpha` times the slopes' product with the steps.
        return comm.agree(steps), (slopes * slopes).sum(axis=0)

    def solve(self, alphas: Array) -> Solution:
        """The solution for all targets, each at its own strength.

        Its gap is that at the residual's projection, which is the distance from the optimum.
        """
        comm, errors, along = self._data.comm, self.y, np.zeros(len(alphas))
        x = np.zeros((self._data.n_features, len(alphas)))
        history, squares, last = [], np.empty(0), np.inf
        for n_steps in range(_MOST_STEPS):
            steps, gaps = self._steps(errors, x, along, alphas)
            losses = comm.sum(self.weight @ errors**2)
            squares = squares if n_steps else losses
            objective = float(losses.sum() + alphas @ (x * x).sum(axis=0))
            require_finite(objective + gaps.sum())
            gap = float(gaps.sum()) + EPSILON * float(squares.sum())
            seconds, sent = time.perf_counter() - self._started, comm.all_bytes_sent - self._sent
            history.append(
                Record(
                    seconds,
                    objective,
                    gap,
                    self._passes + 2 * n_steps,
                    n_steps * (comm.size > 1),
                    sent,
                )
            )
            if comm.agree(not gaps.sum() < last):
                break
            x += self._coefficients(steps)
            along, last = along + steps, gaps.sum()
            if comm.agree(bool((gaps <= _REFINED * squares).all())):
                break
            errors = self.y - self._times(x)
        x, threshold = comm.agree(x), _ACCURATE * float(squares.sum())
        pairs = zip(x.T, -self._means @ x, self._levels, strict=True)
        states = [self._units.to_user(np.ascontiguousarray(own), *parts) for own, *parts in pairs]
        state = State(*(np.array([each[part] for each in states]) for part in (0, 1)))
        ending = comm.agree(("converged" if gap <= threshold else "stalled", gap, history))
        how = 1 + 2 * n_steps, "gram", self._data.n_features, None
        cause = (
            "X is too ill-conditioned for float64: drop nearly dependent columns, or raise alpha."
        )
        return Solution(state, ending[1], threshold, ending[0], *how, ending[2], cause=cause)  # type: ignore[arg-type]

    def left_out(self, alphas: Array) -> Iterator[Array]:
        """For each strength, each row's errors under the model of all other rows.

        That is its residual over `1 - h`, for its leverage `h` (Allen, 1974).
        """
        along, n_targets = self._along(self.y), self.y.shape[1]
        for first in range(0, len(alphas), _WIDTH):
            inverses = 1 / (self._values[:, None] + alphas[first : first + _WIDTH])
            divisors, count = self._divisors(inverses), max(_WIDTH // n_targets, 1)
            for start in range(0, inverses.shape[1], count):
                own = slice(start, start + count)
                steps = (inverses[:, own, None] * along[:, None]).reshape(
                    len(along), inverses[:, own].shape[1] * n_targets
                )
                yield from (self._residuals(steps) / divisors[:, own, None]).swapaxes(0, 1)

    def _residuals(self, steps: Array) -> Array:
        """By row, strength and target. On wide data, those of rows with weight are over `alpha`."""
        shape = len(self.y), steps.shape[1] // self.y.shape[1], self.y.shape[1]
        weightless = self.weight == 0
        if self._wide:
            roots = np.sqrt(self.weight + weightless)[:, None]
            residuals = (self._vectors @ steps / roots).reshape(shape)
            if not self._layout.maximum(weightless.any()):
                return residuals
        errors = self.y[:, None] - self._times(self._coefficients(steps[self._kept])).reshape(shape)
        return np.where(weightless[:, None, None], errors, residuals) if self._wide else errors

    def _divisors(self, inverses: Array) -> Array:
        """`1 - h` for each row and strength, over `alpha` where the residuals are."""
        if self._wide:
            return np.where(self.weight[:, None] > 0, self._vectors**2 @ inverses, 1.0)
        sums = np.zeros((len(self.y), inverses.shape[1]))
        for first in range(0, len(inverses), _WIDTH):
            image = self._times(self._vectors[:, first : first + _WIDTH])
            sums += np.square(image, out=image) @ inverses[first : first + _WIDTH]
        return (1 - self._shares)[:, None] - self.weight[:, None] * sums
