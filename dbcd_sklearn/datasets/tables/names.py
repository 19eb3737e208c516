"""Column names: how they are matched, and how messages list them."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import methodcaller

MAX_COLUMNS = 100_000
_LISTED = 8
#: What passes for a blank, and the marks that nobody sees, such as those of text direction.
#: Joiners are not among them, since they change words and emoji.
BLANKS = "".join(filter(str.isspace, map(chr, range(0x3001))))
UNSEEN = "\xad\u200b\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2060\u2066\u2067\u2068\u2069\ufeff"

#: Steps that take from a text what does not count. They are Python's own, so exports can hold them.
Folding = tuple[Callable[[str], str], ...]
AS_SEEN: Folding = (
    methodcaller("translate", str.maketrans(BLANKS, " " * len(BLANKS), UNSEEN)),
    partial(re.compile("  +").sub, " "),
    methodcaller("strip"),
)


def fold(text: str, folding: Folding) -> str:
    return reduce(lambda so_far, step: step(so_far), folding, text)


def folded(name: str) -> str:
    """What stays of a name when its case and the kind and number of its blanks do not count."""
    return unicodedata.normalize("NFC", fold(name, AS_SEEN)).casefold()


def own_name(stored: str) -> str:
    """Give a column's name, which is "" for an index that pandas has stored without one."""
    return re.sub(r"^__index_level_\d+__$", "", stored)


class Names:
    """A file's columns. An exact name wins over one that differs in case. "" is no column."""

    def __init__(self, names: Sequence[str], where: str) -> None:
        if len(names) > MAX_COLUMNS:
            raise ValueError(
                f"{where}: there are more columns than the limit of {MAX_COLUMNS:,}. Data so wide "
                "belongs in svmlight files."
            )
        self.names, self.where = list(names), where
        self._places: dict[str, list[int]] = defaultdict(list)
        for place, name in enumerate(names):
            if name:
                self._places[folded(name)].append(place)

    def find(self, name: str) -> int | None:
        """Give the place of a column, if the file has it."""
        alike = self._places.get(folded(name), [])
        places = [place for place in alike if self.names[place] == name] or alike
        if len(places) > 1:
            raise ValueError(f"{self.where}: more than one column is named {name!r}.")
        return places[0] if places else None

    def require(self, name: str) -> int:
        """Give the place of a column that the file must have."""
        place = self.find(name)
        if place is None:
            near = difflib.get_close_matches(name, self.names[:1000], 1)
            hint = f"Is it {near[0]!r}?" if near else f"The columns are {listed(self.names)}."
            raise ValueError(f"{self.where}: there is no column {name!r}. {hint}")
        return place


def listed(names: Sequence[str]) -> str:
    """The first few names."""
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(map(shown, names[:_LISTED])) + more


def shown(value: str) -> str:
    """A value, short enough for a message."""
    return repr(value if len(value) <= 40 else value[:40] + "...")
