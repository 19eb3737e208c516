"""The offsets of a model that `dbcd fit --exposure` has put at the end of a pipeline.

Stored files hold scikit-learn's own `Pipeline`, which hands its last step only the features. So
that step looks up the call that it serves, and asks the step that knows the column of exposures.
"""

from __future__ import annotations

from typing import Any

from sklearn.pipeline import Pipeline

from ...callers import enclosing_calls
from ...solver.spec import Array

_PREDICTING = ("predict", "predict_proba", "predict_log_proba", "decision_function", "score")


def offset_from_pipeline(model: Any, *, fitting: bool = False) -> Array | None:
    """Give the offsets of the frame that the pipeline around `model` was called with, if any."""
    for call in enclosing_calls(*(("fit",) if fitting else _PREDICTING)):
        pipeline = call.get("self")
        if not isinstance(pipeline, Pipeline) or pipeline[-1] is not model or "X" not in call:
            continue
        for place, (_, step) in enumerate(pipeline.steps):
            if getattr(step, "_exposure", None) is not None:
                offset: Array = step._offset_in(
                    pipeline[:place].transform(call["X"]) if place else call["X"]
                )
                return offset
    return None
