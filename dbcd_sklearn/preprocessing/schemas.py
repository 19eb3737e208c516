"""The types from which the columns of a frame get their roles, the same on all ranks."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow as pa

from ..datasets.tables.names import listed, own_name, shown
from ..datasets.tables.signs import VALUE_START, count_signs, kind_shown, unit_shown
from ..distributed import Communicator
from .columns import type_shown
from .frames import Frame
from .roles import ARGUMENTS, role_of

#: So many of a rank's first values show whether a column of text holds numbers or dates.
_SAMPLED = 100
_MAY_BE_VALUE = re.compile(VALUE_START)


def named_columns(frame: Frame) -> list[str]:
    """List the columns that may get a role."""
    names = list(filter(own_name, frame.names))
    frame.require(names)
    return names


def agree_on_types(frame: Frame, comm: Communicator) -> dict[str, Any]:
    """Give each column its type on the first rank that has a value of it. Collective."""
    everyone = comm.collect({name: type_shown(frame.array(name)) for name in named_columns(frame)})
    for rank, theirs in enumerate(everyone):
        if odd := sorted(theirs.keys() ^ everyone[0].keys()):
            raise ValueError(
                f"All ranks must pass the same columns, but only one of ranks 0 and {rank} has "
                f"{listed(odd)}."
            )
    if not everyone[0]:
        raise ValueError("There is nothing to learn from: the frame has no column with a name.")
    types = {}
    for name in everyone[0]:
        held = [(r, each[name]) for r, each in enumerate(everyone) if each[name] != pa.null()]
        first, types[name] = held[0] if held else (0, pa.null())
        for rank, kind in held[1:]:
            if role_of(name, kind, ARGUMENTS) != role_of(name, types[name], ARGUMENTS):
                raise ValueError(
                    f"Column {name!r} has the type {types[name]} on rank {first}, but {kind} on "
                    f"rank {rank}. Give it one type, or name all columns to use, and this one in "
                    "numbers=, times= or categories=."
                )
    return types


def notes_on_text(frame: Frame, types: Mapping[str, Any], comm: Communicator) -> Iterator[str]:
    """Tell of the columns of text that a CSV file would give as numbers or dates. Collective."""
    names = [name for name, kind in types.items() if kind == pa.large_string()]
    everyone = comm.collect([frame.array(name)[:_SAMPLED].to_pylist() for name in names])
    for name, *samples in zip(names, *everyone, strict=True):
        texts = [text for sample in samples for text in sample if isinstance(text, str)]
        if not any(map(_MAY_BE_VALUE.match, set(texts))):
            continue
        signs = count_signs(pa.array(texts, pa.string()))
        kind = kind_shown(signs)
        # Plain whole numbers are kept as text to mark them as codes.
        are_amounts = signs["fraction"] or unit_shown(signs) or signs["number"] < signs["present"]
        if kind == "time" or (kind == "number" and are_amounts):
            what = "dates" if kind == "time" else "numbers"
            yield (
                f"column {name!r} has text that looks like {what}, such as {shown(texts[0])}, and "
                f"was not read as {what}. Convert it, or read the file with datasets.load_table. "
                "If it holds categories, give it a categorical type."
            )
