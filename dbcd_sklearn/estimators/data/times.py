"""Times of any type as two floats each: the nearest float, and the remainder that it misses.

One float cannot tell close 64-bit integers apart. The pairs sort as the times do, and each depends
on its own time alone, so ranks agree on them. Durations and dates are in seconds, whatever their
unit.
"""

from __future__ import annotations

import datetime
from numbers import Integral
from typing import Any

import numpy as np

from ...matrices.missing import refuse_missing
from ...solver.spec import Array
from .inputs import read_floats

_PER_SECOND = {unit: 1000**k for k, unit in enumerate(("s", "ms", "us", "ns", "ps", "fs", "as"))}
#: A 64-bit integer less its remainder by this number fits the 53 bits of a float.
_LOW_BITS = 2**11


def split_times(times: Array) -> tuple[Array, Array]:
    """Return the nearest floats and the remainders of a vector of times, none of them missing."""
    if times.dtype == object:
        times = _typed(times)
    if times.dtype.kind in "mM":
        refuse_missing(times, "y")
        fine, per_second = _in_ticks(times.dtype)
        seconds, ticks = np.divmod(times.astype(fine).view(np.int64), per_second)
        return _exact_sum(seconds, ticks / per_second)
    if times.dtype.kind in "iu" and times.itemsize == 8:
        low = times % _LOW_BITS
        return _exact_sum(times - low, low)
    nearest = read_floats(times, "y")
    if times.dtype == object:
        pairs = zip(times, nearest, strict=True)
        rest = [int(time) - int(near) if isinstance(time, Integral) else 0 for time, near in pairs]
        return nearest, np.array(rest, dtype=np.float64)
    if times.dtype == np.longdouble:
        return nearest, (times - nearest).astype(np.float64)
    return nearest, np.zeros(len(times))


def joined_times(nearest: Array, remainders: Array, dtype: np.dtype[Any]) -> Array:
    """Undo `split_times`, which was given times of this type."""
    if dtype.kind in "mM":
        (fine, per_second), seconds = _in_ticks(dtype), np.floor(nearest)
        ticks = np.rint((nearest - seconds + remainders) * per_second).astype(np.int64)
        return (seconds.astype(np.int64) * per_second + ticks).view(fine).astype(dtype)
    if not remainders.any():
        return nearest.astype(dtype)
    if dtype.kind == "f":
        return nearest.astype(dtype) + remainders
    pairs = zip(nearest.tolist(), remainders.tolist(), strict=True)
    return np.array([int(near) + int(rest) if rest else near for near, rest in pairs], dtype)


def _in_ticks(dtype: np.dtype[Any]) -> tuple[str, int]:
    """The like type whose unit is a second or less, and its ticks in a second."""
    unit = np.datetime_data(dtype)[0]
    unit = unit if unit in _PER_SECOND else "s"
    return f"{dtype.kind}8[{unit}]", _PER_SECOND[unit]


def _exact_sum(coarse: Array, fine: Array) -> tuple[Array, Array]:
    """Return the rounded sum and its error. `coarse` is zero, or else the larger in size."""
    coarse, fine = coarse.astype(np.float64), fine.astype(np.float64)
    total = coarse + fine
    return total, fine - (total - coarse)


def _typed(times: Array) -> Array:
    """Give objects that are durations or dates NumPy's type for them. Leave numbers as they are."""
    kinds = datetime.timedelta | datetime.date | np.timedelta64 | np.datetime64
    if not any(isinstance(time, kinds) for time in times):
        return times
    scalars = [*map(_as_scalar, times)]
    types = set(map(type, scalars))
    if types not in ({np.timedelta64}, {np.datetime64}):
        raise ValueError("The times in y must be all numbers, all durations or all dates.")
    return np.array(scalars)


def _as_scalar(time: Any) -> Any:
    # pandas' own conversion keeps nanoseconds.
    time = time.to_numpy() if hasattr(time, "to_numpy") else time
    if time is None or isinstance(time, np.timedelta64 | np.datetime64):
        refuse_missing(np.array(np.timedelta64("NaT", "s") if time is None else time), "y")
    if isinstance(time, datetime.datetime) and time.tzinfo is not None:
        time = time.astimezone(datetime.timezone.utc).replace(tzinfo=None)
    if isinstance(time, datetime.date):
        return np.datetime64(time)
    return np.timedelta64(time) if isinstance(time, datetime.timedelta) else time
