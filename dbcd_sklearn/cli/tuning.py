"""The strength of a fit that is given none: that of `--init`, or the best on held-out rows."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np
from sklearn.base import clone

from ..estimators.paths.halving import TooFewRows, search
from .files import note, parts_of
from .models import FLAGS, strength_of
from .rows import Sample
from .usage import UsageError


def inherit_strength(model: Any, previous: Any, options: Namespace) -> None:
    """Give the model the strength of the one that it starts from, unless an option sets it."""
    name, final = strength_of(options.model), parts_of(previous)[1]
    if name not in options.parameters:
        if (strength := getattr(final, name, getattr(final, f"{name}_", None))) is None:
            raise UsageError(f"{options.init} has no {name} to keep, so give {FLAGS[name]}.")
        model.set_params(**{name: float(np.ravel(strength)[0])})


def tune(model: Any, training: Sample, validation: Sample | None, options: Namespace) -> None:
    """Set the model's strength, and record the choice as a `LassoCV` would. Collective."""
    name = strength_of(options.model)
    variants = [{"l1_ratio": ratio} for ratio in options.l1_ratios or ()] or [{}]
    if options.model.endswith("-cv"):  # These leave the validation files to the metrics.
        validation = None
    rest = options.cv, validation, options.scoring
    try:
        choices = [search(clone(model).set_params(**v), *training, *rest) for v in variants]
    except TooFewRows as error:
        plain = options.model.removesuffix("-cv")
        raise ValueError(
            f"There are too few rows to tune the strength on: {error}. Give a strength, as in "
            f"--model {plain} {FLAGS[name]} 1."
        ) from None
    best, variant = max(zip(choices, variants, strict=True), key=lambda pair: pair[0].score)
    chosen = {name: best.strength, **variant}
    vars(model.set_params(**chosen)).update({f"{key}_": value for key, value in chosen.items()})
    flags = " ".join(f"{FLAGS[key]} {value:.6g}" for key, value in chosen.items())
    where = f"{best.n_folds} folds" if best.n_folds > 1 else "a held-out tenth of the rows"
    basis = f"{options.scoring or 'the loss'} on {'the validation files' if validation else where}"
    note(f"chose {flags} among {best.n_strengths} strengths, by {basis}.")
