"""Numbers as spreadsheets show them: with a unit, an accountant's sign or full-width digits."""

from __future__ import annotations

import re
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

#: Blanks and apostrophes between thousands.
GAP = "[ '\u2019]"
_MINUS = "[-\u2212\uff0d]"
_DIGIT = "[0-9\uff10-\uff19]"
_MARK = "[.,\uff0e\uff0c]"
# Only well-known codes, since any three capitals would take in identifiers such as "SKU 12".
_CURRENCY = (
    "(?:[A-Z]{0,2}[$]|[€£¥₹₩₽₺₪₴₫₱₦฿元円\uffe5]|kr[.]?|zł|Kč|Rs[.]?"
    "|USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|INR|SEK|NOK|DKK|PLN|BRL)"
)
#: For the same reason only these units need no blank before them: "12B" is a seat.
_METRIC = "[kcm]?m[²³]|[kcm]m|[km]g|ml|kWh?|°[CF]"
_LETTER = "[A-Za-z°\u00b5\u00c0-\u017f\u03bc\u03a9\u0410-\u044f]"
_OPENING = f"(?:[(+\uff0b]|{_MINUS})?"
AMOUNT = (
    rf"^(?P<outer>{_OPENING})(?:(?P<before>{_CURRENCY}) *(?P<inner>{_OPENING}))?"
    rf"(?P<digits>{_MARK}?{_DIGIT}(?:(?:{_DIGIT}|{_MARK}|{GAP})*{_DIGIT})?)"
    rf"(?P<closing>(?:\)|{_MINUS})?)"
    rf"(?P<after> ?(?:%|{_CURRENCY}|{_METRIC})| {_LETTER}(?:{_LETTER}|[/²³]){{0,5}})?"
    rf"(?P<last>(?:\)|{_MINUS})?)$"
)
#: The signs that make a number negative, once all else is taken from it.
_NEGATIVE = rf"^(?:\(\)|{_MINUS})$"
#: The accounting format of spreadsheets shows zero as a dash beside the currency.
_ZERO = rf"^({_CURRENCY} *)-$|^-( *{_CURRENCY})$"
#: Exports keep a spreadsheet from reformatting a number in these two ways.
_GUARDED = r"""^(?:'(.*)|="(.*)")$"""


def split_amounts(texts: Any) -> tuple[Any, Any]:
    """Rewrite amounts as signed numbers and leave other fields. Also give each unit, or null."""
    kind = texts.type
    if not pc.any(pc.match_substring_regex(texts, f"{AMOUNT}|{_ZERO}|{_GUARDED}")).as_py():
        return texts, pa.nulls(len(texts), kind)
    bare = pc.replace_substring_regex(texts, _GUARDED, r"\1\2")
    found = pc.extract_regex(pc.replace_substring_regex(bare, _ZERO, r"\10\2"), AMOUNT)

    def joined(*groups: Any) -> Any:
        return pc.binary_join_element_wise(*groups, pa.scalar("", kind))

    def group(name: str) -> Any:
        return pc.struct_field(found, name)

    signs = joined(*map(group, ("outer", "inner", "closing", "last")))
    negative = pc.match_substring_regex(signs, _NEGATIVE)
    sound = pc.or_(negative, pc.match_substring_regex(signs, "^[+\uff0b]?$"))
    sign = pc.if_else(negative, "-", "").cast(kind)
    numbers = pc.if_else(sound, joined(sign, pc.utf8_normalize(group("digits"), "NFKC")), None)
    units = pc.utf8_trim_whitespace(joined(group("before"), group("after")))
    units = pc.if_else(pc.and_(sound, pc.not_equal(units, "")), units, None)
    return pc.coalesce(numbers, texts), units


def is_currency(unit: str) -> bool:
    """A number means the same with or without a currency, which is not so of "%" or "k"."""
    return re.fullmatch(_CURRENCY, unit) is not None
