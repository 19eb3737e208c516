"""`dbcd show`: what a saved model is, how well it was solved, and what it rests on."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.pipeline import Pipeline

from ..datasets.tables.names import listed
from ..preprocessing.table import KINDS
from .files import load_model, origin_of, parts_of

#: These say where a fit ran, and are reset in a model file.
_NOT_SETTINGS = ("backend", "checkpoint_dir", "n_jobs", "verbose")
#: The defaults by which an estimator tells, as scikit-learn's do, that an argument was not given.
_NOT_GIVEN = ("'warn'", "'deprecated'")


def show(options: Namespace) -> int:
    """Print a model. Return the exit code."""
    model = load_model(options.model, options.trust)
    final = parts_of(model)[1]
    if not hasattr(final, "coef_"):
        raise ValueError(f"{options.model} holds a {type(final).__name__}, not a linear model.")
    print(*_summary(model, final), *_coefficients(model, final, options.top), sep="\n", flush=True)
    return 0


def describe(encoder: Any) -> list[str]:
    """Say what each column was taken for."""
    named = {kind: getattr(encoder, kind) for kind in KINDS}
    return [f"{kind.capitalize()}: {listed(names)}" for kind, names in named.items() if names]


def _summary(model: Any, final: Any) -> Iterator[str]:
    yield f"Model: {type(final).__name__}"
    settings = {k: _short(v) for k, v in final.get_params(deep=False).items()}
    yield "Settings: " + ", ".join(
        f"{k}={v}" for k, v in settings.items() if k not in _NOT_SETTINGS and v not in _NOT_GIVEN
    )
    chosen = [name for name in ("alpha_", "C_", "l1_ratio_") if hasattr(final, name)]
    if chosen:
        # A classifier repeats its choice for each class.
        values = {k[:-1]: dict.fromkeys(np.ravel(getattr(final, k)).tolist()) for k in chosen}
        yield "Chosen: " + ", ".join(f"{k}={' '.join(map(_short, v))}" for k, v in values.items())
    if (encoder := parts_of(model)[0]) is not None:
        yield f"Target: {origin_of(encoder)['target']!r}"
        for role, name in origin_of(encoder)["roles"].items():
            yield f"{role.capitalize()}: {name!r}"
        yield from describe(encoder)
    if hasattr(final, "classes_"):
        yield f"Classes: {', '.join(map(label_text, final.classes_.tolist()))}"
    if hasattr(final, "converged_"):
        gap = np.max(final.dual_gap_)
        value = "none" if np.isnan(gap) else f"{gap:.3g}"
        many = " (the largest)" if np.size(final.dual_gap_) > 1 else ""
        state = "converged" if final.converged_ else "NOT converged"
        yield f"Duality gap: {value}{many}, {state} after {np.max(final.n_iter_):,} passes"


def _coefficients(model: Any, final: Any, top: int) -> Iterator[str]:
    coef = np.atleast_2d(final.coef_.toarray() if sparse.issparse(final.coef_) else final.coef_)
    names = _feature_names(model)
    first = int(not getattr(model, "zero_based_", True))
    labels = list(map(label_text, np.asarray(getattr(final, "classes_", [])).tolist()))[
        -len(coef) :
    ]
    targets = (origin_of(parts_of(model)[0])["target"] or "").split(",")
    for k, (row, intercept) in enumerate(
        zip(coef, np.broadcast_to(final.intercept_, len(coef)), strict=True)
    ):
        target = repr(targets[k]) if len(targets) == len(coef) else k
        whose = f" for class {labels[k]}" if labels else f" for target {target}" * (len(coef) > 1)
        used = np.flatnonzero(row)
        yield ""
        yield f"Coefficients{whose}: {len(used):,} of {len(row):,} are non-zero"
        yield f"{intercept:>13.6g}  (intercept)"
        for j in used[np.argsort(-np.abs(row[used]), kind="stable")[:top]]:
            name = f"feature {j + first}" if names is None else " ".join(str(names[j]).split())
            yield f"{row[j]:>13.6g}  {name}"


def _feature_names(model: Any) -> Any:
    if not isinstance(model, Pipeline) or len(model) == 1:
        return getattr(model, "feature_names_in_", None)
    try:
        return model[:-1].get_feature_names_out()
    except AttributeError:
        return None


def _short(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, np.ndarray | list):
        return (
            f"<{len(value):,} values>"
            if len(value) > 10
            else str(np.asarray(value, object).tolist())
        )
    return repr(value)


def label_text(value: Any) -> str:
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
