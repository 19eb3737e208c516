"""Warn where a default gives a useless model, and name the option that mends it."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ..distributed import Communicator
from .files import warn
from .models import strength_of
from .rows import SLICE_ROWS, Sample, labels_in, offset_of

#: Fewer rows than this are a trial of the command, of which nobody expects a useful model.
_FEWEST_ROWS = 20
_NO_SIGNAL = (
    "The model is no better than a constant, although the search chose its strength. The features "
    "may not predict the target."
)


def advise_before(options: Namespace) -> None:
    if options.model == "tweedie" and "power" not in options.parameters:
        warn(
            "--model tweedie without --power is least squares, and can predict negative amounts. "
            "For amounts with many zeros, give --power 1.5."
        )


def advise_after(model: Any, training: Sample, options: Namespace, comm: Communicator) -> None:
    """Judge the model on evenly spaced rows of its training. Collective."""
    n_rows = sum(comm.collect(len(training.y)))
    if n_rows < _FEWEST_ROWS:
        return
    by_accuracy = options.scoring == "accuracy" or (
        options.scoring is None and options.model == "logistic-regression-cv"
    )
    is_empty = not np.any(model.coef_)
    if by_accuracy or options.model == "svr":
        first, step = sum(comm.collect(len(training.y))[: comm.rank]), n_rows // SLICE_ROWS + 1
        X, y, per_row = training.rows(np.arange(-first % step, len(training.y), step))
        predicted = model.predict(X, **offset_of(per_row)) if len(y) else y
        if is_classifier(model):
            if len(found := set().union(*comm.collect(labels_in(predicted)))) == 1:
                warn(
                    f"The search by accuracy chose a model that predicts only the class "
                    f"{found.pop()!r}. Give --scoring neg_log_loss or --scoring roc_auc."
                )
                return
        elif _loses_to_constant(y, predicted, per_row.get("sample_weight"), comm):
            warn(
                "The model is no better than a constant, since -C holds back its intercept and "
                "coefficients on targets this large. Give a larger -C, or --tune."
                if not options.tune
                else _NO_SIGNAL
            )
            return
    if is_empty:
        flag = {"C": "a larger -C", "alpha": "a smaller --alpha"}.get(
            str(strength_of(options.model))
        )
        warn(
            _NO_SIGNAL
            if options.tune or flag is None
            else f"The model is no better than a constant, since the penalty keeps every "
            f"coefficient at zero. Give {flag}, or --tune."
        )


def _loses_to_constant(y: Any, predicted: Any, weights: Any, comm: Communicator) -> bool:
    """Tell whether it does so in both squared and absolute error. Collective."""
    weights = np.ones(len(y)) if weights is None else weights
    y, predicted, weights = (comm.concatenate(np.array(v, float)) for v in (y, predicted, weights))
    if not weights.any():
        return False
    mean = np.average(y, weights=weights)
    return all(
        weights @ np.abs(y - predicted) ** power >= weights @ np.abs(y - mean) ** power > 0
        for power in (1, 2)
    )
