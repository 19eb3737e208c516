"""Times that may be censored: reading them, ordering them over ranks, and their concordance."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...distributed.communicator import Communicator
from ...kernels.losses.survival import weight_below
from ...solver.spec import Array
from .inputs import read_floats

#: Log risks this close count as tied, as in scikit-survival.
TIED_RISK = 1e-8


def _time_and_event(dtype: Any) -> tuple[str, str]:
    """Name the two fields. The event comes first, unless the second is the boolean one."""
    return dtype.names if dtype[1].kind == "b" else dtype.names[::-1]


def as_structured(dtype: Any, y: Array) -> Array:
    """Undo `read_survival`, if it was given a structured array of this dtype."""
    if getattr(dtype, "names", None) is None:
        return y
    structured, (time, event) = np.empty(len(y), dtype), _time_and_event(dtype)
    structured[time], structured[event] = y.T
    return structured


def read_survival(y: Any) -> Array:
    """Return two columns: the times, and 1 for an event or 0 for censoring."""
    names = getattr(getattr(y, "dtype", None), "names", None)
    if names is not None:
        if len(names) != 2 or y.ndim != 1:
            raise ValueError(
                f"A structured y needs two fields, the event and the time; got {names}."
            )
        y = np.column_stack([y[name] for name in _time_and_event(y.dtype)])
    y = read_floats(y, "y")
    if y.ndim != 2 or y.shape[1] != 2:
        raise ValueError(
            "y must have two columns, the time and the event, or be a structured array of the "
            f"event and the time; its shape is {y.shape}."
        )
    if len(odd := y[(y[:, 1] != 0) & (y[:, 1] != 1), 1]):
        raise ValueError(
            f"The second column of y is 1 for an event, or 0 if censored; it holds {odd[0]:g}."
        )
    return y


def in_order(y: Array, comm: Communicator) -> Array:
    """Return the `y` of the loss "cox", for the rows of all ranks together. Collective."""
    times, places = np.unique(y[:, 0], return_inverse=True)
    if comm.size > 1:
        places = np.unique(comm.concatenate(times)).searchsorted(times)[places]
    return 2.0 * places + (1 - y[:, 1])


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
