"""`dbcd export`: the same model in scikit-learn's own classes."""

from __future__ import annotations

from argparse import Namespace

from sklearn.base import is_classifier
from sklearn.pipeline import Pipeline

from .. import CoxRegressor
from ..distributed import Communicator
from .files import check_output, load_model, note, parts_of, save_model


def export(options: Namespace, comm: Communicator) -> int:
    """Load, convert and save. Return the exit code."""
    check_output(options.output, [options.model], comm)
    if comm.rank:
        return 0
    model = load_model(options.model)
    encoder, final = parts_of(model)
    n_steps = len(model) if isinstance(model, Pipeline) else 1
    if not hasattr(final, "to_sklearn") or n_steps != 1 + (encoder is not None):
        raise ValueError(f"{options.model} is not a model that `dbcd fit` wrote.")
    steps, remarks = [("model", final.to_sklearn())], []
    if encoder is not None:
        from .tables.exporting import plain_encoder

        steps.insert(0, ("columns", plain_encoder(encoder)))
        exposure = getattr(encoder, "roles_", {}).get("exposure")
        unit = "" if exposure is None else f" for one unit of {exposure!r}"
        if isinstance(final, CoxRegressor):
            remarks.append(f"the exported model predicts the log risk{unit}.")
        elif exposure is not None:
            what = "" if is_classifier(final) else " the rate"
            remarks.append(f"the exported model takes no exposure. It predicts{what}{unit}.")
    elif not getattr(final, "zero_based_", True):
        remarks.append("the exported model's first column is index 1 of the svmlight files.")
    save_model(Pipeline(steps), options.output)
    for remark in remarks:
        note(remark)
    return 0
