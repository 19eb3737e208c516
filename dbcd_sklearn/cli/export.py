"""`dbcd export`: the same model in scikit-learn's own classes, or in ONNX."""

from __future__ import annotations

from argparse import Namespace
from copy import copy

import numpy as np
from sklearn.pipeline import Pipeline

from .. import CoxRegressor
from ..atomic import atomic_write
from ..distributed import Communicator
from .files import check_output, ending_of, load_model, note, parts_of, save_model
from .linear import Linear, dense_coef, n_steps


def export(options: Namespace, comm: Communicator) -> int:
    """Load, convert and save. Return the exit code."""
    is_onnx = ending_of(options.output) == ".onnx"
    check_output(options.output, [options.model], comm, is_model=not is_onnx)
    if comm.rank:
        return 0
    model = load_model(options.model, options.trust)
    encoder, final = parts_of(model)
    if not hasattr(final, "to_sklearn") or n_steps(model) != 1 + (encoder is not None):
        raise ValueError(f"{options.model} is not a model that `dbcd fit` wrote.")
    linear = Linear.of(model)
    remarks: list[str] = []
    if is_onnx:
        from .onnx.model import onnx_model

        content, remarks = onnx_model(linear)
        with atomic_write(options.output) as file:
            file.write(content)
    else:
        save_model(_pipeline(linear), options.output)
    if isinstance(final, CoxRegressor):
        remarks.append("the exported model predicts the log risk.")
    if not getattr(final, "zero_based_", True):
        remarks.append("the exported model's first column is index 1 of the svmlight files.")
    for remark in remarks:
        note(remark)
    return 0


def _pipeline(linear: Linear) -> Pipeline:
    """Leave out those features of a table that cannot change a prediction."""
    if linear.encoder is None:
        return Pipeline([("model", linear.estimator.to_sklearn())])
    from ..preprocessing.exporting import needed_features, plain_encoder

    needed = needed_features(linear.encoder, np.count_nonzero(linear.coef, axis=0) > 0)
    twin, offset = copy(linear.estimator), {}
    twin.coef_ = dense_coef(twin)[..., needed]
    if linear.exposure is not None:
        # The offset is one more feature, the last, with a coefficient of one.
        twin.coef_, offset = np.insert(twin.coef_, needed.sum(), 1, axis=-1), {"offset": 0}
    twin.n_features_in_ = twin.coef_.shape[-1]
    columns = plain_encoder(linear.encoder, needed)
    return Pipeline([("columns", columns), ("model", twin.to_sklearn(**offset))])
