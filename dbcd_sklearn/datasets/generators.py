"""Instances whose solution is known, at any size."""

from __future__ import annotations

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.utils import Bunch, check_scalar

from ..distributed import MPIBackend, connect, require_same
from .matrices import as_matrix

#: Entries drawn at a time, so that temporaries stay in the cache and add nothing to the peak.
_CHUNK = 1 << 16


class _Block(NamedTuple):
    """The sizes that all blocks share."""

    n_features: int
    n_local_rows: int
    n_global_rows: int
    local_nnz: int
    global_nnz: int
    n_informative: int

    @property
    def column_nnz(self) -> int:
        return self.local_nnz + self.global_nnz

    @property
    def strength(self) -> float:
        """The paper's lambda: twice a raw column's typical product with the residual."""
        return 2 * float(np.sqrt(self.column_nnz))


def make_block_angular_lasso(
    n_blocks: int = 4,
    *,
    n_features: int = 500,
    n_local_rows: int = 1000,
    n_global_rows: int = 250,
    local_nnz: int = 8,
    global_nnz: int = 2,
    n_informative: int = 10,
    random_state: int | None = None,
    backend: str | MPIBackend | None = None,
) -> Bunch:
    """Generate a sparse, block-angular Lasso problem with a planted optimum.

    Each block of columns has local rows that no other block touches. All blocks share the global
    rows, which come last. The optimal residual is drawn first, and the columns are then scaled so
    that the optimality conditions of ``Lasso(alpha, fit_intercept=False)`` hold at `coef`.

    Parameters
    ----------
    n_blocks : int, default=4
        Number of blocks.
    n_features : int, default=500
        Columns of each block.
    n_local_rows : int, default=1000
        Local rows of each block.
    n_global_rows : int, default=250
        Rows that all blocks share.
    local_nnz : int, default=8
        Non-zeros of each column in its local rows.
    global_nnz : int, default=2
        Non-zeros of each column in the global rows.
    n_informative : int, default=10
        Non-zero coefficients of each block at the optimum.
    random_state : int, default=None
        Seed. It gives the same instance on any number of ranks, but for rounding in `y`.
    backend : "mpi" or MPIBackend, default=None
        With a backend, each rank generates only its own run of whole blocks. Fit the result with
        ``MPIBackend(partition="features")``.

    Returns
    -------
    sklearn.utils.Bunch
        X : scipy.sparse.csc_matrix
            This rank's columns.
        columns : slice
            Their place in the whole model.
        y : ndarray of shape (n_samples,)
            All targets.
        alpha : float
            The strength at which `coef` is optimal.
        coef : ndarray of shape (n_blocks * n_features,)
            The whole optimum.
        correlation : ndarray of shape (n_blocks * n_features,)
            ``X.T @ (y - X @ coef) / n_samples`` as planted: exactly ``+-alpha`` on the support.
            The error ``F(w) - F*`` is ``mean((X @ (w - coef))**2) / 2`` plus
            ``sum(alpha * abs(w) - correlation * w)``, in which nothing cancels.

    Examples
    --------
    >>> instance = make_block_angular_lasso(2, random_state=0)
    >>> instance.X.shape, int((instance.coef != 0).sum())
    ((2250, 1000), 20)
    """
    block = _Block(n_features, n_local_rows, n_global_rows, local_nnz, global_nnz, n_informative)
    with connect(backend) as comm:
        _validate(n_blocks, block, random_state)
        require_same(comm, {"n_blocks": n_blocks, "random_state": random_state, **block._asdict()})
        # Python's integers, because products of NumPy's narrow ones could wrap.
        n_blocks, block = int(n_blocks), _Block(*map(int, block))
        seed = comm.collect(np.random.SeedSequence(random_state).entropy)[0]
        shared, *streams = np.random.SeedSequence(seed).spawn(n_blocks + 1)
        n_samples = n_blocks * block.n_local_rows + block.n_global_rows
        residual = np.random.default_rng(shared).standard_normal(n_samples)

        first, last = (n_blocks * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        shape = (last - first, block.n_features, block.column_nnz)
        index_type = np.int32 if max(int(np.prod(shape)), n_samples) < 2**31 else np.int64
        values, rows = np.empty(shape), np.empty(shape, dtype=index_type)
        coef, products = np.zeros(shape[:2]), np.zeros(shape[:2])
        for own, number in enumerate(range(first, last)):
            rng = np.random.default_rng(streams[number])
            _draw(rng, _row_bands(block, number, n_blocks), values[own], rows[own])
            coef[own], products[own] = _plant(rng, block, residual, values[own], rows[own])

        starts = np.arange(coef.size + 1, dtype=index_type) * block.column_nnz
        parts = (values.ravel(), rows.ravel(), starts)
        X = as_matrix(sp.csc_array(parts, shape=(n_samples, coef.size)))
        support = np.flatnonzero(coef)
        return Bunch(
            X=X,
            columns=slice(first * block.n_features, last * block.n_features),
            y=residual + comm.sum(X[:, support] @ coef.ravel()[support]),
            alpha=block.strength / n_samples,
            coef=comm.concatenate(coef.ravel()),
            correlation=comm.concatenate(products.ravel()) / n_samples,
        )


def _validate(n_blocks: int, block: _Block, random_state: int | None) -> None:
    check_scalar(n_blocks, "n_blocks", Integral, min_val=1)
    for name, value in block._asdict().items():
        check_scalar(value, name, Integral, min_val=int(name == "n_features"))
    if random_state is not None:
        check_scalar(random_state, "random_state", Integral, min_val=0)
    for part, whole in [
        ("local_nnz", "n_local_rows"),
        ("global_nnz", "n_global_rows"),
        ("n_informative", "n_features"),
    ]:
        if getattr(block, part) > getattr(block, whole):
            raise ValueError(
                f"{part}={getattr(block, part)} exceeds {whole}={getattr(block, whole)}."
            )
    if block.column_nnz == 0:
        raise ValueError("local_nnz and global_nnz are both 0, so the columns would be empty.")


def _row_bands(block: _Block, number: int, n_blocks: int) -> NDArray[Any]:
    """The first row and the height of each band in which a column of this block has one entry.

    Drawing one row per band gives distinct, sorted rows without a sort.
    """
    bands = []
    for offset, height, count in [
        (number * block.n_local_rows, block.n_local_rows, block.local_nnz),
        (n_blocks * block.n_local_rows, block.n_global_rows, block.global_nnz),
    ]:
        edges = offset + np.arange(count + 1) * height // max(count, 1)
        bands.append([edges[:-1], np.diff(edges)])
    return np.concatenate(bands, axis=1)


def _chunks(values: NDArray[Any]) -> list[slice]:
    step = max(1, _CHUNK // values.shape[1])
    return [slice(start, start + step) for start in range(0, len(values), step)]


def _draw(
    rng: np.random.Generator, bands: NDArray[Any], values: NDArray[Any], rows: NDArray[Any]
) -> None:
    """Fill a block's columns, one to a line of `values` and `rows`, with unit variance."""
    for chunk in _chunks(values):
        shape = values[chunk].shape
        rows[chunk] = bands[0] + (rng.random(shape) * bands[1]).astype(np.int64)
        values[chunk] = rng.uniform(-np.sqrt(3), np.sqrt(3), shape)


def _plant(
    rng: np.random.Generator,
    block: _Block,
    residual: NDArray[Any],
    values: NDArray[Any],
    rows: NDArray[Any],
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Scale a block's columns; return its optimum and their products with the residual."""
    raw = np.concatenate(
        [np.einsum("ij,ij->i", values[chunk], residual[rows[chunk]]) for chunk in _chunks(values)]
    )
    # The largest products need the least stretching, which keeps the columns' norms alike.
    support = np.argsort(-np.abs(raw), kind="stable")[: block.n_informative]
    # The others stay clear of the threshold, so that the support is beyond doubt.
    target = np.minimum(np.abs(raw), block.strength * rng.uniform(0.5, 0.95, len(raw)))
    target[support] = block.strength
    values *= (target / np.abs(raw))[:, None]
    coef = np.zeros(len(raw))
    coef[support] = np.sign(raw[support]) * rng.uniform(1, 2, len(support))
    return coef, np.sign(raw) * target
