"""A fitted `TableEncoder` as a `ColumnTransformer` whose pickle does not name this package.

Its functions must then be those of pandas and of Python itself.
"""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from operator import methodcaller
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.impute import MissingIndicator, SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from ..datasets.tables.numbers import MISSING as NA_WORDS
from .batches import Levels
from .categories import FAILED_CELLS, MISSING, folded, name_of
from .missing import MissingCodes

_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)(?: (\d\d:\d\d:\d\d)(?:\.(\d+))?)?|(\d\d:\d\d:\d\d)\.(\d+)")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
#: The category of the values that have no feature of their own. No name has blanks around it.
_OTHER = " other "


def plain_encoder(encoder: Any) -> ColumnTransformer:
    """Fit the steps on two made-up rows, and then give them what the encoder has learnt.

    The logarithm of the exposure, if there is one, follows the encoder's features.
    """
    codes, n_numbers = MissingCodes(encoder.missing), len(encoder.numbers)
    kinds: dict[str, tuple[Any, slice, Any]] = {
        "numbers": (np.array(encoder.numbers, object), slice(n_numbers), _as_numbers)
    }
    for j, name in enumerate(encoder.times, n_numbers):
        read = partial(_as_seconds, style=(encoder.origin or {}).get("styles", {}).get(name, {}))
        kinds[f"time {j}"] = np.array([name], object), slice(j, j + 1), read
    parts: list[tuple[str, Any, Any]] = []
    for kind, (names, _, read) in kinds.items():
        scaling = StandardScaler(), SimpleImputer(strategy="constant", fill_value=0.0)
        parts.append((kind, make_pipeline(*read(codes), *scaling), names.tolist()))
    for kind, (names, places, read) in kinds.items():
        flagging = make_pipeline(*read(codes), MissingIndicator(features="all"))
        parts.append((f"missing {kind}", flagging, names[encoder.had_missing_[places]].tolist()))
    for j, name in enumerate(encoder.categories):
        parts.append((f"category {j}", _one_hot(encoder, j, codes), [name]))
    for j, (name, learnt) in enumerate(zip(encoder.texts, encoder.vectorizers_, strict=True)):
        tfidf = TfidfVectorizer(vocabulary=dict(learnt.vocabulary_), dtype=encoder.dtype)
        blanking = [_call("replace", sorted(codes.names), "")] if codes.names else []
        parts.append((f"text {j}", make_pipeline(*_as_text(), *blanking, tfidf), name))

    rows = {name: ["a", "b"] for name in encoder.feature_names_in_}
    rows |= {name: [0.25, 0.75] for name in encoder.numbers}  # type: ignore[misc]
    rows |= {name: ["2001-02-03", "2001-02-04"] for name in encoder.times}
    if (exposure := encoder._exposure) is not None:
        parts.append(("exposure", make_pipeline(*_as_numbers(codes), _step(np.log)), [exposure]))
        rows[exposure] = [0.25, 0.75]  # type: ignore[list-item]
    whole = ColumnTransformer([part for part in parts if len(part[2])], sparse_threshold=1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        whole.fit(pd.DataFrame(rows))
    fitted = whole.named_transformers_
    for kind, (names, places, _) in kinds.items():
        if len(names):
            scaler = fitted[kind][-2]
            scaler.mean_, scaler.scale_ = (
                encoder.mean_[places].copy(),
                encoder.scale_[places].copy(),
            )
            scaler.var_ = scaler.scale_**2
    for j, learnt in enumerate(encoder.vectorizers_):
        fitted[f"text {j}"][-1].idf_ = learnt.idf_.copy()
    return whole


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


def _one_hot(encoder: Any, j: int, codes: MissingCodes) -> Any:
    """Look each value's text up among all the usual spellings of the column's categories."""
    known, pooled = encoder.categories_[j].tolist(), bool(encoder.pooled_[j])
    levels = Levels(encoder, j)
    names = [*known, *codes.names, *FAILED_CELLS, *NA_WORDS]
    spellings = {text: name for name in map(name_of, names) for text in _typed_spellings(name)}
    spellings |= {text: name_of(text) for name in names for text in _spellings(name)}
    # The encoder decides, so that a spelling means here what it means there.
    found = zip(spellings, levels.of_names([*spellings.values()], True).tolist(), strict=True)
    lookup = {text: known[level] for text, level in found if 0 <= level < len(known)}
    if levels.naming is not None:
        # Such a naming goes by a value's type, which its text does not show.
        own = {text: n for n in known for each in (n, name_of(n)) for text in _spellings(each)}
        lookup = own | lookup
    lookup |= {name: name for name in known}
    cleaning = [
        methodcaller("strip", " \t"),
        partial(re.compile("\r\n?").sub, "\n"),
        partial(unicodedata.normalize, "NFC"),
        *levels.folding,
    ]
    lookup = dict(zip(folded(list(lookup), levels.folding), lookup.values(), strict=True))
    return make_pipeline(
        _call("astype", object),
        _call("map", str, na_action="ignore"),
        *_as_text(),
        *(_call("map", function) for function in cleaning),
        _call("map", partial(dict.get, lookup)),
        *_as_text()[:1],
        _call("fillna", _OTHER),
        _call("astype", object),
        OneHotEncoder(
            categories=[np.array(known + [_OTHER] * pooled, object)],
            handle_unknown="ignore",
            dtype=encoder.dtype,
        ),
    )


def _typed_spellings(name: str) -> Iterator[str]:
    """The texts of bytes, UUIDs and float32 that have this name, which their text does not show."""
    yield repr(name.encode())
    if _UUID.fullmatch(name):
        yield repr(UUID(name).bytes)
    elif _NUMBER.fullmatch(name) and abs(float(name)) <= np.finfo(np.float32).max:
        single = np.float32(name)
        if float(str(single)) == float(name) != float(single):
            yield repr(float(single))


def _spellings(name: str) -> Iterator[str]:
    """The texts that pandas makes of a value of this name, in the types that it may have."""
    yield name
    if name in ("True", "False"):
        yield from (
            name.lower(),
            name.upper(),
            str(int(name == "True")),
            str(float(name == "True")),
        )
    elif _NUMBER.fullmatch(name):
        bare = name.lstrip("0") or "0"
        yield from (f"{name}.0", repr(float(name)), bare)
        yield from {"0": ("False", "-0.0"), "1": ("True",)}.get(name, ())
    elif found := _MOMENT.fullmatch(name):
        day, clock, digits = (
            found[1],
            found[2] or found[4] or "00:00:00",
            found[3] or found[5] or "",
        )
        fractions = [f".{digits:0<{width}}" for width in (3, 6, 9) if len(digits) <= width]
        for start in [f"{day} ", f"{day}T"] if day else [""]:
            for fraction in fractions + [""] * (not digits):
                yield from (start + clock + fraction + zone for zone in ("", "+00:00", "Z"))
