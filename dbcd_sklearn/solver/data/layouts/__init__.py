"""Who holds which part of a design. `base.py` has the interface, and the others a kind each."""

from .base import Layout, LocalColumns
from .columns import Columns, with_whole_columns
from .rows import Rows, Spread
from .slices import Slices, mostly_stored, slices_of
from .whole import Whole

__all__ = [
    "Columns",
    "Layout",
    "LocalColumns",
    "Rows",
    "Slices",
    "Spread",
    "Whole",
    "mostly_stored",
    "slices_of",
    "with_whole_columns",
]
