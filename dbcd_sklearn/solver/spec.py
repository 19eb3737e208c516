"""What goes into the solver and what comes out. Everything here has been validated already."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
#: The score at which a logistic probability rounds to 1.
CERTAIN = 37.0
#: The losses that the SVM's formulations take, and whether each is squared.
MARGIN_LOSSES = {"hinge": False, "squared_hinge": True, "tube": False, "squared_tube": True}


def pick(values: Array | None, where: Array | slice) -> Array | None:
    """`values[where]`, for the arrays in which None stands for all ones or all zeros."""
    return None if values is None else values[where]


def by_row(factors: Array, like: Array) -> Array:
    """`factors`, shaped so that each multiplies one row of `like`."""
    return factors if like.ndim == 1 else factors[:, None]


def ranges(starts: Array, sizes: Array) -> Array:
    """`arange(start, start + size)` for each pair, end to end."""
    ends = np.cumsum(sizes)
    return np.repeat(starts - ends + sizes, sizes) + np.arange(sizes.sum())


@dataclass(frozen=True)
class Problem:
    """A model to fit, but for its strength.

    The loss says whether the strength is `alpha` or `C` (`Loss.scale`).

    Arrays are contiguous, and float64 but for `groups`. Those over samples match the rows of the
    X that this rank passed; those over features cover the whole model.
    """

    #: The `name` of a `Loss`, or one of `MARGIN_LOSSES`.
    loss: str
    #: Targets, or labels of +1 and -1.
    y: Array
    sample_weight: Array | None = None
    l1_ratio: float = 1.0
    #: A factor on the penalty of each feature or group. It may be zero or infinite.
    penalty_weights: Array | None = None
    #: Each feature's group, numbered from 0 with none left out.
    groups: Array | None = None
    positive: bool = False
    fit_intercept: bool = True
    #: None leaves the intercept free. A number makes it the penalised weight of a constant
    #: feature of that value, as in `LinearSVC`.
    intercept_scaling: float | None = None
    #: Penalise as if columns had unit weighted variance, and zero mean if there is an intercept.
    standardize: bool = False
    #: The sample weights of those moments where they are not `sample_weight`: class weights
    #: do not enter them.
    moment_weight: Array | None = None
    #: Weights of the rows on which `Solution.holdout_error` is measured. A fold is a problem whose
    #: held-out rows have zero `sample_weight`, so X is never copied.
    holdout_weight: Array | None = None
    #: The `name` of a `Penalty`. None is the elastic net, or with `groups` the group norm.
    penalty: str | None = None
    #: For a loss that has one, such as a power or a width.
    loss_parameter: float | None = None
    #: For the loss "multinomial", whose `y` numbers the classes from 0.
    n_classes: int | None = None
    #: A known term of each sample's prediction, for a model with one output.
    offset: Array | None = None
    #: For the elastic net of one output, and in place of `positive`: a row of the coefficients'
    #: lower bounds and a row of their upper bounds, which may be infinite.
    bounds: Array | None = None
    #: The weights by which rows count as typical, where they are not `sample_weight`. A batch
    #: gives its problems the same, so that they take the same shift off each column.
    typical_weight: Array | None = None

    @property
    def excludes_zero(self) -> bool:
        """Whether the bounds forbid the model without features."""
        return self.bounds is not None and bool(np.clip(0, *self.bounds).any())

    @property
    def has_kink(self) -> bool:
        """Whether the loss has one."""
        return not MARGIN_LOSSES.get(self.loss, self.loss != "pinball")

    @property
    def is_svm(self) -> bool:
        return self.l1_ratio == 0 and self.loss in MARGIN_LOSSES

    @property
    def has_plain_ridge(self) -> bool:
        """Whether the penalty is a ridge on each coefficient, with no norm and no bound."""
        free = not self.positive and self.bounds is None
        return free and self.l1_ratio == 0 and self.groups is None and self.penalty is None

    @property
    def has_many_outputs(self) -> bool:
        """Whether several classes, or the columns of `y`, are fitted as one model."""
        return self.n_classes is not None or self.y.ndim == 2


@dataclass(frozen=True)
class Settings:
    """How to solve. All but `n_threads` must be the same on every rank."""

    tol: float
    max_iter: int
    #: "auto", a count (int), or a fraction in (0, 1] (float).
    tau: str | int | float = "auto"
    step: str = "search"
    working_set: bool = True
    n_threads: int = 1
    seed: int = 0
    selection: str = "cyclic"
    #: "auto", a bool, or the weighted Gram matrix of the columns (centred, with an intercept).
    precompute: str | bool | Array = "auto"
    #: For the L2-penalised SVM: "auto", or whether to work on the dual.
    dual: str | bool = "auto"
    #: Whether to go on beyond the gap's threshold until the gradient meets `tol` too.
    polish: bool | None = None
    #: Whether a start that meets `tol` is returned as it is. If not, it takes one step.
    keeps_start: bool | None = None
    #: Whether the model is only scored, as a fold's is, so that rare coefficients need not settle.
    only_scored: bool | None = None
    #: Whether to take only steps in the span of the rows, which leads to the optimum of least norm.
    least_norm: bool | None = None


class State(NamedTuple):
    """A point from which a fit can start, in the user's units."""

    #: With many outputs, a row of coefficients and an intercept for each.
    coef: Array
    intercept: Any
    #: The SVM's dual variables, for the rows that this rank passed, if the method had them.
    dual: Array | None = None


class Record(NamedTuple):
    """One check of the duality gap. Counts are totals since this strength was started."""

    time: float
    objective: float
    #: NaN where no certificate can be had and a gradient test stands in.
    gap: float
    passes: float
    exchanges: int
    bytes: int


class Progress(NamedTuple):
    """What an observer is shown at each check."""

    record: Record
    #: The gap at which the fit stops.
    threshold: float
    #: Assembles the current point. Collective: call it on all ranks or on none.
    snapshot: Callable[[], State]
    #: Sentences on the methods that have been chosen since the last check, and why.
    news: tuple[str, ...] = ()


#: Called on every rank at each check. A true result, which all ranks must share, ends the fit.
Observer = Callable[[Progress], bool]


@dataclass(frozen=True)
class Solution:
    """The result at one strength. All ranks get the same, but for `state.dual` and the times."""

    state: State
    gap: float
    threshold: float
    status: Literal["converged", "max_iter", "stalled", "stopped"]
    #: The passes after the first check that count against `max_iter`, rounded up.
    n_iter: int
    #: "search", "eso", "gram" or "newton": the method of the last step.
    method: str
    #: Blocks per rank in the last round; for "gram" and "newton", all that the step covered.
    tau: int
    #: The last round's beta under "eso", else None.
    beta: float | None
    history: list[Record]
    #: Weighted mean squared error over all ranks' held-out rows, if there are any.
    holdout_error: float | None = None
    #: For a fit that stalled: sentences on why, and on what may help.
    cause: str = ""
    #: The rounds of block updates. Unlike exchanges, they are counted for one worker too.
    rounds: int = 0


def may_search(settings: Settings, stale: bool) -> bool:
    """Whether rounds have a line search, and so may use every means that builds on one."""
    return settings.step == "search" and not stale


def may_choose(settings: Settings, stale: bool) -> bool:
    """Whether the user left the method to the solver. If not, it must have rounds."""
    return settings.tau == "auto" and may_search(settings, stale)


def may_use_gram(settings: Settings, stale: bool) -> bool:
    return may_choose(settings, stale) and settings.precompute is not False
