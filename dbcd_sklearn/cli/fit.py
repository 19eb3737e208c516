"""`dbcd fit`: from files to a saved model."""

from __future__ import annotations

import io
import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from sklearn.base import is_classifier
from sklearn.pipeline import Pipeline

from .. import GroupLasso
from ..atomic import atomic_write
from ..checkpoint import deferred_removal, prepare_folder
from ..datasets.table import require_extra
from ..distributed import Communicator, MPIBackend
from .files import ZERO_BASED, check_output, look_like_tables, read_rows, report
from .options import MODELS, UsageError

NOT_CONVERGED = 3
#: Whatever the data, every rank holds about six float64 vectors as long as the features.
BYTES_PER_FEATURE = 48


def fit(options: Namespace, comm: Communicator) -> int:
    """Read, fit and save. Return the exit code."""
    backend = _backend(options, comm)
    # First, since the new folder may be, or hold, the output.
    if options.checkpoint is not None and comm.rank == 0:
        prepare_folder(Path(options.checkpoint).absolute())
    check_output(options.output, options.files, comm)
    model = _estimator(options, backend)
    encoder = None
    learnt: dict[str, bool] = {}
    if options.target is None:
        X, y, learnt = _read_svmlight(options, comm, backend)
    else:
        require_extra()
        from .tables import training_features

        X, y, encoder = training_features(options, comm, is_classifier(model))
        if isinstance(model, GroupLasso) and "groups" not in options.parameters:
            model.set_params(groups=encoder.groups())
    _check_memory(X.shape[1])

    with deferred_removal():
        try:
            model.fit(X, y)
        except BaseException:
            # On a terminal the line of progress is still open, and the error needs its own.
            if options.verbose and sys.stderr.isatty():
                print(file=sys.stderr)
            raise
        # These belong to this job, and would get in the way wherever the model is used next.
        _set(model, n_jobs=None, backend=None, checkpoint_dir=None, verbose=0)
        vars(model).update(learnt)
        whole = model if encoder is None else Pipeline([("columns", encoder), ("model", model)])
        if comm.rank == 0:
            with atomic_write(options.output) as file:
                # joblib asks for the position in the file, which a pipe does not have.
                joblib.dump(whole, pickled := io.BytesIO())
                file.write(pickled.getbuffer())
        # No rank may remove its checkpoint before it knows that the model is safe.
        comm.collect(None)

    used = f"{np.count_nonzero(model.coef_):,} of {model.coef_.size:,} coefficients are non-zero"
    report(options, f"Wrote {options.output}: {used}.")
    return 0 if model.converged_ else NOT_CONVERGED


def _estimator(options: Namespace, backend: MPIBackend | None) -> Any:
    return _set(
        MODELS[options.model](**options.parameters),
        random_state=options.seed,
        n_jobs=options.n_jobs,
        backend=backend,
        checkpoint_dir=options.checkpoint,
        verbose=int(options.verbose),
    )


def _set(model: Any, **arguments: Any) -> Any:
    """Set those arguments that the model has."""
    taken = model.get_params(deep=False)
    return model.set_params(**{name: value for name, value in arguments.items() if name in taken})


def _read_svmlight(
    options: Namespace, comm: Communicator, backend: MPIBackend | None
) -> tuple[Any, Any, dict[str, bool]]:
    """Return this rank's rows and labels, and what the model must remember of the files."""
    try:
        found = read_rows(
            options,
            comm,
            n_features=options.n_features,
            zero_based=ZERO_BASED[options.zero_based],
            backend=backend,
            dtype=np.float32 if options.float32 else np.float64,
        )
    except (ValueError, IsADirectoryError) as error:
        if look_like_tables(options.files):
            raise ValueError(f"A table needs --target COLUMN. Read as svmlight: {error}") from error
        raise
    guessed = options.zero_based == "auto" and not (found.zero_based or found.stated)
    return found.X, found.y, {"zero_based_": found.zero_based, "base_guessed_": guessed}


def _backend(options: Namespace, comm: Communicator) -> MPIBackend | None:
    if comm.size == 1:
        if options.exchange != "allreduce" or options.overlap:
            raise UsageError("--exchange and --overlap need two or more ranks, under mpirun.")
        return None
    width = options.torus_width or 2
    if options.exchange == "torus" and comm.size % width:
        raise UsageError(f"--torus-width {width} does not divide the {comm.size} ranks.")
    return MPIBackend(
        partition="samples",
        exchange=options.exchange,
        overlap=options.overlap,
        torus_width=width,
    )


def _check_memory(n_features: int) -> None:
    """Refuse a width that one stray index can cause, rather than be killed for lack of memory."""
    needed = n_features * BYTES_PER_FEATURE
    present = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if needed > present:
        raise ValueError(
            f"A model of {n_features:,} features needs about {needed / 1e9:.0f} GB on each rank, "
            f"and this machine has {present / 1e9:.0f} GB. Hash the features into a smaller "
            "range, or give --n-features to find the line with a stray index."
        )
