"""A fitted encoder in the types of JSON, so that a cache holds no pickle."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...preprocessing.table import KINDS, TableEncoder
from ...preprocessing.terms import vectorizer_of

_ARRAYS: dict[str, Any] = {
    "mean_": float,
    "scale_": float,
    "had_missing_": bool,
    "pooled_": bool,
    "numeric_categories_": bool,
    "feature_names_in_": object,
}


def state_of(encoder: TableEncoder) -> dict[str, Any]:
    state = vars(encoder) | {name: getattr(encoder, name).tolist() for name in _ARRAYS}
    return state | {
        "dtype": np.dtype(encoder.dtype).name,
        "categories_": [names.tolist() for names in encoder.categories_],
        "vectorizers_": [
            [each.get_feature_names_out().tolist(), each.idf_.tolist()]
            for each in encoder.vectorizers_
        ],
    }


def encoder_from(state: dict[str, Any]) -> TableEncoder:
    encoder, dtype = TableEncoder(), np.dtype(state["dtype"]).type
    encoder.__dict__.update(
        state
        | {name: tuple(state[name]) for name in (*KINDS, "missing")}
        | {name: np.array(state[name], kind) for name, kind in _ARRAYS.items()},
        dtype=dtype,
        categories_=[np.array(names, object) for names in state["categories_"]],
        vectorizers_=[vectorizer_of(terms, idf, dtype) for terms, idf in state["vectorizers_"]],
    )
    return encoder
