"""Read fields as numbers, with either decimal mark and with separators between thousands."""

from __future__ import annotations

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from .amounts import GAP
from .names import BLANKS, UNSEEN

#: What stands for a missing value, in any case of letters, outside columns of text.
MISSING = ("", "na", "n/a", "#n/a", "nan", "-nan", "<na>", "nat", "null", "none", "\\n", *"?-.")
#: So many values are tried before all, since a failing cast is slow.
_TRIED = 64


def _grammar(mark: str, other: str, lakhs: str = "") -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}(({other}|{GAP})\d{{3}})+{lakhs})"
    return rf"(?i)^[-+{chr(0x2212)}]?(({whole}({mark}\d*)?|{mark}\d+)(e[-+]?\d+)?|inf|infinity)$"


#: The numbers that can be read with each decimal mark.
GRAMMARS = {".": _grammar(r"\.", ",", r"|[1-9]\d?(,\d\d)+,\d{3}"), ",": _grammar(",", r"\.")}


def matching(texts: Any, pattern: str) -> Any:
    """Find the fields that match a pattern. A missing one does not."""
    return pc.fill_null(pc.match_substring_regex(texts, pattern), False)


def without_missing(texts: Any) -> Any:
    """Give fields plain blanks and trim them, and turn those that mean missing into nulls."""
    if pc.string_is_ascii(texts).false_count:
        texts = pc.replace_substring_regex(texts, f"[{UNSEEN}]", "")
        texts = pc.replace_substring_regex(texts, f"[{BLANKS}]", " ")
    texts = pc.utf8_trim_whitespace(texts)
    return pc.if_else(pc.is_in(pc.ascii_lower(texts), pa.array(MISSING)), None, texts)


def cast_all(texts: Any, kind: Any) -> Any:
    """Convert fields as programs write them, quickly, or give None if any is not such."""
    try:
        texts[:_TRIED].cast(kind)
        return texts.cast(kind)
    except pa.ArrowInvalid:
        return None


def plain_spelling(texts: Any, decimal: str | None) -> Any:
    """Rewrite numbers as programs write them. Other fields become null.

    Without a `decimal` mark, so do those that the two marks would read differently.
    """
    if not decimal:
        point, comma = (plain_spelling(texts, mark) for mark in ".,")
        differing = pc.fill_null(pc.not_equal(point, comma), False)
        return pc.if_else(differing, None, pc.coalesce(point, comma))
    texts = pc.if_else(matching(texts, GRAMMARS[decimal]), texts, None)
    texts = pc.replace_substring_regex(texts, rf"^\+|[{'.,'.replace(decimal, '')}]|{GAP}", "")
    return pc.replace_substring(pc.replace_substring(texts, "\u2212", "-"), ",", ".")
