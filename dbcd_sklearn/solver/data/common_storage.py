"""Ranks swap pieces of X and choose methods by its storage, so they must agree on it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ...distributed.communicator import Communicator
from ...kernels.storage.blocks import Codes
from ...kernels.storage.joined import JoinedMatrix
from ...kernels.storage.lines import common_dtype
from ...kernels.storage.matrix import Matrix
from ...matrices.block_matrix import BlockMatrix


def stored_alike(
    blocks: Sequence[Any], matrix: Matrix, comm: Communicator, partition: str
) -> Matrix:
    """Return the matrix of these blocks, sparse if any rank's is, and of one type on all ranks.

    A rank with nothing has no say, so it makes no other rank copy its share.
    """
    shape = matrix.n_rows, matrix.n_columns
    own = 0 not in shape, matrix.sparse, matrix.lines.dtype.str, matrix.by_rows, _fields(blocks)
    everyone = comm.collect(own)
    _, sparsity, dtypes, orders, fields = zip(
        *([kind for kind in everyone if kind[0]] or everyone), strict=True
    )
    if partition == "samples" and len({*fields} - {()}) > 1:
        raise ValueError(
            "The ranks' one-hot fields differ in their numbers of levels. Pass the same n_levels "
            "to one_hot on every rank."
        )
    dtype, by_rows = common_dtype(dtypes), any(orders)
    as_sparse = sparse.csr_array if by_rows else sparse.csc_array
    if 0 in shape:
        return Matrix.of(as_sparse(shape, dtype=dtype) if any(sparsity) else np.empty(shape, dtype))
    if any(sparsity) and not matrix.sparse:
        X = BlockMatrix(blocks).tocsr() if isinstance(matrix, JoinedMatrix) else blocks[0]
        matrix = Matrix.of(as_sparse(X, dtype=dtype))
    if partition == "replicated" and by_rows and not matrix.by_rows:
        matrix = Matrix(matrix.row_lines(1), True)
    matrix.lines = matrix.lines.widened(dtype)
    return matrix


def _fields(blocks: Sequence[Any]) -> tuple[tuple[int, int], ...]:
    """The first column and the number of levels of each one-hot field."""
    fields, first = [], 0
    for block in blocks:
        for width in block.n_levels if isinstance(block, Codes) else block.shape[1:]:
            if isinstance(block, Codes):
                fields.append((first, width))
            first += width
    return tuple(fields)
