"""Svmlight files, as the rows that a model is fitted on or applied to."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from ..atomic import is_stream
from ..datasets.rows import IndexUse, stated_bases
from ..datasets.shelf import Shelf
from ..datasets.svmlight import (
    Indexing,
    SvmlightReader,
    columns_from,
    refuse_other_base,
    together,
)
from ..datasets.text import STDIN, LineTooLong, open_text
from ..distributed import Communicator
from .cache import Encoded, cached
from .files import ZERO_BASED, Counting, look_like_tables, note
from .rows import ModelInput, Sample, Training
from .usage import UsageError

#: A comment that states the index base is sought in so much of the top of each file.
_TOP_BYTES = 2**16


def read_training(options: Namespace, comm: Communicator) -> Training:
    """Read this rank's rows and labels. Collective."""
    dtype = np.float32 if options.float32 else np.float64
    settings = options.n_features, ZERO_BASED[options.zero_based], dtype

    def start() -> tuple[SvmlightReader, Counting]:
        counting = Counting(options, options.files, comm)
        return SvmlightReader(options.files, *settings, options.n_jobs, comm), counting

    def learnt_from(found: Indexing, n_entries: int, counting: Counting) -> dict[str, Any]:
        counting.finish(_described(found, n_entries, comm))
        use = together(found.uses.values())
        guessed = options.zero_based == "auto" and not (found.zero_based or use.stated)
        counts = [use.n_rows, use.n_with_zero]
        return {"zero_based_": found.zero_based, "base_guessed_": guessed, "_index_0": counts}

    def encode() -> Encoded:
        (reader, counting), shelf, n_entries = start(), Shelf(options.cache), 0
        for X, y in reader.batches():
            shelf.put((X, y))
            counting(len(y))
            n_entries += X.nnz
        found = reader.indexing()
        first, width = int(not found.zero_based), found.n_features
        batches = chain([(sparse.csr_array((0, width), dtype=dtype), np.empty(0))], shelf.drain())
        moved = ((columns_from(X, first, width), {"y": y}) for X, y in batches)
        return moved, learnt_from(found, n_entries, counting)

    try:
        if options.cache is not None:
            given = {name: vars(options)[name] for name in ("n_features", "zero_based", "float32")}
            X, vectors, learnt = cached(options, given, encode, comm)
            return Training(Sample(X, vectors["y"], {}), None, learnt)
        reader, counting = start()
        X, y, found = reader.read(counting)
    except (ValueError, IsADirectoryError) as error:
        if look_like_tables(options.files):
            raise ValueError(f"A table needs --target COLUMN. Read as svmlight: {error}") from error
        raise
    return Training(Sample(X, y, {}), None, learnt_from(found, X.nnz, counting))


def _described(found: Indexing, n_entries: int, comm: Communicator) -> str:
    n_entries, base = sum(comm.collect(n_entries)), int(not found.zero_based)
    return f", {found.n_features:,} features (indices from {base}) and {n_entries:,} entries"


class SvmlightSource:
    """Rows whose columns are a model's. Making one is collective."""

    def __init__(
        self,
        n_features: int,
        learnt: dict[str, Any],
        paths: list[str],
        options: Namespace,
        comm: Communicator,
    ) -> None:
        """`learnt` holds the model's attributes."""
        self._n_features, self._learnt = n_features, learnt
        self._options, self._comm = options, comm
        self._counting = Counting(options, paths, comm)
        zero_based = ZERO_BASED[options.zero_based]
        self._reader = SvmlightReader(paths, None, zero_based, np.float64, options.n_jobs, comm)
        mine = [base for path in paths[comm.rank :: comm.size] for base in _bases_at_top(path)]
        self._stated = set(chain.from_iterable(comm.collect(mine)))
        self._first: int | None = None
        self._n_entries = self._n_dropped = 0

    def batches(self) -> Iterator[ModelInput]:
        for X, y in self._reader.batches():
            first = self._first_index(together(self._reader.rows.uses.values()))
            kept = columns_from(X, first, self._n_features)
            self._n_entries += X.nnz
            self._n_dropped += X.nnz - kept.nnz
            self._counting(len(y))
            yield ModelInput(kept, np.ones(len(y), bool), y, {}, {})

    def finish(self) -> None:
        found = self._reader.indexing()
        self._counting.finish(_described(found, self._n_entries, self._comm))
        first = self._first_index(together(found.uses.values()))
        if first == 0 and self._options.zero_based == "auto":
            n_rows, n_with_zero = self._learnt.get("_index_0", (0, 0))
            trained = IndexUse(n_rows, n_with_zero, self._n_features - 1)
            refuse_other_base(found.uses, trained, "the model's training files")
        if dropped := sum(self._comm.collect(self._n_dropped)):
            note(
                f"the model's features have the indices {first} to "
                f"{first + self._n_features - 1:,}. Entries of unseen features are ignored: "
                f"{dropped:,} of them."
            )

    def sample(self) -> Sample:
        """Read all of this rank's rows, and finish. Collective."""
        batches = list(self.batches())
        self.finish()
        X = sparse.vstack([sparse.csr_array((0, self._n_features)), *(b.X for b in batches)], "csr")
        return Sample(X, np.concatenate([[], *(batch.sample().y for batch in batches)]), {})

    def _first_index(self, use: IndexUse) -> int:
        """The index that these files give to the model's first feature, by what they have shown."""
        trained, given = self._learnt.get("zero_based_"), self._options.zero_based
        stated = self._stated | use.stated
        if given != "auto" or stated:
            # Training files without index 0 were only guessed to start at 1. If these start at 0,
            # so did those, and an index must name the same feature in both.
            guessed = self._learnt.get("base_guessed_", trained is False)
            from_zero = given == "yes" or (given == "auto" and 1 not in stated)
            first = int(guessed or not from_zero)
        elif trained is None:
            raise UsageError(
                f"{self._options.model} was not written by `dbcd fit`, so it does not say whether "
                "indices start at 0. Give --zero-based yes or no."
            )
        elif use.n_with_zero and not trained:
            raise ValueError(
                "In these files index 0 appears, but those of the model were taken to start at 1. "
                "If these start at 0, give --zero-based yes."
            )
        else:
            first = int(not trained)
        if self._first not in (None, first):
            raise ValueError(
                "A comment far down in the files states where indices start, and the rows above it "
                "were read otherwise. Give --zero-based yes or no."
            )
        self._first = first
        return first


def _bases_at_top(path: str) -> frozenset[int]:
    if path == STDIN or is_stream(path):
        return frozenset()
    # A line that is too long is reported when the file is read.
    with open_text(path) as text, suppress(LineTooLong):
        return stated_bases(b"".join(text.blocks(0, _TOP_BYTES)))
    return frozenset()
