"""`dbcd export`: the same model in scikit-learn's own classes."""

from __future__ import annotations

from argparse import Namespace
from copy import copy
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.pipeline import Pipeline

from .. import CoxRegressor
from ..distributed import Communicator
from .files import check_output, load_model, note, origin_of, parts_of, save_model


def export(options: Namespace, comm: Communicator) -> int:
    """Load, convert and save. Return the exit code."""
    check_output(options.output, [options.model], comm)
    if comm.rank:
        return 0
    model = load_model(options.model, options.trust)
    encoder, final = parts_of(model)
    n_steps = len(model) if isinstance(model, Pipeline) else 1
    if not hasattr(final, "to_sklearn") or n_steps != 1 + (encoder is not None):
        raise ValueError(f"{options.model} is not a model that `dbcd fit` wrote.")
    has_exposure = "exposure" in origin_of(encoder)["roles"]
    steps, remarks = [("model", _with_exposure(final) if has_exposure else final.to_sklearn())], []
    if encoder is not None:
        steps.insert(0, ("columns", encoder.to_sklearn()))
        if isinstance(final, CoxRegressor):
            remarks.append("the exported model predicts the log risk.")
    elif not getattr(final, "zero_based_", True):
        remarks.append("the exported model's first column is index 1 of the svmlight files.")
    save_model(Pipeline(steps), options.output)
    for remark in remarks:
        note(remark)
    return 0


def _with_exposure(model: Any) -> Any:
    """Export a model whose offset is one more feature, the last, with a coefficient of one."""
    twin = copy(model)
    coef = model.coef_.toarray() if sparse.issparse(model.coef_) else model.coef_
    twin.coef_ = np.insert(coef, model.n_features_in_, 1, axis=-1)
    twin.n_features_in_ += 1
    return twin.to_sklearn(offset=0)
