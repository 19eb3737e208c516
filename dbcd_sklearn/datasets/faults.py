"""Say why the parser refused a field."""

from __future__ import annotations

import re

#: Column indices then always fit in 32 bits, whichever the index base.
MAX_INDEX = 2**31 - 2

# Blanks may follow a colon, but what has a colon of its own is the next field.
_FIELD = re.compile(rb"(?:[0-9]+:[ \t\v\f]+(?=[^\s#:]+(?:[\s#]|$)))?[^\s#]*")
_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_SHOWN = 40


def count_lines(text: bytes) -> int:
    """Count the line ends: LF, CR or CRLF."""
    return text.count(b"\n") + text.count(b"\r") - text.count(b"\r\n")


def explain(text: bytes, offset: int, lowest: int, highest: int) -> str:
    """Describe the bad field at `offset`, given the range of indices that was allowed."""
    match = _FIELD.match(text, offset)
    assert match is not None  # The pattern matches the empty string.
    field = match.group().decode(errors="replace")
    line_start = max(text.rfind(b"\n", 0, offset), text.rfind(b"\r", 0, offset)) + 1
    line = text[line_start:offset].decode().replace("\ufeff", "")
    before = re.sub(r":\s+", ":", line).rsplit(maxsplit=1)

    if "\0" in field:
        return f"{_show(field)} is binary data, not svmlight text"
    if not field.isascii():
        odd = next(character for character in field if not character.isascii())
        what = "a byte that is not UTF-8" if odd == "\ufffd" else f"the character U+{ord(odd):04X}"
        return f"{_show(field)} holds {what}; only comments may hold anything but ASCII"
    if before:
        return _explain_pair(field, before[-1], lowest, highest)
    if re.search("[,;]", field):
        return (
            f"the label {_show(field)} is not one number. Fields are separated by spaces; "
            "CSV, decimal commas and multiple labels are not supported"
        )
    if re.match("[0-9]+:|qid:", field):
        return f"the line starts with {_show(field)} and has no label"
    return f"the label {_show(field)} {_number_fault(field)}"


def _explain_pair(field: str, preceding: str, lowest: int, highest: int) -> str:
    digits, colon, value = field.partition(":")
    if not colon:
        return f"expected index:value, with no space before the colon, but found {_show(field)}"
    if digits == "qid":
        return f"{_show(field)} must hold an integer and come straight after the label"
    if not digits.isdigit():
        return f"the index in {_show(field)} is not a non-negative integer"

    index = _integer(digits)
    if index > MAX_INDEX:
        return f"the index in {_show(field)} is above the limit of {MAX_INDEX}"
    if index > highest:
        return f"index {index} lies beyond n_features"
    if index < lowest:
        return "index 0 appears, but indices were taken to start at 1"
    earlier, colon, _ = preceding.partition(":")
    if colon and earlier.isdigit() and index <= (previous := _integer(earlier)):
        if index == previous:
            return f"index {index} is repeated"
        return f"index {index} comes after {previous}; indices must be sorted in increasing order"
    if not (value := value.strip()):
        return f"index {index} has no value"
    return f"the value in {_show(field)} {_number_fault(value)}"


def _number_fault(text: str) -> str:
    if _NUMBER.fullmatch(text):
        return "is too large for its floating-point type"
    if text.lstrip("+-").lower() in ("nan", "inf", "infinity"):
        return "is NaN or infinity"
    if "," in text:
        return "has a comma; use a decimal point, and spaces between fields"
    return "is not a number"


def _integer(digits: str) -> int:
    # Twenty digits are past every limit, and Python refuses to convert thousands.
    return int(digits.lstrip("0")[:20] or "0")


def _show(field: str) -> str:
    return ascii(field if len(field) <= _SHOWN else field[:_SHOWN] + "...")
