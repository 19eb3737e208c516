"""A checked X, and the two ways in which ranks can hold it: by samples or by features."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Hashable
from copy import copy
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from ...distributed.communicator import ONE_RANK, Communicator
from ...distributed.moving import Handover, deal_columns, gather_columns
from ...distributed.placement import (
    Localized,
    are_unlike,
    level_columns,
    level_rows,
    localize,
    mix_rows,
    owners_of_runs,
    split_evenly,
    with_ghosts,
)
from ...kernels.storage import passes
from ...kernels.storage.inspection import checked_matrix
from ...kernels.storage.lines import Lines
from ...kernels.storage.matrix import Matrix
from ...matrices.block_matrix import blocks_of
from ..blas import arithmetic
from ..spec import Array, Settings, may_use_gram
from .common_storage import stored_alike
from .density import dense_if_mostly_full, sparse_if_mostly_zeros, suited_lines
from .size import PACKING_ROOM, Size

#: Up to this many features, ranks that hold columns turn them into rows.
FEW_FEATURES = 200
#: Empty columns are looked for from this width, and up to this many values of a rank for each
#: column. Beyond that, the vectors over them cost less than renumbering the others would.
LEAST_WIDTH, VALUES_PER_FEATURE = 10_000, 16
#: They are dropped if at most this share of the columns is left.
MOST_USED = 2 / 3


T = TypeVar("T")
Placing = Literal["rounds", "tiers", "first_rank"]


def keeps_columns(size: Size, settings: Settings, stale: bool) -> bool:
    """Whether ranks that have columns keep to them. The Gram matrix needs whole rows."""
    wanted = (
        size.n_features <= FEW_FEATURES or size.tall or not isinstance(settings.precompute, str)
    )
    return not (wanted and may_use_gram(settings, stale))


def sampled_squares(lines: Lines, weights: Array | None = None) -> float:
    """The sum of the squared values, from about 200 of the lines."""
    sample = lines.take(np.arange(0, lines.n_lines, lines.n_lines // 200 + 1))
    return float(passes.squares(sample, weights, 1).sum()) * lines.n_lines / max(sample.n_lines, 1)


class Shard(NamedTuple):
    """The part of X that this rank works on."""

    matrix: Matrix
    #: Which of the rows that the caller passed these are.
    samples: slice
    #: Which of the model's features these are: a list of them, if ranks hold columns.
    features: Array | slice
    #: The ranks over which the rows are split, and the columns. At least one is a single rank.
    row_comm: Communicator
    column_comm: Communicator


class Dataset:
    """X as each rank passed it, checked once and shared by all problems that are fitted on it."""

    def __init__(
        self,
        X: Any,
        comm: Communicator = ONE_RANK,
        partition: str = "replicated",
        n_threads: int = 1,
    ) -> None:
        self.comm, self.partition = comm, partition
        self.sample_comm = comm if partition == "samples" else ONE_RANK
        self._n_threads = n_threads
        X = sparse_if_mostly_zeros(X) if comm.size == 1 else X
        blocks, self._matrix = checked_matrix(blocks_of(X), n_threads)
        if comm.size > 1:
            self._matrix = stored_alike(blocks, self._matrix, comm, partition)
            kinds = set(comm.collect((arithmetic(), n_threads)))
            comm.alike = len(kinds) == 1 and arithmetic() is not None
        elif (dense := dense_if_mostly_full(X)) is not X:
            self._matrix = checked_matrix(blocks_of(dense), n_threads)[1]
        self.sparse = self._matrix.sparse
        own = (*X.shape, self._matrix.lines.nnz, self._matrix.n_bytes)
        self._shapes = [own] if partition == "replicated" else comm.collect(own)
        heights, widths, counts, n_bytes = zip(*self._shapes, strict=True)
        self.n_samples: int = sum(heights) if partition == "samples" else heights[0]
        self.n_features: int = sum(widths) if partition == "features" else widths[0]
        nnz = sum(counts)
        stored, shard_bytes = nnz / len(self._shapes), sum(n_bytes) / len(self._shapes)
        self.size = Size(
            self.n_samples, self.n_features, nnz, self.sparse, comm.size, shard_bytes, comm.link
        )
        self._stored = stored
        self.share_room(1)
        #: Whether `by_features` is to be had without turning rows into columns.
        self.has_columns = comm.size > 1 and (
            partition == "features" or (partition == "replicated" and not self._matrix.by_rows)
        )
        #: The classes that are fitted on it one by one, and so share what is `kept`.
        self.n_problems = 1
        self._lock = threading.RLock()
        self._by_samples: Shard | None = None
        self._by_features: tuple[Array | None, Shard] | None = None
        self._sample_lines: tuple[Lines, Handover] | None = None
        self._localized: dict[Placing, Localized] = {}
        self._mixed = False
        self._kept: dict[Hashable, Any] = {}

    def share_room(self, n_together: int) -> None:
        """Divide the memory for square matrices and for copies of X among so many problems."""
        self.size = self.size._replace(n_together=n_together)
        if self.comm.size > 1:
            self._matrix.room = self._stored * PACKING_ROOM / n_together + 1

    def of_columns(self, ids: Array, nnz: int) -> Dataset:
        """These columns alone, which store so many values, of ranks that hold rows."""
        matrix = Matrix(self._matrix.columns(ids, self._n_threads), False)
        matrix.room = self._matrix.room
        return self._with_matrix(matrix, nnz)

    def _with_matrix(self, matrix: Matrix, nnz: int) -> Dataset:
        part, width = copy(self), matrix.n_columns
        part._matrix, part.n_features, part._kept = matrix, width, {}
        n_bytes = self.size.shard_bytes * nnz / max(self.size.nnz, 1)
        part.size = self.size._replace(n_features=width, nnz=nnz, shard_bytes=n_bytes)
        part._by_samples = part._by_features = part._sample_lines = None
        return part

    def without_empty_columns(self) -> tuple[Dataset, Array] | None:
        """The columns that store a value on some rank, and their ids, if that saves much."""
        matrix, size, comm = self._matrix, self.size, self.sample_comm
        wide = size.n_features >= max(LEAST_WIDTH, size.nnz / size.n_ranks / VALUES_PER_FEATURE)
        if not (size.sparse and wide) or self.partition == "features":
            return None
        # Compact storage and files would be copied at several times their size.
        if not all(self.comm.collect(type(matrix) is Matrix and matrix.cache_bytes == math.inf)):
            return None
        ids = comm.union(matrix.stored_columns(self._n_threads)).nonzero()[0]
        if not 0 < len(ids) <= MOST_USED * size.n_features:
            return None
        return self._with_matrix(matrix.renumbered(ids, self._n_threads), size.nnz), ids

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gave the first problem that asked for `key`."""
        with self._lock, self.comm.out_of_turn():
            if key not in self._kept:
                self._kept[key] = make()
            return self._kept[key]  # type: ignore[no-any-return]

    def mean_squared_norm(self) -> float:
        """That of the rows, from a sample of the lines. Collective."""
        lines, copies = self._matrix.lines, self.comm.size ** (self.partition == "replicated")
        total = self.kept("norm", lambda: self.comm.sum(np.array([sampled_squares(lines)])))
        return float(total[0]) / copies / self.n_samples

    def small_lines(self, shift: Array | None) -> tuple[Lines, Lines | None]:
        """`suited_lines`, for one process. Shifted columns are stored whole."""
        key = b"" if shift is None else (shift != 0).tobytes()
        return self.kept(key, lambda: suited_lines(self._matrix, shift))

    def by_features(self, groups: Array | None = None) -> Shard:
        """All rows of an even share of the columns, with no group split. Needs `has_columns`."""
        if self._by_features is None or self._by_features[0] is not groups:
            self._by_features = None
            with self.comm.out_of_turn():
                self._by_features = groups, self._share_columns(groups)
        return self._by_features[1]

    def _share_columns(self, groups: Array | None) -> Shard:
        comm, matrix, n_threads = self.comm, self._matrix, self._n_threads
        sizes, holders = matrix.column_sizes(n_threads), None
        if self.partition == "features":
            sizes = comm.concatenate(sizes)
            holders = owners_of_runs(np.cumsum([0] + [shape[1] for shape in self._shapes]))
        owners = level_columns(sizes, groups, holders, comm.size)
        features = np.flatnonzero(owners == comm.rank)
        if holders is None:
            matrix = Matrix(matrix.pack(features, n_threads), False)
        elif matrix.sparse or (owners != holders).any():
            lines = deal_columns(matrix, owners[holders == comm.rank], comm, n_threads)
            matrix = Matrix(lines, False)
        return Shard(matrix, slice(None), features, ONE_RANK, comm)

    def by_samples(self) -> Shard:
        """All columns of this rank's rows: those that it passed, or else an even share."""
        if self._by_samples is None:
            matrix, samples = self._matrix, slice(None)
            if self.comm.size > 1 and self.partition != "samples":
                with self.comm.out_of_turn():
                    matrix, samples = self._share_rows()
            self._by_samples = Shard(matrix, samples, slice(None), self.comm, ONE_RANK)
        return self._by_samples

    def _share_rows(self) -> tuple[Matrix, slice]:
        comm, turned, n_threads = self.comm, self._matrix.transposed(), self._n_threads
        sizes = turned.column_sizes(n_threads).copy()
        if self.partition == "features":
            comm.sum(sizes)
        bounds = split_evenly(sizes + 1, np.zeros(comm.size))
        start, stop = bounds[comm.rank : comm.rank + 2]
        if self.partition != "features":
            return self._matrix.row_span(start, stop, n_threads), slice(start, stop)
        wanted = np.split(np.arange(self.n_samples), bounds[1:-1])
        widths = [shape[1] for shape in self._shapes]
        lines = gather_columns(turned, wanted, sizes, widths, comm, n_threads)
        return Matrix(lines, True), slice(start, stop)

    def sample_lines(self, targets: Array, placing: Placing) -> tuple[Localized, Handover]:
        """The rows as lines, and the way to them from those of `by_samples`.

        "rounds" and "tiers" give each rank an even share, over the entries that it has to keep.
        "tiers" deals the rows afresh if the ranks' `targets` are unlike: on such shards the dual
        needs several times the passes. "first_rank" gives rank 0 all rows.
        """
        comm = self.comm
        with self._lock, comm.out_of_turn():
            mix = placing == "tiers" and comm.size > 1 and not self._mixed
            mix = mix and are_unlike(targets, comm)
            if self._sample_lines is None or mix:
                self._sample_lines, self._localized = None, {}
                self._sample_lines, self._mixed = self._deal_rows(placing, mix), mix
            lines, handover = self._sample_lines
            if placing == "first_rank" or comm.size == 1 or self.size.tall or not self.sparse:
                return Localized(lines, slice(None), lines.length * (comm.size > 1)), handover
            if placing not in self._localized:
                self._localized = {placing: self._localize(lines, placing)}
            return self._localized[placing], handover

    def _localize(self, lines: Lines, placing: Placing) -> Localized:
        if placing == "rounds":
            return localize(lines, self.comm, self._n_threads)
        matrix = self._matrix if self._matrix.lines is lines else Matrix(lines, True)
        # Codes have no indices to renumber, and would be copied at several times their size.
        if not all(self.comm.collect(type(self._matrix) is Matrix)):
            return Localized(lines, slice(None), lines.length)
        return with_ghosts(lines, matrix.stored_columns(self._n_threads), self.comm)

    def _deal_rows(self, placing: Placing, mix: bool) -> tuple[Lines, Handover]:
        comm, matrix, n_threads = self.comm, self.by_samples().matrix, self._n_threads
        turned, owners = matrix.transposed(), None
        # Tall data stays where it is, unless it has to be copied anyway.
        stays = comm.size == 1 or (self.size.tall and all(comm.collect(matrix.by_rows)))
        if placing == "first_rank":
            owners = np.zeros(matrix.n_rows, dtype=np.int32)
        elif not stays:
            sizes = turned.column_sizes(n_threads)
            owners = mix_rows(matrix.n_rows, comm) if mix else level_rows(sizes, comm)
        if owners is None:
            return matrix.row_lines(n_threads), Handover(None, comm)
        return deal_columns(turned, owners, comm, n_threads), Handover(owners, comm)

    def as_passed(self, values: Array) -> Array:
        """From one value per row of `by_samples` to one per row that the caller passed."""
        return values if self.partition == "samples" else self.comm.concatenate(values)
