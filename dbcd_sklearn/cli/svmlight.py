"""Svmlight files, as the rows that a model is fitted on or applied to."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from ..atomic import is_stream
from ..datasets.rows import WIDEST, IndexUse, stated_bases
from ..datasets.shares import in_turns
from ..datasets.shelf import Shelf
from ..datasets.svmlight import Indexing, SvmlightReader, refuse_other_base, together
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
        counting = Counting(options, comm)
        return SvmlightReader(options.files, *settings, options.n_jobs, comm), counting

    def learnt_from(found: Indexing, n_entries: int, counting: Counting) -> dict[str, Any]:
        counting.finish(_described(found, n_entries, comm))
        use = together(found.uses.values())
        guessed = options.zero_based == "auto" and not (found.zero_based or use.stated)
        counts = [use.n_rows, use.n_with_zero]
        return {"zero_based_": found.zero_based, "base_guessed_": guessed, "_index_0": counts}

    def encode() -> Encoded:
        (reader, counting), shelf, n_entries = start(), Shelf(options.cache), 0
        shelf.put((sparse.csr_array((0, WIDEST), dtype=dtype), np.empty(0)))
        for X, y in reader.batches():
            shelf.put((X, y))
            counting(len(y))
            n_entries += X.nnz
        found = reader.indexing()
        first, width = int(not found.zero_based), found.n_features
        moved = ((X[:, first : first + width], {"y": y}) for X, y in shelf.drain())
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


def svmlight_batches(
    n_features: int, learnt: dict[str, Any], options: Namespace, comm: Communicator
) -> Iterator[ModelInput]:
    """Yield rows with the columns of a model that has `learnt` this. Collective at either end."""
    counting, base = Counting(options, comm), ZERO_BASED[options.zero_based]
    reader = SvmlightReader(options.files, None, base, np.float64, options.n_jobs, comm)
    at_top = IndexUse(stated=frozenset().union(*in_turns(_bases_at_top, options.files, comm)))
    # Svmlight files need labels even where none is known, so theirs are often made up.
    has_labels = options.command != "predict" or options.verbose
    firsts, n_entries, n_kept = set(), 0, 0

    def first_index(uses: dict[str, IndexUse]) -> int:
        firsts.add(first := _first_index(together([at_top, *uses.values()]), learnt, options))
        if len(firsts) > 1:
            raise ValueError(
                "A comment far down in the files states where indices start, and the rows above it "
                "were read otherwise. Give --zero-based yes or no."
            )
        return first

    for X, y in reader.batches():
        first = first_index(reader.rows.uses)
        kept = X[:, first : first + n_features]
        n_entries, n_kept = n_entries + X.nnz, n_kept + kept.nnz
        counting(len(y))
        yield ModelInput(kept, np.ones(len(y), bool), y if has_labels else None, {}, {})

    found = reader.indexing()
    counting.finish(_described(found, n_entries, comm))
    first = first_index(found.uses)
    if first == 0 and base == "auto":
        n_rows, n_with_zero = learnt.get("_index_0", (0, 0))
        trained = IndexUse(n_rows, n_with_zero, n_features - 1)
        refuse_other_base(found.uses, trained, "the model's training files")
    if dropped := sum(comm.collect(n_entries - n_kept)):
        note(
            f"the model's features have the indices {first} to {first + n_features - 1:,}. "
            f"Entries of unseen features are ignored: {dropped:,} of them."
        )


def svmlight_sample(
    n_features: int, learnt: dict[str, Any], options: Namespace, comm: Communicator
) -> Sample:
    """Read all of this rank's rows. Collective."""
    batches = list(svmlight_batches(n_features, learnt, options, comm))
    X = sparse.vstack([sparse.csr_array((0, n_features)), *(b.X for b in batches)], "csr")
    return Sample(X, np.concatenate([[], *(batch.y for batch in batches)]), {})


def _first_index(use: IndexUse, learnt: dict[str, Any], options: Namespace) -> int:
    """The index that files give to the model's first feature, by what they have shown."""
    trained, given = learnt.get("zero_based_"), options.zero_based
    if given != "auto" or use.stated:
        # Training files without index 0 were only guessed to start at 1. If these start at 0,
        # so did those, and an index must name the same feature in both.
        guessed = learnt.get("base_guessed_", trained is False)
        from_zero = given == "yes" or (given == "auto" and 1 not in use.stated)
        return int(guessed or not from_zero)
    if trained is None:
        raise UsageError(
            f"{options.model} was not written by `dbcd fit`, so it does not say whether indices "
            "start at 0. Give --zero-based yes or no."
        )
    if use.n_with_zero and not trained:
        raise ValueError(
            "In these files index 0 appears, but those of the model were taken to start at 1. "
            "If these start at 0, give --zero-based yes."
        )
    return int(not trained)


def _bases_at_top(path: str) -> frozenset[int]:
    if path == STDIN or is_stream(path):
        return frozenset()
    # A line that is too long is reported when the file is read.
    with open_text(path) as text, suppress(LineTooLong):
        return stated_bases(b"".join(text.blocks(0, _TOP_BYTES)))
    return frozenset()
