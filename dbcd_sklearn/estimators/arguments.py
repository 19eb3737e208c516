"""What each argument may be. A name means the same in every estimator and path function."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np


class ArgumentError(ValueError, TypeError):
    """A bad argument. Code written for scikit-learn may catch either base class."""


class Rule(NamedTuple):
    """A test of a value, and the words that complete "must be"."""

    accepts: Callable[[Any], bool]
    expected: str


def is_integer(value: Any) -> bool:
    """Whether this is an integer, and not a boolean."""
    return type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool))


def is_real(value: Any) -> bool:
    """Whether this is a finite real number."""
    return (type(value) is float or isinstance(value, Real)) and math.isfinite(value)


def _is_flag(value: Any) -> bool:
    return isinstance(value, (bool, np.bool_))


def _is_array(value: Any) -> bool:
    if isinstance(value, (str, bytes, Mapping, set, np.generic)):
        return False
    return getattr(value, "ndim", 1) > 0 and (
        hasattr(value, "__len__") or hasattr(value, "__array__")
    )


def _is_tau(value: Any) -> bool:
    return is_real(value) and not _is_flag(value) and value > 0 and (value <= 1 or value % 1 == 0)


def one_of(*options: str) -> Rule:
    """Accept these strings."""
    return Rule(lambda v: isinstance(v, str) and v in options, " or ".join(map(repr, options)))


def at_least(lowest: int) -> Rule:
    """Accept integers from `lowest` up."""
    return Rule(lambda v: is_integer(v) and v >= lowest, f"an integer of at least {lowest}")


def either(first: Rule, second: Rule) -> Rule:
    """Accept what one of two rules accepts."""
    one, other = first.accepts, second.accepts
    return Rule(lambda v: one(v) or other(v), f"{first.expected}, or {second.expected}")


def optional(rule: Rule) -> Rule:
    """Accept None too."""
    accepts = rule.accepts
    return Rule(lambda v: v is None or accepts(v), f"{rule.expected}, or None")


ARRAY = Rule(_is_array, "an array")
FRACTION = Rule(lambda v: is_real(v) and 0 <= v <= 1, "a number from 0 to 1")
FLAG = Rule(_is_flag, "True or False")
_POSITIVE = Rule(lambda v: is_real(v) and v > 0, "a finite number above 0")
POSITIVE_OR_INFINITE = Rule(lambda v: isinstance(v, Real) and float(v) > 0, "a number above 0")
_NOT_NEGATIVE = Rule(lambda v: is_real(v) and v >= 0, "a finite number of at least 0")
_BOUNDS = optional(either(Rule(lambda v: isinstance(v, Real), "a number"), ARRAY))
_SEED = Rule(
    lambda v: (is_integer(v) and 0 <= v < 2**32) or isinstance(v, np.random.RandomState),
    "an integer from 0 to 2**32 - 1, a RandomState",
)
_SPLITS = Rule(
    lambda v: not isinstance(v, str) and (hasattr(v, "split") or isinstance(v, Iterable)),
    "a splitter, an iterable of (train, test) pairs",
)

RULES: dict[str, Rule] = {
    "alpha": _NOT_NEGATIVE,
    "alphas": optional(either(at_least(1), ARRAY)),
    "C": _POSITIVE,
    "check_input": FLAG,
    "checkpoint_dir": optional(
        Rule(lambda v: isinstance(v, (str, os.PathLike)) and v != "", "a path")
    ),
    "class_weight": optional(
        either(one_of("balanced"), Rule(lambda v: isinstance(v, dict), "a dict"))
    ),
    "coef_init": optional(ARRAY),
    "copy_X": FLAG,
    "cv": optional(either(at_least(2), _SPLITS)),
    "dual": either(one_of("auto"), FLAG),
    "eps": _POSITIVE,
    "fit_intercept": FLAG,
    "groups": either(at_least(1), ARRAY),
    "intercept_scaling": _POSITIVE,
    "l1_ratio": FRACTION,
    "loss": one_of("hinge", "squared_hinge"),
    "lower_bounds": _BOUNDS,
    "max_iter": optional(at_least(1)),
    "multi_class": Rule(one_of("ovr").accepts, "'ovr' (Crammer-Singer is not supported)"),
    "n_alphas": optional(at_least(1)),
    "n_jobs": optional(Rule(lambda v: is_integer(v) and v != 0, "an integer other than 0")),
    "penalty": one_of("l1", "l2"),
    "penalty_weights": optional(ARRAY),
    "positive": FLAG,
    "precompute": either(one_of("auto"), either(FLAG, ARRAY)),
    "random_state": optional(_SEED),
    "return_n_iter": FLAG,
    "rule": one_of("min", "1se"),
    "selection": one_of("cyclic", "random"),
    "standardize": FLAG,
    "step": one_of("search", "eso"),
    "tau": either(one_of("auto"), Rule(_is_tau, "a whole count, or a fraction in (0, 1]")),
    "tol": _NOT_NEGATIVE,
    "upper_bounds": _BOUNDS,
    "verbose": either(at_least(0), FLAG),
    "warm_start": FLAG,
    "working_set": FLAG,
    "Xy": optional(ARRAY),
}

#: What a fit uses in place of the shared arguments that an estimator does not take.
DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(
        ["checkpoint_dir", "class_weight", "n_jobs", "penalty_weights", "random_state"]
    ),
    **dict.fromkeys(["standardize", "verbose"], False),
    **dict.fromkeys(["fit_intercept", "working_set"], True),
    **dict(max_iter=10000, tol=1e-4, step="search", tau="auto"),
}


def check_arguments(owner: str, arguments: Mapping[str, Any], rules: Mapping[str, Rule]) -> None:
    """Raise `ArgumentError` for the first argument that breaks its rule."""
    for name, value in arguments.items():
        rule = rules[name]
        if not rule.accepts(value):
            raise ArgumentError(
                f"The {name!r} parameter of {owner} must be {rule.expected}; got {value!r}."
            )
