"""Brings what an earlier release stored up to date as it is loaded.

No other module asks how old a model is. A class that users pickle calls `upgraded` from its
`__setstate__`, and tests/stored holds the files that this must keep open.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import datetime, time
from inspect import signature
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

#: Raise this when an earlier release would misread a model. Format 1 did not record whether a
#: model was fitted with offsets, so such a model takes zero where none are given.
PICKLE_FORMAT = 2


def upgraded(obj: Any, state: dict[str, Any]) -> dict[str, Any]:
    """Return the state that `obj` would have if this release had stored it."""
    state = dict(state)
    stored = state.pop("_format", PICKLE_FORMAT)
    if stored > PICKLE_FORMAT:
        raise ValueError(
            f"This {type(obj).__name__} was saved in format {stored}, and this dbcd_sklearn "
            f"reads formats up to {PICKLE_FORMAT}. Upgrade dbcd-sklearn to load it."
        )
    if "had_missing_" in state:
        state = _table_encoder(state)
    if "texts" in state and ("target_" in state or "roles_" in state):
        state["origin"] = _origin(state)
    if "best_estimator_" in state:
        state.setdefault("refit_time_", np.nan)
    # An argument's default does what was done before the argument existed.
    arguments = signature(type(obj)).parameters.values()
    return {each.name: each.default for each in arguments if each.default is not each.empty} | state


def set_upgraded_state(obj: Any, state: dict[str, Any]) -> None:
    """Serve as the `__setstate__` of a class that has nothing else to restore."""
    BaseEstimator.__setstate__(obj, upgraded(obj, state))


def upgraded_checkpoint(arrays: dict[str, Any]) -> dict[str, Any]:
    """Version 1 kept every solution in arrays of its own, so it has none to split."""
    return arrays | {"shapes": np.empty((0, 0, 3), int)} if arrays["version"] == 1 else arrays


def _table_encoder(state: dict[str, Any]) -> dict[str, Any]:
    none = np.zeros(len(state["categories_"]), bool)
    if "numeric_categories_" not in state:
        namings = [NamesByType(known) for known in state["categories_"]]
        state = state | {"numeric_categories_": none.copy(), "_namings": namings}
    # The command has always taken a duration for its seconds, and an encoder in Python has not.
    by_command = state.get("origin") or "target_" in state or "roles_" in state
    state = {"_counts_ticks": not by_command} | state
    return {"pooled_": none, "spans_": {}, "_blanks_count": "caseless" not in state} | state


def _origin(state: dict[str, Any]) -> dict[str, Any]:
    """Take from an encoder's state the attributes in which the command described its files."""
    units, marks, styles = state.pop("units_", None), state.pop("marks_", {}), {}
    roles = dict(state.pop("roles_", {}))
    # The first models did not record their units, so they accept any.
    for name in [] if units is None else [*state["numbers"], *state["times"], *roles.values()]:
        style = {key: marks.get(name, {}).get(key) for key in ("decimal", "day_first", "separator")}
        styles[name] = style | {"unit": units.get(name)}
    target, header = state.pop("target_", None), state.pop("header_", True)
    return {"target": target, "roles": roles, "header": header, "styles": styles}


class NamesByType:
    """Names a column's values as the first table models did: each type in its own way.

    Today's names would merge categories that have coefficients of their own there, such as `true`
    and `TRUE`. Such a model names this class once it is saved again.
    """

    def __init__(self, known: Sequence[str]) -> None:
        self._known = frozenset(known)
        # Whole numbers were learnt as floats if their column had gaps.
        wholes = [name for name in known if name.removeprefix("-").isdecimal()]
        self._are_rounded = all(f"{float(whole):.0f}" == whole for whole in wholes)

    def __call__(self, value: Any, kind: str) -> str:
        """Name a value of a frame, or the text that the reader has made of a value of `kind`."""
        if not isinstance(value, str) or not value or kind == "text":
            return _name_by_type(value)
        try:
            names = list(map(_name_by_type, self._values_of(value, kind)))
        except ValueError:  # Another file has this column as text.
            return _name_by_type(value)
        return next((name for name in names if name in self._known), value)

    def _values_of(self, text: str, kind: str) -> Iterator[Any]:
        """Yield what a frame may have held for this value in training."""
        if kind == "boolean":
            yield from (text == "true", float(text == "true"))
        elif kind == "time":
            yield datetime.fromisoformat(text)
        elif kind.startswith(("time32", "time64")):
            yield time.fromisoformat(text[:15])
        elif kind == "number":
            is_whole = text.removeprefix("-").isdecimal()
            yield int(text) if is_whole else float(text)
            if is_whole and self._are_rounded:
                yield float(text)
            with np.errstate(over="ignore"):
                single = np.float32(text)
            if float(str(single)) == float(text):
                yield single


def _name_by_type(value: Any) -> str:
    if isinstance(value, float | np.float32):
        value = int(value) if float(value).is_integer() else float(value)
    elif isinstance(value, str) and value.endswith(".0") and value[:-2].lstrip("-").isdecimal():
        value = value[:-2]
    return "" if value is None else str(value)
