"""Refuse the missing values that a conversion to floats would turn into ordinary numbers."""

from __future__ import annotations

from typing import Any

import numpy as np


def refuse_masked(**named: Any) -> None:
    """Raise a ValueError that names the first of these values to have a masked entry."""
    for name, values in named.items():
        if has_masked(values):
            raise ValueError(
                f"{name} has masked entries, and missing values are not supported. Fill them, as "
                "with its filled(), or leave their rows out."
            )


def has_masked(values: Any) -> bool:
    """Whether a masked array, or a list of them, has a masked entry."""
    if isinstance(values, np.ma.MaskedArray):
        # The mask of a structured array has a flag for each field.
        return bool(np.ascontiguousarray(np.ma.getmask(values)).view(bool).any())
    if not isinstance(values, list | tuple):
        return False
    # Rows that were taken from a masked array keep their masks.
    kinds = set(map(type, values))
    return any(issubclass(kind, np.ma.MaskedArray) for kind in kinds) and any(
        map(has_masked, values)
    )


def refuse_missing(values: Any, name: str) -> None:
    """Refuse masked entries, and the NaT of an array, a series or a frame of times."""
    refuse_masked(**{name: values})
    if hasattr(values, "iloc") and values.ndim == 2:
        columns = [values.iloc[:, j] for j, dtype in enumerate(values.dtypes) if _is_time(dtype)]
    else:
        columns = [values] if _is_time(getattr(values, "dtype", None)) else []
    for column in columns:
        if (column.isna() if hasattr(column, "isna") else np.isnat(column)).any():
            raise ValueError(f"Input {name} contains NaT, which is a missing time.")


def _is_time(dtype: Any) -> bool:
    return getattr(dtype, "kind", None) in ("m", "M")
