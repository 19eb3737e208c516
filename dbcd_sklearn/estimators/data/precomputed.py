"""Check a Gram matrix or `Xy` that the caller supplies against the data."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from ...solver.spec import Array
from ..fitting.session import Session
from .inputs import read_floats
from .products import multiply, multiply_transposed

#: Loose enough for products that were summed in float32.
_TOLERANCE = 1e-4


def read_gram(session: Session, fit_intercept: bool, verify: bool) -> str | bool | Array:
    """Return the solver's `precompute` setting.

    As in scikit-learn, a matrix is `X.T @ diag(w) @ X` for sample weights `w` of mean 1, and
    belongs to centred columns if there is an intercept.
    """
    precompute = session.arguments.get("precompute", "auto")
    if isinstance(precompute, str):
        return precompute
    if isinstance(precompute, (bool, np.bool_)) and not precompute:
        return False
    settings, data = session.settings, session.data
    if settings.tau != "auto" or settings.step != "search" or data.comm.stale:
        raise ValueError(
            "precompute asks for the Gram method, which has no rounds, so it cannot go with an "
            "explicit tau, step='eso', a ring, a torus or overlap. Use precompute='auto'."
        )
    if isinstance(precompute, (bool, np.bool_)):
        return True

    gram = read_floats(precompute, "precompute")
    if gram.shape != (data.n_features,) * 2:
        raise ValueError(
            f"The Gram matrix in precompute must have shape {(data.n_features,) * 2}, "
            f"not {gram.shape}."
        )
    weight = np.ones(len(session.y)) if session.sample_weight is None else session.sample_weight
    total = data.sample_comm.sum(np.array([weight.sum()]))[0]
    if session.sample_weight is not None:  # The solver takes the weights as they are.
        gram = gram * (total / data.n_samples)
    if not (verify or fit_intercept):
        return gram

    means = np.zeros(data.n_features)
    if fit_intercept:
        means = _correlate(session, weight) / total
    # One product with a fixed random vector meets every entry.
    probe = np.random.default_rng(0).standard_normal(data.n_features)
    image = _correlate(session, weight * (_combine(session, probe) - means @ probe))
    norms = np.sqrt(np.abs(gram.diagonal()))
    centred = (np.abs(means) * np.sqrt(total) <= _TOLERANCE * norms).all()
    matches = (np.abs(gram @ probe - image) <= _TOLERANCE * norms * (norms @ np.abs(probe))).all()
    centred, matches = data.comm.collect((centred, matches))[0]
    if not centred:
        warnings.warn(
            "Gram matrix was provided but X was centered to fit intercept: recomputing Gram "
            "matrix. To have precompute used, centre the columns of X before forming it.",
            UserWarning,
            stacklevel=2,
        )
        return True
    if verify and not matches:
        raise ValueError(
            "The Gram matrix in precompute did not pass validation: it is not X.T @ X, with the "
            "rows weighted by sample_weight scaled to a mean of 1."
        )
    return gram


def check_correlations(session: Session, Xy: Any, verify: bool) -> None:
    """Raise unless `Xy` is `X.T @ y`."""
    Xy, y = read_floats(Xy, "Xy").ravel(), session.y
    columns = [y] if y.ndim == 1 else list(y.T)
    n_entries = session.data.n_features * len(columns)
    if len(Xy) != n_entries:
        raise ValueError(f"Xy must have {n_entries} entries, not {len(Xy)}.")
    if verify:
        expected = np.column_stack([_correlate(session, column) for column in columns]).ravel()
        if np.abs(Xy - expected).max() > _TOLERANCE * np.abs(expected).max():
            raise ValueError("Xy did not pass validation: it is not X.T @ y.")


def _correlate(session: Session, values: Array) -> Array:
    """Return `X.T @ values` for the whole X."""
    data, local = session.data, multiply_transposed(session.X, values)
    if data.partition == "features":
        return data.comm.concatenate(local)
    return data.sample_comm.sum(local)


def _combine(session: Session, coef: Array) -> Array:
    """Return `X @ coef` for this rank's rows of the whole X."""
    data, X = session.data, session.X
    if data.partition != "features":
        return multiply(X, coef)
    first = sum(data.comm.collect(X.shape[1])[: data.comm.rank])
    return data.comm.sum(multiply(X, coef[first : first + X.shape[1]]))
