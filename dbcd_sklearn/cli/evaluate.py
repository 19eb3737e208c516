"""`dbcd evaluate`: the metrics of a saved model on files that have its target."""

from __future__ import annotations

import json
import math
from argparse import Namespace

from ..distributed import Communicator
from .files import load_model
from .metrics import metrics_of
from .sources import open_source


def evaluate(options: Namespace, comm: Communicator) -> int:
    """Load, read and print. Return the exit code."""
    batches, step = open_source(load_model(options.model, options.trust), options, comm)
    metrics = metrics_of(step, (batch.sample() for batch in batches), comm)
    # JSON has no infinity.
    finite = {name: value if math.isfinite(value) else None for name, value in metrics.items()}
    print(json.dumps(finite) if options.json else shown_metrics(metrics), flush=True)
    return 0


def shown_metrics(metrics: dict[str, float]) -> str:
    width = max(map(len, metrics))
    return "\n".join(f"{name:<{width}}  {value:.6g}" for name, value in metrics.items())
