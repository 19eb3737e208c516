"""What an estimator says of its model. Single fits, paths and searches all start from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...solver.spec import Array, Problem, Settings, State

#: Turns one state for each problem into the fitted attributes that `predict` needs.
Describe = Callable[[Sequence[State]], dict[str, Any]]


def as_they_are(y: Array) -> Sequence[Array]:
    """Return the targets of a model that is one problem on y itself."""
    return [y]


class Statement(NamedTuple):
    """The problems that make up one model on a session's rows, at any strength."""

    #: What the problems have in common. Its `y` and its weights need not be those of any.
    common: Problem
    #: One for each class or target that is fitted alone. Each is called when its turn comes, so
    #: that few vectors as long as the samples exist at once.
    problems: Sequence[Callable[[], Problem]]
    settings: Settings
    describe: Describe
    #: Name the problems in messages. A lone problem has no name.
    labels: Sequence[str] = ("",)
    #: Turns the y of other rows into the `y` of each problem, or refuses it.
    targets: Callable[[Array], Sequence[Array]] = as_they_are
    #: Whether a fit with no penalty returns the optimum of least norm.
    least_norm: bool = False
    #: Gives a checked y the form that the caller passed, where a scorer would see a difference.
    as_passed: Callable[[Array], Array] = np.asarray

    @property
    def n_outputs(self) -> int:
        """The linear scores that the model gives each row."""
        common = self.common
        if not common.has_many_outputs:
            return len(self.problems)
        return common.n_classes or common.y.shape[1]
