"""`dbcd evaluate`: the metrics of a saved model on files that have its target."""

from __future__ import annotations

import json
import math
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any

from ..distributed import Communicator
from .files import load_model, parts_of
from .metrics import metrics_for
from .rows import Sample
from .sources import open_source


def evaluate(options: Namespace, comm: Communicator) -> int:
    """Load, read and print. Return the exit code."""
    with ExitStack() as stack:
        source, step = open_source(load_model(options.model, options.trust), options, comm, stack)

        def samples() -> Iterator[Sample]:
            yield from (batch.sample() for batch in source.batches())
            source.finish()

        metrics = metrics_of(step, samples(), comm)
    # JSON has no infinity.
    finite = {name: value if math.isfinite(value) else None for name, value in metrics.items()}
    print(json.dumps(finite) if options.json else shown_metrics(metrics), flush=True)
    return 0


def metrics_of(model: Any, samples: Iterable[Sample], comm: Communicator) -> dict[str, float]:
    """Measure a model on the rows of all ranks. Collective."""
    metrics = metrics_for(model, parts_of(model)[1])
    for sample in samples:
        if len(sample.y):
            metrics.add(sample)
    return {name: float(value) for name, value in metrics.result(comm).items()}


def shown_metrics(metrics: dict[str, float]) -> str:
    width = max(map(len, metrics))
    return "\n".join(f"{name:<{width}}  {value:.6g}" for name, value in metrics.items())
