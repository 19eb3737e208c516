"""Give the columns their types batch by batch, so that no text is kept for a row.

A column's kind is that of most of its values, which is known only at the end. So its first batch is
taken to show the kind, and the files are read again if that turns out wrong.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from itertools import repeat
from typing import Any, NamedTuple, Protocol, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from .amounts import is_currency
from .columns import AS_STORED, VERBATIM, Column, Evidence, examine_fields
from .distinct import Distinct
from .parts import Part
from .request import Request
from .scan import Scan
from .storage import Contents, converted, kind_of
from .values import Marks

#: Is told of the rows of each batch that has been read.
Progress = Callable[[int], None]


class ColumnStream:
    """One column, and what its batches have shown of its type."""

    def __init__(self, name: str, request: Request, settled: Evidence | None, coded: bool) -> None:
        self.name, self._request, self._wanted = name, request, request.types.get(name)
        self._rules = request.column(name, [])
        #: Whether values other than numbers and times become codes into `distinct`.
        self.may_be_coded = coded and name != request.target and self._wanted in (None, AS_STORED)
        self.distinct = Distinct()
        #: What the last batch was stored as, in the words of `kind_of`.
        self.last_kind = "text"
        self._is_verbatim = self._wanted in VERBATIM
        #: The evidence by which batches are converted, and that of the batches so far.
        self.assumed, self._seen = settled, Evidence()
        self._is_settled, self._is_deferred = settled is not None, False
        self.contents = Contents()

    @property
    def kind(self) -> str:
        return self._rules.kind(self.assumed or Evidence())

    @property
    def unit(self) -> str | None:
        return self.assumed.unit if self.assumed and self.kind == "number" else None

    @property
    def is_coded(self) -> bool:
        is_quantity = self._wanted is None and self.kind in ("number", "boolean", "time")
        return self.may_be_coded and not is_quantity

    def read(self, part: Part) -> Any:
        """Return a batch's values, or its codes, or the ValueError that converting it raises."""
        if self._request.missing:
            part.columns[self.name] = _blanked(part.columns[self.name], self._request.missing)
        is_guessed = self._wanted is None and self.assumed is not None
        if is_guessed and self.name in part.untyped and self.is_coded and self.kind == "text":
            # It is far quicker to examine each distinct value once, at the end.
            self._is_deferred = True
            return self.distinct.add(part.columns.pop(self.name))
        column = self._request.column(self.name, [part], self.may_be_coded)
        self._seen += (own := column.examine())
        if self.assumed is None or (self._wanted and not self._is_settled and self._is_open()):
            self.assumed = self._seen
        try:
            return self._convert(column, own if self._is_verbatim else self.assumed)
        except ValueError as error:
            return error

    def _is_open(self) -> bool:
        """Tell whether the batches so far would have been read alike under the newest evidence."""
        assert self.assumed is not None
        unit = self._seen.unit
        is_blank = not (self.assumed.counts["present"] or self.assumed.stored)
        return is_blank or (self.assumed.unit is None and unit is not None and is_currency(unit))

    def _convert(self, column: Column, evidence: Evidence) -> Any:
        self.contents = self.contents.join(column.convert(evidence))
        (array,) = column.arrays
        self.last_kind = kind_of(array.type)
        if not self.is_coded:
            return array
        if pa.types.is_nested(array.type) or (
            self._wanted is None and pa.types.is_duration(array.type)
        ):
            raise ValueError(
                f"Column {self.name!r} holds neither numbers, dates nor text. Give it to --ignore."
            )
        if pa.types.is_decimal(array.type) and _has_mixed_decimals(self.assumed or evidence):
            array = converted(array, pa.float64(), exact=True)
        return self.distinct.add(array)

    def evidence(self) -> Evidence:
        """What all of this rank's rows show."""
        if not self._is_deferred:
            return self._seen
        values, counts = self.distinct.values(), self.distinct.counts
        values = pc.if_else(pc.equal(values, ""), None, values)
        return Evidence(self._seen.stored) + examine_fields(values, Marks(), {}, counts)

    def was_right(self, evidence: Evidence) -> bool:
        """Tell whether the batches were read as this evidence, of all rows, would have them."""
        kind = self._rules.kind(evidence)
        if self.assumed is None:
            return True
        if self._is_verbatim:
            return _has_mixed_decimals(self.assumed) == _has_mixed_decimals(evidence)
        if kind != "number":
            return self.kind == kind
        units = {self.unit, evidence.unit}
        are_alike = len(units) == 1 or all(map(is_currency, filter(None, units)))
        return self.kind == kind and are_alike and len(evidence.units) < 2

    def notes(self, evidence: Evidence) -> Iterator[str]:
        return self._rules.notes(evidence)


def _has_mixed_decimals(evidence: Evidence) -> bool:
    """A decimal such as 1.50 keeps its digits unless other files store numbers otherwise."""
    types = evidence.stored
    is_mixed = len(types) > 1 and all(kind_of(kind) == "number" for kind in types)
    return is_mixed and any(pa.types.is_decimal(kind) and kind.scale for kind in types)


def _blanked(array: Any, codes: tuple[str, ...]) -> Any:
    if array.type not in (pa.string(), pa.large_string()):
        return array
    return pc.if_else(pc.is_in(pc.utf8_trim(array, " \t"), pa.array(codes)), None, array)


class Batch(NamedTuple):
    """Some rows of one file."""

    n_rows: int
    #: Arrow's arrays, or NumPy's codes for the columns that are coded.
    columns: dict[str, Any]
    #: The columns as the file has them.
    stored: dict[str, Any]
    #: Names the file and the line or row of one of these rows.
    locate: Callable[[int], str]


class TableStream:
    """One reading of a scan's rows, in which the columns of these `names` are converted."""

    def __init__(
        self,
        scan: Scan,
        names: Iterable[str],
        settled: dict[str, Evidence] | None = None,
        coded: bool = True,
    ) -> None:
        """If `coded`, columns of categories come as codes."""
        self.scan, known = scan, settled or {}
        self.columns = {
            name: ColumnStream(name, scan.request, known.get(name), coded) for name in names
        }

    def attempts(
        self, progress: Progress, kept: Iterable[str] = ()
    ) -> Iterator[Batch | ValueError]:
        """Yield each batch with its `kept` columns as stored, or the error of converting it."""
        columns = list(self.columns.values())
        with ThreadPoolExecutor(self.scan.n_threads) as pool:
            each = pool.map if self.scan.n_threads > 1 else map
            for part in self.scan.batches({c.name for c in columns if c.may_be_coded}):
                stored = {name: part.columns[name] for name in kept}
                found = list(each(ColumnStream.read, columns, repeat(part)))
                progress(part.n_rows)
                error = next((item for item in found if isinstance(item, ValueError)), None)
                arrays = dict(zip(self.columns, found, strict=True))
                yield error or Batch(part.n_rows, arrays, stored, part.locate)

    def batches(self, progress: Progress, kept: Iterable[str] = ()) -> Iterator[Batch]:
        for batch in self.attempts(progress, kept):
            if isinstance(batch, ValueError):
                raise batch
            yield batch

    def evidence(self) -> dict[str, Evidence]:
        """What the rows of all ranks show. Collective."""
        everyone = self.scan.comm.collect([column.evidence() for column in self.columns.values()])
        totals = (sum(shares, Evidence()) for shares in zip(*everyone, strict=True))
        return dict(zip(self.columns, totals, strict=True))

    def was_right(self, evidence: dict[str, Evidence]) -> bool:
        return all([column.was_right(evidence[name]) for name, column in self.columns.items()])

    def finish(self, evidence: dict[str, Evidence]) -> None:
        """Give all ranks' columns the same kinds and contents, and warn of doubts. Collective."""
        everyone = self.scan.comm.collect([column.contents for column in self.columns.values()])
        for column, shares in zip(self.columns.values(), zip(*everyone, strict=True), strict=True):
            column.assumed, column.contents = evidence[column.name], reduce(Contents.join, shares)
            self.scan.notes += column.notes(column.assumed)
        self.scan.warn()


class Sink(Protocol):
    def add(self, batch: Batch) -> None: ...


S = TypeVar("S", bound=Sink)


def read_into(
    scan: Scan,
    names: list[str],
    start: Callable[[TableStream], S],
    progress: Progress,
    restart: Callable[[], None],
    coded: bool = True,
) -> S:
    """Give all rows to a sink that `start` makes, with each column of its true kind. Collective.

    `restart` is called before a second reading.
    """
    stream = TableStream(scan, names, None, coded)
    sink, has_failed = start(stream), False
    for attempt in stream.attempts(progress):
        # A fault may come from a wrong guess. If it is real, the second reading raises it.
        has_failed |= isinstance(attempt, ValueError)
        try:
            if isinstance(attempt, Batch) and not has_failed:
                sink.add(attempt)
        except ValueError:
            has_failed = True
    evidence = stream.evidence()
    if not all(scan.comm.collect(stream.was_right(evidence) and not has_failed)):
        restart()
        stream = TableStream(scan, names, evidence, coded)
        sink = start(stream)
        for batch in stream.batches(progress):
            sink.add(batch)
        evidence = stream.evidence()
    stream.finish(evidence)
    return sink
