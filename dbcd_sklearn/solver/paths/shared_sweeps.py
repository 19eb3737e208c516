"""The one-vs-rest problems of an SVM, swept together so that one read of a row serves them all.

The sweeps run in float32 and only find multipliers to start from. The driver then measures each
class's gap in float64, and carries on with any that misses `tol`. Unlike the tiers, they have no
proximal term and no momentum. Twenty classes of tf-idf take twice as long without them.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...kernels.descent.sweeps import Sampler
from ...kernels.storage import passes
from ...kernels.svm.classes import Batches
from .. import driver
from ..costs import LONGEST_ROUND
from ..data.dataset import Dataset
from ..quadratic.rounds.schedule import SHRINK
from ..spec import MARGIN_LOSSES, Array, Observer, Problem, Settings, Solution, State

#: Shared sweeps pay from this many classes for each thread.
FEW_CLASSES = 3
#: The weights of this many classes fill a cache line.
WIDEST_BATCH = 16
#: After this many sweeps each class does better alone, on its own few rows.
SHARED_SWEEPS = 30
#: The sweeps stop when the gap is this share of `tol`.
SHARED_AIM = 0.2
#: In float32 they cannot reach a smaller relative gap than this.
LEAST_SHARED_GAP = 1e-6
#: Over-relaxation starts after this many sweeps.
EXACT_SWEEPS = 2
#: It lengthens each step by this factor.
STRETCH = 1.3


class HeadStart(NamedTuple):
    """One class's multipliers, and what it took to find them."""

    data: Dataset
    multipliers: Array
    passes: float
    seconds: float

    def solve_path(
        self,
        problem: Problem,
        strengths: Sequence[float],
        settings: Settings,
        start: State | None = None,
        observer: Observer | None = None,
    ) -> Iterator[Solution]:
        """Do as `driver.solve_path` for one strength, from `start` or else the multipliers."""
        if start is None and np.isfinite(self.multipliers).all():
            start = State(np.zeros(self.data.n_features), 0.0, self.multipliers.astype(np.float64))
        spent = math.ceil(self.passes)
        settings = replace(settings, max_iter=settings.max_iter - spent, keeps_start=True)
        for solution in driver.solve_path(self.data, problem, strengths, settings, start, observer):
            history = [
                record._replace(time=record.time + self.seconds, passes=record.passes + self.passes)
                for record in solution.history
            ]
            tau = solution.tau or len(self.multipliers)
            yield replace(solution, history=history, n_iter=solution.n_iter + spent, tau=tau)


def share_sweeps(
    data: Dataset, problems: Sequence[Callable[[], Problem]], strength: float, settings: Settings
) -> list[HeadStart] | None:
    """Sweep problems that differ only in their labels and weights, if that pays."""
    n_batches = settings.n_threads * math.ceil(len(problems) / (WIDEST_BATCH * settings.n_threads))
    size = math.ceil(len(problems) / n_batches)
    if size < FEW_CLASSES or settings.max_iter <= SHARED_SWEEPS:
        return None
    model = problems[0]()
    starts, at_once = [], size * settings.n_threads
    with np.errstate(all="ignore"):
        for first in range(0, len(problems), at_once):
            starts += _sweep(data, model, problems[first : first + at_once], strength, settings)
    return starts


def _sweep(
    data: Dataset,
    model: Problem,
    problems: Sequence[Callable[[], Problem]],
    strength: float,
    settings: Settings,
) -> list[HeadStart]:
    started, n_batches = time.perf_counter(), min(settings.n_threads, len(problems))
    rows = data.sample_lines(model.y, "rounds")[0].lines
    places = [(k % n_batches, slice(None), k // n_batches) for k in range(len(problems))]
    costs = np.zeros((n_batches, rows.n_lines, 8 if len(problems) <= 8 * n_batches else 16), "f")
    for place, problem in zip(places, (state() for state in problems), strict=True):
        weight = 1.0 if problem.sample_weight is None else problem.sample_weight
        costs[place] = strength * weight * problem.y
    norms, squared = passes.squares(rows, None, settings.n_threads), MARGIN_LOSSES[model.loss]
    batches = Batches(rows, norms, model.intercept_scaling or 0.0, costs, squared)
    n_passes = _descend(batches, rows.nnz, settings)
    seconds = (time.perf_counter() - started) / len(problems)
    return [HeadStart(data, batches.multipliers[place], n_passes, seconds) for place in places]


def _descend(batches: Batches, stored: int, settings: Settings) -> float:
    """Sweep until every class is likely to pass its check. Returns the passes of a batch."""
    n_batches, n_rows, width = batches.multipliers.shape
    sampler, rows = Sampler(settings.seed, 0), np.arange(n_rows)
    n_pieces = int(width * stored / LONGEST_ROUND) + 1
    dual, firm = np.zeros((n_batches, width)), np.full((n_batches, width), np.inf)
    aim, n_passes = max(SHARED_AIM * settings.tol, LEAST_SHARED_GAP), 0.0
    for n_sweeps in range(SHARED_SWEEPS):
        stretch = STRETCH if n_sweeps >= EXACT_SWEEPS else 1.0
        gap, longest = np.zeros((2, n_batches, width))
        for piece in np.array_split(sampler.draw(rows, n_rows), n_pieces):
            report, work = batches.sweep(piece, firm, stretch)
            gap, dual, longest = gap + report[0], dual + report[1], np.maximum(longest, report[2])
            n_passes += work / n_batches / (stored + n_rows)
        firm = longest / SHRINK
        if np.count_nonzero(gap > aim * dual) < FEW_CLASSES * n_batches:
            break
    return n_passes
