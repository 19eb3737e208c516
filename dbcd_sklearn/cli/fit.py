"""`dbcd fit`: from files to a saved model."""

from __future__ import annotations

import os
import pickle
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.pipeline import Pipeline

from .. import CoxRegressor, GroupLasso, LinearSVR, LogisticRegression
from ..checkpoint import deferred_removal, prepare_folder
from ..datasets.table import require_extra
from ..datasets.text import STDIN
from ..distributed import Communicator, MPIBackend
from ..estimators.regressor import LinearRegressor, narrow
from . import svmlight
from .evaluate import shown_metrics
from .files import check_output, report, save_model, warn
from .metrics import metrics_of
from .models import FLAGS, MODELS, strength_of, targets_of
from .rows import Sample, Training
from .starts import load_start, start_from
from .tuning import inherit_strength, tune
from .usage import UsageError

NOT_CONVERGED = 3
#: Whatever the data, every rank holds about six float64 vectors as long as the features.
BYTES_PER_FEATURE = 48
#: Fewer rows than this are a trial of the command, of which nobody expects a useful model.
_FEWEST_ROWS = 20


def fit(options: Namespace, comm: Communicator) -> int:
    """Read, fit and save. Return the exit code."""
    backend = _backend(options, comm)
    # First, since the new folder may be, or hold, the output.
    if options.checkpoint is not None and comm.rank == 0:
        prepare_folder(Path(options.checkpoint).absolute())
    inputs = [*options.files, *options.validate]
    check_output(options.output, inputs, comm)
    for path in inputs:
        os.stat(0 if path == STDIN else path)
    job = {"n_jobs": options.n_jobs, "backend": backend, "checkpoint_dir": options.checkpoint}
    model = MODELS[options.model](**options.parameters, **job, verbose=int(options.verbose))
    model, previous = _with(model, random_state=options.seed), load_start(options)
    if previous is not None:
        inherit_strength(model, previous, options)
    training = _read(options, is_classifier(model), comm)
    sample, encoder = training.sample, training.encoder
    _check_memory(sample.X.shape[1])
    if isinstance(model, GroupLasso) and encoder is not None and "groups" not in options.parameters:
        model.set_params(groups=encoder.groups())
    validation = _read_validation(options, training, is_classifier(model), comm)
    if previous is not None:
        start_from(previous, model, training, options, comm)
    # The names of many categories take a tenth of the room as bytes, and the solver needs it.
    packed, learnt = pickle.dumps(encoder), training.learnt
    del training, encoder, previous

    with deferred_removal():
        model, encoder = _fitted(model, sample, validation, options), pickle.loads(packed)
        # These belong to this job, and would get in the way wherever the model is used next.
        _with(model, **dict.fromkeys(job), verbose=0, warm_start=False)
        vars(model).update(learnt)
        if options.float32 and encoder is not None:
            _narrow(model)
        if sum(comm.collect(len(sample.y))) >= _FEWEST_ROWS and not np.any(model.coef_):
            flag = FLAGS[strength_of(options.model)]
            cause = f"{flag} keeps every coefficient at zero. Give a weaker penalty"
            is_given = not options.tune and options.model != "linear"
            cause = cause if is_given else "the features may not predict the target"
            warn(f"The model is no better than a constant: {cause}.")
        metrics = None if validation is None else metrics_of(model, validation.slices(), comm)
        whole = model if encoder is None else Pipeline([("columns", encoder), ("model", model)])
        if comm.rank == 0:
            save_model(whole, options.output)
        # No rank may remove its checkpoint before it knows that the model is safe.
        comm.collect(None)

    if metrics is not None:
        is_taken = options.output == "/dev/stdout"
        print(shown_metrics(metrics), file=sys.stderr if is_taken else sys.stdout, flush=True)
    used = f"{np.count_nonzero(model.coef_):,} of {model.coef_.size:,} coefficients are non-zero"
    report(options, f"Wrote {options.output}: {used}.")
    return 0 if model.converged_ else NOT_CONVERGED


def _with(model: Any, **settings: Any) -> Any:
    """Set those that the model has. Least squares is exact, so it has no seed or warm start."""
    known = model.get_params()
    return model.set_params(**{name: settings[name] for name in settings.keys() & known})


def _read(options: Namespace, has_labels: bool, comm: Communicator) -> Training:
    if options.target is None:
        return svmlight.read_training(options, comm)
    require_extra()
    from .tables.training import read_training

    return read_training(options, has_labels, comm)


def _read_validation(
    options: Namespace, training: Training, has_labels: bool, comm: Communicator
) -> Sample | None:
    """Read it before the fit, so that a fault in it costs no fit."""
    if not options.validate:
        return None
    options = Namespace(**vars(options) | {"files": options.validate})
    if training.encoder is None:
        return svmlight.svmlight_sample(training.sample.X.shape[1], training.learnt, options, comm)
    from .tables.applying import table_sample

    classes = training.sample.classes(comm) if has_labels else None
    sample = table_sample(training.encoder, classes, targets_of(options), options, comm)
    return sample._replace(y=sample.y.reshape(-1, *training.sample.y.shape[1:]))


def _fitted(model: Any, sample: Sample, validation: Sample | None, options: Namespace) -> Any:
    try:
        if options.tune:
            tune(model, sample, validation, options)
        return model.fit(sample.X, sample.y, **sample.per_row)
    except BaseException:
        # On a terminal the line of progress is still open, and the error needs its own.
        if options.verbose and sys.stderr.isatty():
            print(file=sys.stderr)
        raise


def _narrow(model: Any) -> None:
    """These models keep the type of an X of float32, which codes beside the numbers hide."""
    kinds = LinearRegressor | LogisticRegression | CoxRegressor
    if isinstance(model, kinds) and not isinstance(model, LinearSVR):
        model.coef_ = narrow(model.coef_, np.float32)
        if getattr(model, "fit_intercept", False):
            model.intercept_ = narrow(model.intercept_, np.float32)[()]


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
