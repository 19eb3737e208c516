"""The inputs of a table's model in ONNX, and what each adds to the scores."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...datasets.tables.names import listed
from ...preprocessing.categories import MISSING
from ...preprocessing.layout import QUANTITIES, Column, layout_of
from ...preprocessing.missing import MissingCodes
from ...preprocessing.spellings import levels_by_text, listed_levels
from ..linear import Linear
from .graph import Graph


def table_inputs(linear: Linear) -> dict[str, type]:
    """Give each column's type. One without weight stays, so that a new fit changes no caller."""
    kinds = {column.name: column.kind for column in layout_of(linear.encoder)}
    names = linear.encoder.feature_names_in_
    inputs: dict[str, type] = {n: float if kinds[n] in QUANTITIES else object for n in names}
    return inputs if linear.exposure is None else inputs | {linear.exposure: float}


def table_terms(graph: Graph, linear: Linear) -> Iterator[str]:
    """Yield matrices with a row for each sample. With the intercept, their sum is the scores."""
    encoder, weights, codes = linear.encoder, linear.coef.T, MissingCodes(linear.encoder.missing)
    used = [column for column in layout_of(encoder) if weights[column.features].any()]
    if texts := [column.name for column in used if column.kind == "texts"]:
        raise ValueError(
            f"ONNX has no standard way to split text into words, which the model needs for "
            f"{listed(texts)}. Export it as .joblib, or fit it with --ignore in place of --text."
        )
    for kind in QUANTITIES:
        if some := [column for column in used if column.kind == kind]:
            missing = codes.times if kind == "times" else codes.numbers
            yield from _quantities(graph, encoder, some, weights, missing)
    for column in used:
        if column.kind == "categories":
            yield _categories(graph, encoder, column, weights[column.features])
    if linear.exposure is not None:
        exposures = graph.side_by_side([linear.exposure])
        yield graph.apply("Log", _blanked(graph, exposures, codes.numbers))


def remarks_on(encoder: Any) -> list[str]:
    """Say how the inputs differ from the fields of a file."""
    remarks = []
    if times := [column.name for column in layout_of(encoder) if column.kind == "times"]:
        remarks.append(f"ONNX has no dates, so give {listed(times)} as seconds since 1970 in UTC.")
    if words := [column.name for column in layout_of(encoder) if column.kind == "categories"]:
        remarks.append(
            f"ONNX cannot tidy text, so in {listed(words)} a value with stray blanks or with "
            "other forms of accents, quotes or dashes counts as unseen."
        )
    return remarks


def _blanked(graph: Graph, values: str, codes: list[float]) -> str:
    for code in codes:
        values = graph.apply("Where", graph.apply("Equal", values, code), np.nan, values)
    return values


def _quantities(
    graph: Graph, encoder: Any, columns: list[Column], weights: NDArray[Any], codes: list[float]
) -> Iterator[str]:
    values = _blanked(graph, graph.side_by_side([column.name for column in columns]), codes)
    places, is_missing = [column.place for column in columns], graph.apply("IsNaN", values)
    centred = graph.apply(
        "Where", is_missing, 0.0, graph.apply("Sub", values, encoder.mean_[places])
    )
    yield graph.apply("MatMul", centred, weights[places] / encoder.scale_[places, None])
    flags = np.array([weights[column.features[1:]].sum(axis=0) for column in columns])
    if flags.any():
        yield graph.apply("MatMul", graph.apply("Where", is_missing, 1.0, 0.0), flags)


def _categories(graph: Graph, encoder: Any, column: Column, weights: NDArray[Any]) -> str:
    """Look up each value's row of a table of weights, whose last row is for all other values."""
    wanted = listed_levels(encoder, column.place, np.count_nonzero(weights, axis=1) > 0)
    levels, values = levels_by_text(encoder, column.place, wanted, typed=False), column.name
    if column.name in encoder.caseless:
        # Only the locale C is on every machine. It lowers ASCII letters alone, as bytes do.
        values = graph.apply("StringNormalizer", values, case_change_action="LOWER", locale="C")
        variants = {form: level for text, level in levels.items() for form in _forms(text)}
        levels = {text.encode().lower().decode(): k for text, k in (variants | levels).items()}
    rows = {level: row for row, level in enumerate(wanted)}
    # The operator needs at least one key.
    found = {text: rows[level] for text, level in levels.items()} or {MISSING: len(wanted)}
    places = graph.apply(
        "LabelEncoder",
        values,
        domain="ai.onnx.ml",
        keys_strings=list(found),
        values_int64s=list(found.values()),
        default_int64=len(wanted),
    )
    others = weights[len(encoder.categories_[column.place]) :].sum(axis=0)
    return graph.apply("Gather", np.vstack([weights[wanted], others]), places)


def _forms(text: str) -> list[str]:
    """Give the usual ways to write a word whose case and final point do not count."""
    if text.upper() == (lower := text.lower()):
        return []
    cases = lower, text.upper(), text.title(), text.capitalize(), text
    return [each.removesuffix(".") + end for each in cases for end in ("", ".")]
