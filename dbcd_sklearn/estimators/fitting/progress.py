"""Tell the user how a fit is going, and when it has fallen short."""

from __future__ import annotations

import math
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from itertools import count
from typing import Any, NamedTuple

from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm

from ...solver.spec import Record

_BAR = " [{bar:10}] {n}/{total}"
#: A warning names this many features at most.
_MOST_NAMED = 5


class ProgressLine:
    """A line on standard error: rewritten in place on a terminal, repeated sparingly in a log."""

    def __init__(self, owner: str, verbose: int) -> None:
        self._owner = owner
        self._in_place = verbose == 1 and sys.stderr.isatty()
        self._interval = 0.0 if verbose > 1 else 0.1 if self._in_place else 2.0
        self._started = self._shown = time.monotonic()
        self._rewrite: Callable[[str], None] | None = None
        self.expect(0)

    def expect(self, n_fits: int) -> None:
        """Show a bar from now on, which is full after this many calls of `advance`."""
        self._n_expected, self._solved, self._n_solved = n_fits, count(1), 0

    def advance(self) -> None:
        """Count one fit. Several threads may do so."""
        self._n_solved = next(self._solved)

    def close(self) -> None:
        """Take the bar away, and end a line that a path has left open by stopping early."""
        self.expect(0)
        if self._rewrite is not None:
            self._rewrite = None
            sys.stderr.write("\n")

    def update(self, label: str, record: Record, threshold: float, status: str = "") -> None:
        """Show a check, unless one was shown a moment ago. One with a status is left standing."""
        if not status and time.monotonic() - self._shown < self._interval:
            return
        self._shown = time.monotonic()
        seconds, bar = self._shown - self._started, ""
        if (total := self._n_expected) > 1:
            bar = tqdm.format_meter(self._n_solved, total, seconds, ascii="-#", bar_format=_BAR)
        gap = "no gap (gradient test)" if math.isnan(record.gap) else f"gap {record.gap:.2e}"
        facts = f"{gap}, target {threshold:.2e}, {record.passes:.1f} passes, {seconds:.2f} s"
        self.tell(label, f"{facts}{bar}{status and ', '}{status}", stays=bool(status))

    def tell(self, label: str, sentence: str, stays: bool = True) -> None:
        """Show a sentence, on a line of its own if it stays."""
        line = f"{self._owner}{label and ' '}{label}: {sentence}"
        if self._in_place:
            rewrite = self._rewrite or tqdm.status_printer(sys.stderr)
            rewrite(line)
            line, self._rewrite = "", None if stays else rewrite
        if stays or not self._in_place:
            # One write, so that lines from threads do not interleave.
            print(line + "\n", end="", file=sys.stderr, flush=True)


class Shortfall(NamedTuple):
    """A problem that ended above its threshold, or that has no optimum."""

    label: str
    stalled: bool
    gap: float
    threshold: float
    n_iter: int
    cause: str = ""
    #: The features whose coefficients are infinite. If there are any, that is all that it tells.
    infinite: Sequence[Any] = ()


#: How the warning about `max_iter` begins, for each value of `solver`. Programs filter warnings by
#: their first words, so these are the ones that scikit-learn has for that value.
_OUT_OF_WORK: dict[str | None, str] = {
    None: "Objective did not converge. You might want to increase the number of iterations.",
    "lbfgs": "lbfgs failed to converge.",
    "liblinear": "Liblinear failed to converge, increase the number of iterations.",
    "newton-cg": "newton-cg failed to converge. Increase the number of iterations.",
    "newton-cholesky": "Newton solver did not converge after {n_iter} iterations.",
    "sag": "The max_iter was reached which means the coef_ did not converge.",
    "saga": "The max_iter was reached which means the coef_ did not converge.",
}


def _without_optimum(owner: str, problems: Sequence[Shortfall]) -> str:
    features = list(dict.fromkeys(name for problem in problems for name in problem.infinite))
    names = ", ".join(map(repr, features[:_MOST_NAMED]))
    if len(features) > _MOST_NAMED:
        names += f" and {len(features) - _MOST_NAMED} more"
    subject = "coefficients of features {} are" if features[1:] else "coefficient of feature {} is"
    where = f"{owner} ({problems[0].label})" if problems[0].label and not problems[1:] else owner
    return (
        f"{where} has no optimum: the {subject.format(names)} infinite, and coef_ only shows where "
        "the fit stopped. That happens if a group has no events or counts, or if the classes can "
        "be separated. A penalty makes every coefficient finite."
    )


def warn_of(
    owner: str, shortfalls: Sequence[Shortfall], stacklevel: int, solver: str | None = None
) -> None:
    """Issue one warning each for a fit's infinite coefficients, stalls and want of work."""
    if endless := [shortfall for shortfall in shortfalls if shortfall.infinite]:
        warnings.warn(_without_optimum(owner, endless), UserWarning, stacklevel=stacklevel + 1)
        shortfalls = [shortfall for shortfall in shortfalls if not shortfall.infinite]
    for stalled in (False, True):
        alike = [shortfall for shortfall in shortfalls if shortfall.stalled == stalled]
        if not alike:
            continue
        worst = max(alike, key=lambda s: s.gap / s.threshold if s.threshold else s.gap)
        where = f"{owner} ({worst.label})" if worst.label else owner
        if math.isnan(worst.gap):
            state = "no duality gap to bound its error"
        else:
            state = f"a duality gap of {worst.gap:.3e} against a threshold of {worst.threshold:.3e}"
        if stalled:
            message = (
                f"Objective did not converge: {where} stalled after {worst.n_iter} passes with "
                f"{state}. {worst.cause}"
            )
        else:
            opening = _OUT_OF_WORK.get(solver, _OUT_OF_WORK[None])
            message = (
                f"{opening.format(n_iter=worst.n_iter)} {where} reached "
                f"max_iter={worst.n_iter} with {state}. A looser tol or standardize=True needs "
                "less work."
            )
        if len(alike) > 1:
            message += f" This is the worst of {len(alike)} such problems in the fit."
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)
