"""A ridge's path on a fine grid, solved at a few strengths and interpolated at the others.

Without an L1 term the solution is a smooth function of the logarithm of the strength, so a
polynomial through a few solutions comes close to those between. The driver checks the gap of each
such guess, and improves one that misses `tol`. That halves the time of 50 strengths over three
decades.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from .. import driver
from ..data.dataset import Dataset
from ..spec import Observer, Problem, Settings, Solution, State

#: Knots are at most this far apart in the logarithm of the strength.
KNOT_SPACING = 0.75
#: A polynomial goes through this many knots: the next one, and those before it.
N_KNOTS = 4
#: Knots are solved to this share of `tol`, which leaves room for the error of interpolation.
KNOT_TOL = 0.3


def choose_knots(strengths: Sequence[float]) -> list[int]:
    """The places of the knots. They start close together, while few are there to interpolate."""
    with np.errstate(all="ignore"):
        logs = np.log(strengths)
        steps = np.diff(logs)
    if not (np.isfinite(logs).all() and ((steps > 0).all() or (steps < 0).all())):
        return list(range(len(strengths)))
    knots = [0]
    while (last := knots[-1]) < len(logs) - 1:
        reach = KNOT_SPACING * min(len(knots) / (N_KNOTS - 1), 1)
        knots.append(
            last + max(int(np.count_nonzero(np.abs(logs[last + 1 :] - logs[last]) <= reach)), 1)
        )
    return knots


def solve_path(
    data: Dataset,
    solve: Callable[..., Iterator[Solution]],
    problem: Problem,
    strengths: Sequence[float],
    settings: Settings,
    start: State | None = None,
    observer: Observer | None = None,
) -> Iterator[Solution]:
    """Do as `driver.solve_path`. The observer sees a knot before the strengths up to it."""
    knots = choose_knots(strengths)
    if 2 * len(knots) > len(strengths):
        yield from solve(problem, strengths, settings, start, observer)
        return
    tight, checking = (
        replace(settings, tol=KNOT_TOL * settings.tol),
        replace(settings, keeps_start=True),
    )
    solutions = solve(problem, [strengths[k] for k in knots], tight, start, observer)
    logs, known = np.log(strengths), deque[tuple[float, State]](maxlen=N_KNOTS)
    for (last, knot), solution in zip(pairwise([-1, *knots]), solutions, strict=True):
        known.append((logs[knot], solution.state))
        for place in range(last + 1, knot):
            guess, one = _interpolate(known, logs[place]), strengths[place : place + 1]
            yield from driver.solve_path(data, problem, one, checking, guess, observer)
        threshold = solution.threshold / KNOT_TOL
        status = "converged" if solution.gap <= threshold else solution.status
        yield replace(solution, threshold=threshold, status=status)


def _interpolate(known: Sequence[tuple[float, State]], log: float) -> State:
    """Lagrange's polynomial through the known states, at the logarithm of a strength."""
    logs, states = zip(*known, strict=True)
    shares = [math.prod((log - b) / (a - b) for b in logs if b != a) for a in logs]

    def mixed(parts: Sequence[Any]) -> Any:
        if any(part is None for part in parts):
            return None
        return sum(share * part for share, part in zip(shares, parts, strict=True))

    return State(*map(mixed, zip(*states, strict=True)))
