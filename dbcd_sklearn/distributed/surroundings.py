"""Checks of the pipelines and searches around a fit, whose refusal no search may swallow."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from sklearn.utils.parallel import Parallel

from ..callers import enclosing_calls
from .agreement import check_partition, infer_partition, partition_of
from .communicator import Communicator
from .pipelines import fault_of_composites
from .searches import LOOPS, fault_of_plans, fault_of_scorers, has_split_rows, in_trial

#: The searches in which a fit was refused, each known by its loop, and the reason. A search turns
#: an error into NaN and goes on, so all its later fits are refused too, and the last one ends it.
_refused: WeakKeyDictionary[Parallel, str] = WeakKeyDictionary()


def resolve_partition(backend: object, comm: Communicator, X: Any, y: Any) -> str:
    """Say what several ranks hold, "samples", "features" or "replicated", and check that they do.

    The callers are checked first, since what they get wrong also shows as data that does not fit.
    """
    partition, y = partition_of(backend, comm), np.asarray(y)
    if partition == "auto":
        partition = infer_partition(comm, X, y, has_split_rows(comm))
    check_callers(backend, comm, partition)
    check_partition(partition, comm, X, y)
    return partition


def check_plans(backend: object, comm: Communicator) -> None:
    """Refuse a search in which the ranks have different candidates or folds. Collective."""
    _refuse(fault_of_plans(comm, partition_of(backend, comm)))


def check_callers(backend: object, comm: Communicator, partition: str) -> None:
    """Refuse what learns from, or scores, one rank's share of the data alone. Collective."""
    if partition == "samples":
        _refuse(fault_of_composites(backend, comm))
    if partition != "replicated" and not in_trial():
        _refuse(fault_of_scorers(comm, partition))


def repeat_refusal() -> None:
    """Refuse a fit in a search that has been refused. It waits for no rank, as one may be done."""
    if _refused:
        for loop in _loops():
            if loop in _refused:
                raise ValueError(_refused[loop])


def _loops() -> Iterator[Parallel]:
    for call in enclosing_calls("fit", *LOOPS):
        if isinstance(loop := call.get("parallel"), Parallel):
            yield loop


def _refuse(fault: str | None) -> None:
    if fault is None:
        return
    _refused.update(dict.fromkeys(_loops(), fault))
    for _ in enclosing_calls("validation_curve"):
        # This function gives NaN for a fit that fails, and never says why.
        warnings.warn(f"validation_curve gives NaN. {fault}", UserWarning, stacklevel=1)
    raise ValueError(fault)
