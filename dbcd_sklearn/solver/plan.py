"""Pose a problem in the way that is expected to cost least."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

from .costs import NEGLIGIBLE_WORK
from .data.dataset import Dataset
from .data.size import Size
from .formulation import Formulation
from .meter import Meter
from .methods.choice import LEAST_SMOOTH_VALUES
from .outputs import ManyOutputs
from .primal.one_sided import OneSided
from .primal.proximal_newton import Primal
from .spec import MARGIN_LOSSES, Problem, Settings, State, may_choose
from .svm.dual import SvmDual
from .svm.semismooth_newton import SvmNewton, newton_cost

#: Newton's method goes first on an SVM if it is expected to take at most this many passes.
NEWTON_PASSES = 100


FORMULATIONS: dict[str, Callable[..., Formulation]] = {
    "primal": Primal,
    "svm_dual": SvmDual,
    "svm_newton": SvmNewton,
}


def formulation(
    size: Size, problem: Problem, settings: Settings, stale: bool
) -> Literal["primal", "svm_newton", "svm_dual"]:
    if problem.l1_ratio > 0 or problem.loss not in MARGIN_LOSSES:
        return "primal"
    # With few features a Newton step costs a few passes, and no scaling of the data slows it.
    few_features = newton_cost(size) <= NEWTON_PASSES * size.pass_size + NEGLIGIBLE_WORK
    if may_choose(settings, stale) and settings.dual is not True and few_features:
        return "svm_newton"
    # The tiers take no rescaled features, and the rounds on the dual do not scale to many ranks.
    rescaled = problem.standardize and size.n_ranks > 1 and size.nnz >= LEAST_SMOOTH_VALUES
    rescaled = rescaled and may_choose(settings, stale) and settings.dual is not True
    primal = MARGIN_LOSSES[problem.loss] and (settings.dual is False or rescaled)
    return "primal" if primal else "svm_dual"


def formulate(
    data: Dataset, problem: Problem, settings: Settings, meter: Meter, start: State | None
) -> Formulation:
    if problem.has_many_outputs:
        return ManyOutputs(data, problem, settings, meter, start)
    if one_sided := OneSided.find(data, problem):
        return one_sided
    name = formulation(data.size, problem, settings, data.comm.stale)
    return FORMULATIONS[name](data, problem, settings, meter, start)
