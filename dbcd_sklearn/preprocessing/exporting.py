"""A fitted `TableEncoder` as a `ColumnTransformer` whose pickle does not name this package.

Its functions must then be those of pandas, of NumPy and of Python itself.
"""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import zip_longest
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.compose import ColumnTransformer
from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer
from sklearn.impute import MissingIndicator, SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from .batches import Levels
from .categories import MISSING, folded
from .layout import QUANTITIES, Column, layout_of
from .missing import MissingCodes
from .spellings import levels_by_text, listed_levels

#: What follows `b'` where Python writes bytes that need no escapes.
_IN_BYTES = r"[ -&(-\[\]-~]*(?='\Z)"
#: It finds `5` in `5.0`, `ab` in `b'ab'`, and otherwise the whole text. Listing these spellings
#: would make a lookup three times as large.
_CORE = re.compile(rf"(?s)\A(?!b'{_IN_BYTES})(?:-?\d+(?=\.0\Z)|.*)|(?<=\Ab'){_IN_BYTES}")


def needed_features(encoder: Any, weighted: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the features that an export needs, if only the `weighted` ones have a coefficient."""
    needed = weighted.copy()
    # scikit-learn's models refuse rows without features.
    needed[0] |= not needed.any()
    for column in layout_of(encoder):
        if column.kind == "texts":
            # Every word counts in the norm of its text.
            needed[column.features] = needed[column.features].any()
    return needed


def plain_encoder(encoder: Any, needed: NDArray[np.bool_] | None = None) -> ColumnTransformer:
    """Fit the steps on two made-up rows, and then give them what the encoder has learnt.

    They make the features of `needed_features`, or by default all. The logarithm of the exposure,
    if there is one, follows these.
    """
    codes, columns = MissingCodes(encoder.missing), layout_of(encoder)
    if needed is None:
        needed = np.ones(sum(len(column.features) for column in columns), bool)
    used = [column for column in columns if needed[column.features].any()]
    quantities = [column for column in used if column.kind in QUANTITIES]
    scaled = _readings(encoder, [c for c in quantities if needed[c.features[0]]], codes)
    flagged = _readings(encoder, [c for c in quantities if needed[c.features[1:]].any()], codes)
    texts = {f"text {column.place}": column for column in used if column.kind == "texts"}

    parts: list[tuple[str, Any, Any]] = []
    for title, (some, reading) in scaled.items():
        scaling = StandardScaler(), SimpleImputer(strategy="constant", fill_value=0.0)
        parts.append((title, make_pipeline(*reading, *scaling), _names(some)))
    for title, (some, reading) in flagged.items():
        flagging = make_pipeline(*reading, MissingIndicator(features="all"))
        parts.append((f"missing {title}", flagging, _names(some)))
    if categories := [column for column in used if column.kind == "categories"]:
        parts.append(("categories", _one_hot(encoder, categories, needed), _names(categories)))
    for title, column in texts.items():
        words = dict(encoder.vectorizers_[column.place].vocabulary_)
        tfidf = TfidfVectorizer(vocabulary=words, dtype=encoder.dtype)
        blanking = [_call("replace", sorted(codes.names), "")] if codes.names else []
        parts.append((title, make_pipeline(*_as_text(), *blanking, tfidf), column.name))

    examples = {"numbers": [0.25, 0.75], "times": ["2001-02-03", "2001-02-04"]}
    kinds = {column.name: column.kind for column in columns}
    rows = {name: examples.get(kinds[name], ["a", "b"]) for name in encoder.feature_names_in_}
    if (exposure := encoder._exposure) is not None:
        parts.append(("exposure", make_pipeline(*_as_numbers(codes), _step(np.log)), [exposure]))
        rows[exposure] = examples["numbers"]
    whole = ColumnTransformer(parts, sparse_threshold=1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        whole.fit(pd.DataFrame(rows))

    fitted = whole.named_transformers_
    for title, (some, _) in scaled.items():
        scaler, places = fitted[title][-2], [column.place for column in some]
        scaler.mean_, scaler.scale_ = encoder.mean_[places], encoder.scale_[places]
        scaler.var_ = scaler.scale_**2
    for title, column in texts.items():
        fitted[title][-1].idf_ = encoder.vectorizers_[column.place].idf_.copy()
    # Fitting has copied the steps and their vocabularies, and the pickle is to hold each once.
    whole.transformers = [(title, fitted[title], names) for title, _, names in parts]
    for _, steps, _ in whole.transformers:
        if isinstance(steps[-1], CountVectorizer):
            steps[-1].vocabulary = steps[-1].vocabulary_
    return whole


def _names(columns: list[Column]) -> list[str]:
    return [column.name for column in columns]


def _readings(
    encoder: Any, columns: list[Column], codes: MissingCodes
) -> dict[str, tuple[list[Column], list[FunctionTransformer]]]:
    """Group the quantities by the steps that make floats of them."""
    numbers = [column for column in columns if column.kind == "numbers"]
    groups = {"numbers": (numbers, _as_numbers(codes))} if numbers else {}
    styles = (encoder.origin or {}).get("styles", {})
    for column in columns:
        if column.kind == "times":
            reading = _as_seconds(codes, styles.get(column.name, {}))
            groups[f"time {column.place}"] = [column], reading
    return groups


def _step(function: Callable[[Any], Any]) -> FunctionTransformer:
    return FunctionTransformer(function, feature_names_out="one-to-one")


def _call(method: str, *arguments: Any, **options: Any) -> FunctionTransformer:
    return _step(methodcaller(method, *arguments, **options))


def _without(codes: list[Any], kind: type | None = None) -> list[FunctionTransformer]:
    casting = [] if kind is None else [_call("astype", kind)]
    return [*casting, _call("replace", codes, np.nan)] if codes else []


def _as_numbers(codes: MissingCodes) -> list[FunctionTransformer]:
    floats = [_call("astype", "Float64"), _call("astype", float)]
    return [*_without(sorted(codes.names), object), *floats, *_without(codes.numbers)]


def _as_seconds(codes: MissingCodes, style: dict[str, Any]) -> list[FunctionTransformer]:
    """Dates that came from text files are put year first, as pandas would guess their order."""
    # Other dates go through text too, where a number cannot pass for nanoseconds since 1970.
    rewriting, form = [_call("astype", "string")], "ISO8601"
    if style.get("separator") is not None:
        slashed = {True: r"\3-\2-\1", False: r"\3-\1-\2", None: r"open order: \g<0>"}
        forms = {
            r"^\s*(\d{4})(\d\d)(\d\d)(\.0)?\s*$": r"\1-\2-\3",
            r"^\s*(\d{4})[年년.]\s?(\d\d?)[月월.]\s?(\d\d?)[日일.]?": r"\1-\2-\3",
            r"^\s*(\d\d?[-/.]\d\d?[-/.])(69|[7-9]\d)\b": r"\g<1>19\2",
            r"^\s*(\d\d?[-/.]\d\d?[-/.])(\d\d)\b": r"\g<1>20\2",
            r"^\s*(\d\d?)\.\s?(\d\d?)\.\s?(\d{4})": slashed[True],
            r"^\s*(\d\d?)[-/](\d\d?)[-/](\d{4})": slashed[style["day_first"]],
        }
        steps = [_call("replace", *each, regex=True) for each in forms.items()]
        rewriting, form = [*rewriting, *steps], "mixed"
    # Column by column, since a frame's own subtraction may overflow far from 1970.
    functions = [
        partial(pd.to_datetime, utc=True, format=form),
        methodcaller("sub", pd.Timestamp(0, unit="s", tz="UTC")),
        methodcaller("div", np.timedelta64(1, "s")),
    ]
    seconds = [_call("apply", each) for each in functions]
    return [*_without(sorted(codes.names), object), *rewriting, *seconds, *_without(codes.times)]


def _as_text() -> list[FunctionTransformer]:
    return [_call("astype", "string"), _call("fillna", MISSING), _call("astype", object)]


def _one_hot(encoder: Any, columns: list[Column], needed: NDArray[np.bool_]) -> Any:
    """Turn each value into the name of its feature, and count the names that a row has.

    All columns share these steps, and the time for a row does not grow with their categories.
    `OneHotEncoder` goes through all of them in every call.
    """
    names, chains = [], []
    for column in columns:
        own, chain = _naming(encoder, column, needed[column.features])
        names += own
        chains.append(chain)
    functions = [
        methodcaller("astype", object),
        methodcaller("to_numpy", na_value=MISSING),
        np.transpose,
        # Each stage maps one function over each column. `str` leaves a finished name as it is.
        *(partial(map, map, stage) for stage in zip_longest(*chains, fillvalue=str)),
        partial(map, list),
        list,
        partial(np.array, dtype=object),
        np.transpose,
    ]
    naming = make_pipeline(*map(FunctionTransformer, functions))
    vocabulary = {name: feature for feature, name in enumerate(names)}
    counting = CountVectorizer(analyzer=list, vocabulary=vocabulary, dtype=encoder.dtype)
    return make_pipeline(_step(naming.transform), counting)


def _naming(
    encoder: Any, column: Column, needed: NDArray[np.bool_]
) -> tuple[list[str], list[Callable[[Any], Any]]]:
    """Name a column's needed features, and give the functions that lead from a value to a name.

    An unknown value becomes None, and a known one without a feature becomes the empty name.
    """
    known = encoder.categories_[column.place].tolist()
    folding = Levels(encoder, column.place).folding
    wanted = listed_levels(encoder, column.place, needed)
    levels = levels_by_text(encoder, column.place, wanted, typed=True)
    names = {level: f"{column.name!r}={known[level]}" for level in wanted if needed[level]}
    # Any folding takes care of blanks and line ends.
    tidying = folding or (methodcaller("strip", " \t"), partial(re.compile("\r\n?").sub, "\n"))
    chain: list[Callable[[Any], Any]] = [str, partial(unicodedata.normalize, "NFC"), *tidying]
    keys, exact = folded(list(levels), folding), folded(known, folding)
    if _cores(exact) == exact:
        chain += [_CORE.search, itemgetter(0)]
        keys = _cores(keys)
    lookup = {key: names.get(level, "") for key, level in zip(keys, levels.values(), strict=True)}
    chain.append(partial(dict.get, lookup))
    if not needed[len(known) :].any():
        return [*names.values()], chain
    rare = f"{column.name!r} is rare"
    pooling = {None: rare} | {name: name for name in names.values()}
    return [*names.values(), rare], [*chain, partial(dict.get, pooling)]


def _cores(texts: Sequence[str]) -> list[str]:
    return [found[0] for found in map(_CORE.search, texts) if found]
