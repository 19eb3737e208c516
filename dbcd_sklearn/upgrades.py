"""Brings what an earlier release stored up to date as it is loaded.

No other module asks how old a model is.
"""

from __future__ import annotations

from inspect import signature
from typing import Any

#: Raise this when an earlier release would misread a model. Format 1 did not record offsets.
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
    # An argument's default does what was done before the argument existed.
    arguments = signature(type(obj)).parameters.values()
    return {each.name: each.default for each in arguments if each.default is not each.empty} | state
