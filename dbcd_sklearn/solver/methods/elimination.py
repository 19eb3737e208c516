"""Newton's step under a ridge by block elimination, for a table with one very large category.

Columns that share no row, as the levels of a one-hot field do, have a diagonal block in the
Hessian. Eliminating it leaves the Schur complement on the other columns, which may be few enough
to factorise (Golub and Van Loan, "Matrix Computations", section 3.6). Iterations are slow on just
such data, since whatever is constant within each level is nearly dependent on the field.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrs

from ...kernels.storage import packing
from ...kernels.storage.lines import Lines
from ...kernels.storage.matrix import Matrix
from ..costs import cholesky_cost, hessian_cost
from ..data.design import Design
from ..data.size import Size
from ..meter import Meter
from ..objectives.hessian import Hessian
from ..rounding import require_finite
from ..spec import Array
from .goal import Goal
from .gram import ridge_factor
from .subproblem import Step, Subproblem

#: Finding the field costs about this many passes, so it waits until a fit has spent as many.
SEARCH_PASSES = 20
#: The search takes this many rounds. Each frees the columns that the last one's losers blocked.
SEARCH_ROUNDS = 3
#: It looks only at columns that store at most this share of the rows.
LIGHT_SHARE = 0.1
#: The method copies X, and so takes at most this many values, which are 120 MB.
MOST_ELIMINATED_VALUES = 1e7
#: Summing the rows of each level costs this many passes.
CROSS_PASSES = 8
#: More than the share of a column's curvature that cancellation can take, which is added back.
_CANCELLED = 1e-14


class _Split(NamedTuple):
    """X less its shifts, as the columns of the field and the rest."""

    field: Array
    rest: Array
    #: A row for each column of the field.
    levels: Any
    #: The values that the rest store.
    stored: int
    #: The products that the Schur complement takes.
    n_products: float


def disjoint_columns(X: Any, sizes: Array) -> Array:
    """A mask of many columns of a CSR matrix that share no row, the lightest first."""
    n, lengths = X.shape[1], np.diff(X.indptr)
    order, ranks = np.argsort(sizes, kind="stable"), np.empty(n, np.int32)
    ranks[order] = np.arange(n)
    chosen, undecided, starts = np.zeros(n, bool), np.ones(n, bool), X.indptr[:-1][lengths > 0]
    for _ in range(SEARCH_ROUNDS):
        # A column is chosen if it is the lightest that is left in each of its rows.
        lightest = np.minimum.reduceat(np.where(undecided, ranks, n)[X.indices], starts)
        chosen |= undecided & (np.bincount(lightest, minlength=n + 1)[ranks] == sizes)
        taken = np.logical_or.reduceat(chosen[X.indices], starts).repeat(lengths[lengths > 0])
        undecided[X.indices[taken]] = False
    return chosen


def _split(design: Design, widest: int) -> _Split | None:
    """None, unless the rest are at most `widest` columns, and fewer than the field."""
    matrix, n = design.matrix, design.matrix.n_columns
    sizes, most = matrix.column_sizes(design.n_threads), min(widest, n // 2)
    if np.sort(sizes)[: n - most].sum() > matrix.n_rows:
        return None
    # Heavy columns hold most of the values, and are too few to matter in a field.
    light = np.flatnonzero(sizes <= LIGHT_SHARE * matrix.n_rows)
    values, indices, pointers = matrix.pack_arrays(light, design.n_threads)
    columns = sparse.csr_array(
        (values.astype(float), indices, pointers), (len(light), matrix.n_rows)
    )
    chosen = np.flatnonzero(disjoint_columns(columns.T.tocsr(), sizes[light]))
    field, rest = light[chosen], np.delete(np.arange(n), light[chosen])
    if len(rest) > most:
        return None
    stored = int(sizes[rest].sum())
    # Rows of one level have their numbers in common, and some of their categories.
    widths = np.minimum(np.sqrt(sizes[field]) * stored / matrix.n_rows, len(rest))
    return _Split(field, rest, columns[chosen], stored, float(widths @ widths) / 2)


def _shifted_rows(design: Design, ids: Array) -> Any:
    """A CSR copy of these columns, less their shifts."""
    matrix, n = design.matrix, design.matrix.n_columns
    rows = matrix.row_lines(design.n_threads)
    values, indices = packing.flatten(rows, np.int32)
    values = values.astype(float) if design.shift is None else values - design.shift[indices]
    pointers = np.concatenate([[0], rows.sizes().cumsum()]).astype(np.int32)
    return sparse.csr_array((values, indices, pointers), (matrix.n_rows, n))[:, ids]


class Elimination:
    def __init__(self, size: Size, meter: Meter) -> None:
        self._size, self._meter = size, meter
        self._searched = False
        self._split: _Split | None = None
        self._others: Any = None
        self.forget()

    def forget(self) -> None:
        self._built: tuple[Hessian, tuple[Any, ...]] | None = None

    def applies(self, subproblem: Subproblem, at_once: bool = False) -> bool:
        size, design = self._size, subproblem.layout.design
        if not (size.sparse and size.n_ranks == 1 and 0 < size.nnz <= MOST_ELIMINATED_VALUES):
            return False
        plain = subproblem.true_loss is not None and subproblem.x.ndim == 1
        whole = (
            plain and subproblem.hessian.is_diagonal and len(subproblem.ids) == design.n_coordinates
        )
        if not (whole and subproblem.smooth and subproblem.penalty.strengths.all()):
            return False
        if not self._searched and (at_once or self._meter.passes >= SEARCH_PASSES):
            # Taking off the columns' means would fill in the field's block.
            centres = design.offset is not None and design.offset[:-1].any()
            usable = not centres and (design.scale is None or design.scale.all())
            self._searched = True
            self._split = _split(design, size.widest_gram) if usable else None
        return self._split is not None

    def costs(self, subproblem: Subproblem) -> tuple[float, float]:
        """The work of building the Schur complement, and of a step with it."""
        assert self._split is not None
        n, stored = len(self._split.rest), self._split.stored
        gram = hessian_cost(self._size._replace(n_features=n, nnz=stored)) / 2
        return CROSS_PASSES * stored + gram + self._split.n_products, cholesky_cost(n)

    def _build(self, subproblem: Subproblem, split: _Split, ridge: Array) -> tuple[Any, ...]:
        """The field's products with the rest and with ones, its inverse diagonal, a factor."""
        design, weights = subproblem.layout.design, subproblem.weights
        levels, n = split.levels.copy(), len(split.rest)
        if weights is not None:
            levels.data *= weights[levels.indices]
        if self._others is None:
            self._others = _shifted_rows(design, split.rest)
        cross, sums = levels @ self._others, levels.sum(axis=1)
        levels.data *= split.levels.data
        inverse = 1 / (levels.sum(axis=1) + ridge[split.field])
        panel = design.gram_sums(split.rest, weights, 0)
        require_finite(panel.trace())
        extra = _CANCELLED * panel.diagonal()
        rows = Matrix(Lines.sparse(cross.data, cross.indices, cross.indptr, n), True)
        panel -= rows.gram_panel(np.arange(n), 0, None, inverse, sums, design.n_threads)
        self._meter.add_factorisation(sum(self.costs(subproblem)))
        side = n + (design.centred or design.offset is not None)
        diagonal = np.append(ridge[split.rest], ridge[-1]) + extra
        return cross, sums, inverse, ridge_factor(panel[:side, :side], diagonal[:side])

    def solve(self, subproblem: Subproblem, goal: Goal) -> Step:
        design, penalty, ids, split = (
            subproblem.layout.design,
            subproblem.penalty,
            subproblem.ids,
            self._split,
        )
        assert split is not None
        # The system is in the stored columns' units, and its last unknown multiplies ones.
        units, (ridge, slope) = np.ones(len(ids)), np.zeros((2, design.matrix.n_columns + 1))
        if design.scale is not None:
            units *= design.scale[ids]
        if design.offset is not None:
            units *= np.where(ids < design.matrix.n_columns, 1.0, design.offset[-1])
        strengths = penalty.per_coordinate(penalty.strengths)
        ridge[ids] = strengths / units**2
        slope[ids] = (subproblem.gradient + strengths * subproblem.x) / units
        # The two solves of an interior-point step share their factor.
        if self._built is None or self._built[0] is not subproblem.hessian:
            self._built = None
            self._built = subproblem.hessian, self._build(subproblem, split, ridge)
        cross, sums, inverse, factor = self._built[1]
        alone, n = inverse * slope[split.field], len(split.rest)
        reduced = np.append(slope[split.rest] - alone @ cross, slope[-1] - alone @ sums)
        solved, step = np.zeros(n + 1), np.empty(len(slope))
        solved[: len(factor)] = dpotrs(factor, reduced[: len(factor)], 1)[0]
        step[split.rest], step[-1] = solved[:n], solved[n]
        step[split.field] = alone - inverse * (cross @ solved[:n] + sums * solved[n])
        self._meter.method, self._meter.tau, self._meter.beta = "gram", penalty.n_blocks, None
        return Step(subproblem.x - step[ids] / units, subproblem.image)
