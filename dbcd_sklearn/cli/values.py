"""Read the values of options, and refuse those that make no sense."""

from __future__ import annotations

import argparse
import difflib
import math
from collections.abc import Callable
from typing import Any

from sklearn.metrics import get_scorer_names


def _number(kind: type, wanted: str, allowed: Callable[[float], bool]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            value = kind(text)
            if math.isfinite(value) and allowed(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return convert


COUNT = _number(int, "a positive integer", lambda value: value > 0)
FOLDS = _number(int, "an integer from 2 up", lambda value: value > 1)
JOBS = _number(int, "an integer other than 0", lambda value: value != 0)
SEED = _number(int, "an integer from 0 to 2**32 - 1", lambda value: 0 <= value < 2**32)
POSITIVE = _number(float, "a positive number", lambda value: value > 0)
NON_NEGATIVE = _number(float, "a number from 0 up", lambda value: value >= 0)
RATIO = _number(float, "a number from 0 to 1", lambda value: 0 <= value <= 1)
FRACTION = _number(float, "auto, a count, or a fraction in (0, 1]", lambda value: 0 < value <= 1)
QUANTILE = _number(float, "a number between 0 and 1", lambda value: 0 < value < 1)
POWER = _number(float, "0, or a number from 1 to 2", lambda value: value == 0 or 1 <= value <= 2)


def ratios(text: str) -> list[float]:
    return [*map(RATIO, text.split(","))]


def tau(text: str) -> str | float:
    return text if text == "auto" else COUNT(text) if text.isdigit() else FRACTION(text)


def output(text: str) -> str:
    return "/dev/stdout" if text == "-" else text


def separator(text: str) -> str:
    if text not in ("tab", "\\t") and len(text) != 1:
        raise argparse.ArgumentTypeError(f"must be one character or tab, not {text!r}")
    return text if len(text) == 1 else "\t"


def yes_or_no(text: str) -> bool:
    if text not in ("yes", "no"):
        raise argparse.ArgumentTypeError(f"must be yes or no, not {text!r}")
    return text == "yes"


def scorer(text: str) -> str:
    """Take the name of a scorer, or that of its metric, as `log_loss` is of `neg_log_loss`."""
    known = get_scorer_names()
    for name in (text, f"neg_{text}", text.removesuffix("_score"), f"{text}_score"):
        if name in known:
            return name
    near = difflib.get_close_matches(text, known, 1) or ["neg_log_loss"]
    raise argparse.ArgumentTypeError(f"must name a scorer such as {near[0]}, not {text!r}")


def folder(text: str) -> str:
    if not text:
        raise argparse.ArgumentTypeError("needs the name of a folder, and got an empty one")
    return text
