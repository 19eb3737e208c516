"""Notice the steps of a pipeline that learn from one rank's rows, while its estimator spans all."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

_PACKAGE = __name__.partition(".")[0]


def warn_of_steps_without_backend() -> None:
    """Name this package's steps that lack a backend, in the pipelines that are being fitted."""
    for pipeline in _pipelines_being_fitted():
        for name, step in pipeline.steps[:-1]:
            for path, part in _parts(name, step):
                is_ours = any(c.__module__.startswith(f"{_PACKAGE}.") for c in type(part).__mro__)
                if is_ours and getattr(part, "backend", True) is None:
                    warnings.warn(
                        f"The pipeline's step {path!r} ({type(part).__name__}) has no backend, so "
                        "it learnt from this rank's rows alone, and its columns may mean different "
                        "things on each rank. Give it the estimator's backend.",
                        UserWarning,
                        stacklevel=1,
                    )


def _pipelines_being_fitted() -> Iterator[Any]:
    """scikit-learn tells a step nothing of its pipeline, so look among the callers."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name in ("fit", "fit_transform", "fit_predict"):
            caller = frame.f_locals.get("self")
            if isinstance(caller, Pipeline):
                yield caller
        frame = frame.f_back


def _parts(name: str, step: Any) -> Iterator[tuple[str, Any]]:
    """Yield a step and those inside it, under the names that `set_params` uses."""
    if not hasattr(step, "get_params") or isinstance(step, type):
        return
    parts = {name: step} | {f"{name}__{key}": part for key, part in step.get_params().items()}
    # A frozen step was fitted beforehand, and learns nothing here.
    frozen = tuple(f"{path}__" for path, part in parts.items() if isinstance(part, FrozenEstimator))
    yield from ((path, part) for path, part in parts.items() if not path.startswith(frozen))
