"""Times that may be censored: reading them, ordering them over ranks, and their concordance."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ...distributed.communicator import Communicator
from ...kernels.losses.survival import weight_below
from ...matrices.missing import refuse_masked
from ...solver.spec import Array
from .inputs import read_floats
from .times import joined_times, split_times

#: Log risks this close count as tied, as in scikit-survival.
TIED_RISK = 1e-8


def _time_and_event(dtype: Any) -> tuple[str, str]:
    """Name the two fields. The event comes first, unless the second is the boolean one."""
    return dtype.names if dtype[1].kind == "b" else dtype.names[::-1]


def as_structured(dtype: Any, y: Array) -> Array:
    """Undo `read_survival`: give the structured array of this dtype, or else two columns of floats.

    Where floats would tie times that differ, those columns have the ranks of the times.
    """
    if getattr(dtype, "names", None) is not None:
        structured, (time, event) = np.empty(len(y), dtype), _time_and_event(dtype)
        structured[time], structured[event] = joined_times(y[:, 0], y[:, 2], dtype[time]), y[:, 1]
        return structured
    if y[:, 2].any():
        places = _places(y, Communicator())
        if places.max() >= len(np.unique(y[:, 0])):
            return np.column_stack([places, y[:, 1]])
    return y[:, :2].copy()


def read_survival(y: Any) -> Array:
    """Return three columns: the time, 1 for an event or 0 for censoring, and the time's remainder.

    The first and the last are those of `split_times`.
    """
    refuse_masked(y=y)
    times, events = _two_columns(y)
    if events.dtype.kind == "m":  # Stacked beside durations, the events took their type.
        events = np.where(np.isnat(events), np.nan, events.astype(np.int64))
    (times, remainders), events = split_times(times), read_floats(events, "y")
    if len(odd := events[(events != 0) & (events != 1)]):
        raise ValueError(
            f"The second column of y is 1 for an event, or 0 if censored; it holds {odd[0]:g}."
        )
    return np.column_stack([times, events, remainders])


def _two_columns(y: Any) -> list[Array]:
    """The times and the events, each in its own type, since a common one may round the times."""
    names = getattr(getattr(y, "dtype", None), "names", None)
    if names is not None:
        if len(names) != 2 or y.ndim != 1:
            raise ValueError(
                f"A structured y needs two fields, the event and the time; got {names}."
            )
        return [np.asarray(y[name]) for name in _time_and_event(y.dtype)]
    if not hasattr(y, "shape"):
        y = np.asarray(y, dtype=None if hasattr(y, "__array__") else object)
    if len(y.shape) != 2 or y.shape[1] != 2:
        raise ValueError(
            "y must have two columns, the time and the event, or be a structured array of the "
            f"event and the time; its shape is {y.shape}."
        )
    if sparse.issparse(y):
        raise TypeError("y must be dense. Call its toarray().")
    if hasattr(y, "iloc"):
        return [np.asarray(y.iloc[:, j]) for j in (0, 1)]
    if hasattr(y, "columns"):  # Arrow lists a table's columns there, and Polars their names.
        return [np.asarray(y[each] if isinstance(each, str) else each) for each in y.columns]
    return list(np.asarray(y).T)


def in_order(y: Array, comm: Communicator) -> Array:
    """Return the `y` of the loss "cox", for the rows of all ranks together. Collective."""
    return 2.0 * _places(y, comm) + (1 - y[:, 1])


def _places(y: Array, comm: Communicator) -> Array:
    """Count for each row the earlier distinct times of all ranks. `y` may lack its remainders."""
    # Complex numbers sort by their real parts, and then by their imaginary ones.
    exact = y[:, 0] + 1j * y[:, 2] if any(comm.collect(y[:, 2:].any())) else y[:, 0]
    times, places = np.unique(exact, return_inverse=True)
    if comm.size > 1:
        everyone = comm.concatenate(times.view(np.float64)).view(times.dtype)
        places = np.unique(everyone).searchsorted(times)[places]
    return places


def concordance(y: Array, risk: Array, weight: Array | None) -> float:
    """Return Harrell's C, in which a pair has the product of its samples' weights."""
    # One who is censored at the time of an event has outlived it.
    codes = in_order(y, Communicator())
    order = np.argsort(codes)
    codes, risk = codes[order], risk[order].astype(np.float64)
    weight = np.ones(len(y)) if weight is None else weight[order] / (weight.max(initial=0) or 1.0)
    events, rising = np.flatnonzero(y[order, 1]), np.sort(risk)
    starts = codes.searchsorted(codes[events], side="right")
    pairs = weight[events] @ np.append(np.cumsum(weight[::-1])[::-1], 0.0)[starts]
    if not pairs > 0:
        raise ValueError("The concordance needs an event that another sample has outlived.")
    limits = (
        rising.searchsorted(risk[events] - TIED_RISK),
        rising.searchsorted(risk[events] + TIED_RISK, side="right"),
    )
    ranks = rising.searchsorted(risk)
    below = sum(weight_below(ranks, weight, starts, limit) for limit in limits)
    return float(weight[events] @ below / 2 / pairs)
