"""Refuse options that do not go together, before any file is read."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections import Counter
from itertools import combinations

from sklearn.base import is_classifier
from sklearn.dummy import DummyRegressor
from sklearn.metrics import get_scorer

from .models import FLAGS, LOSSES, MODELS, ROLES, defaults_of, strength_of, targets_of, with_offset

#: The pairs of options that may name one column.
_SHARING = {("category", "target"), ("weight", "exposure")}
_SHARING |= {("number", other) for other in ("target", *ROLES)}


class UsageError(Exception):
    """The arguments are wrong."""


def check_format(options: Namespace, is_table: bool, reason: str) -> None:
    """Refuse the options of the other format. `reason` is completed by the format's name."""
    if wrong := [*options.formats[not is_table].values()]:
        kinds = ("svmlight files", "tables")
        raise UsageError(
            f"{wrong[0]} is for {kinds[not is_table]}, but {reason} {kinds[is_table]}."
        )


def check_fit(options: Namespace, flags: dict[str, str]) -> None:
    """`flags` gives the option that sets each of the estimator's parameters."""
    is_table = options.target is not None
    check_format(options, is_table, f"{'with' if is_table else 'without'} --target these are")
    if options.model.startswith("multi-task") and not is_table:
        raise UsageError(f"--model {options.model} needs tables, and --target FIRST,SECOND,...")
    _check_roles(options)
    _check_tuning(options)
    for parameter in options.parameters:
        if options.model not in (models := defaults_of(parameter)):
            raise UsageError(
                f"{flags[parameter]} does not apply to --model {options.model}, "
                f"only to {', '.join(models)}."
            )
    if (loss := options.parameters.get("loss")) and loss not in LOSSES[options.model]:
        raise UsageError(
            f"--model {options.model} takes --loss {' or '.join(LOSSES[options.model])}."
        )
    if options.parameters.get("penalty") == "l1" and options.parameters.get("loss") == "hinge":
        raise UsageError("--penalty l1 needs --loss squared_hinge.")
    if options.init is not None and options.model not in defaults_of("warm_start"):
        raise UsageError(f"--init does not apply to --model {options.model}: it has no warm start.")
    if options.trust and options.init is None:
        raise UsageError("--trust is for the model of --init.")
    if options.torus_width and options.exchange != "torus":
        raise UsageError("--torus-width needs --exchange torus.")


def _check_roles(options: Namespace) -> None:
    if options.model == "cox" and options.event is None:
        raise UsageError("--model cox needs tables, with --target for the time and --event.")
    if options.model != "cox" and options.event is not None:
        raise UsageError(f"--event does not apply to --model {options.model}, only to cox.")
    if options.exposure is not None:
        if options.model not in (models := with_offset()):
            raise UsageError(
                f"--exposure does not apply to --model {options.model}, only to "
                f"{', '.join(models)}."
            )
        if options.model == "tweedie" and options.parameters.get("power") == 0:
            raise UsageError("--exposure multiplies the mean, so it needs a --power from 1 to 2.")
    uses = {flag: vars(options)[flag] for flag in ("text", "category", "number", "ignore")}
    uses |= {role: [name] for role in ROLES if (name := vars(options)[role]) is not None}
    uses["target"] = [] if options.target is None else targets_of(options)
    if twice := [name for name, count in Counter(uses["target"]).items() if count > 1]:
        raise UsageError(f"Column {twice[0]!r} is given to --target twice.")
    for pair in combinations(uses, 2):
        if pair not in _SHARING and (both := set(uses[pair[0]]).intersection(uses[pair[1]])):
            raise UsageError(
                f"Column {min(both)!r} is given to two options: with --{pair[0]}, it cannot also "
                f"be given to --{pair[1]}."
            )


def _check_tuning(options: Namespace) -> None:
    """Also settle `options.tune`, and take the search's arguments out of the estimator's."""
    name, parameters = strength_of(options.model), options.parameters
    options.cv, options.l1_ratios = parameters.pop("cv", None), parameters.pop("l1_ratios", None)
    asking = {
        "--tune": options.tune,
        f"--model {options.model}": options.model.endswith("-cv"),
        "--cv": options.cv,
        "--scoring": options.scoring,
        "--l1-ratios": options.l1_ratios,
    }
    penalised = options.model in defaults_of(name)
    if not penalised and (flag := next(filter(asking.get, asking), None)):
        raise UsageError(f"{flag} is for choosing a penalty, and --model {options.model} has none.")
    options.tune = penalised and name not in parameters and options.init is None
    if not options.tune and (flag := next(filter(asking.get, asking), None)):
        other = FLAGS[name] if name in parameters else "--init"
        raise UsageError(f"{flag} is for choosing the strength, which {other} sets. Give only one.")
    if options.l1_ratios and (
        "l1_ratio" in parameters or options.model not in defaults_of("l1_ratio")
    ):
        raise UsageError("--l1-ratios stands in place of --l1-ratio, for a model that takes that.")
    if options.scoring is not None and not _suits(options.scoring, options.model):
        raise UsageError(f"--scoring {options.scoring} does not suit --model {options.model}.")
    if options.cv and options.validate and not options.model.endswith("-cv"):
        raise UsageError("Tuning scores on either --validate files or --cv folds. Give only one.")


def _suits(scoring: str, model: str) -> bool:
    """Tell whether a model has what a scorer needs. A regressor's is tried on four rows."""
    estimator, X = MODELS[model](), [[0.0]] * 4
    if is_classifier(estimator):
        has_chances = hasattr(estimator, "predict_proba")
        return has_chances or not any(word in scoring for word in ("log_loss", "brier", "_ov"))
    if model == "cox":
        # No scorer of scikit-learn's reads times and events.
        return False
    y = [0.5, 1.5, 2.5, 3.5]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            get_scorer(scoring)(DummyRegressor().fit(X, y), X, y)
        except (ValueError, AttributeError):
            return False
    return True


def check_predict(options: Namespace) -> None:
    if options.keep and options.format == "text":
        raise UsageError("--keep needs named columns, so give --format csv or --format parquet.")
    if twice := [name for name, count in Counter(options.keep).items() if count > 1]:
        raise UsageError(f"Column {twice[0]!r} is given to --keep twice.")
