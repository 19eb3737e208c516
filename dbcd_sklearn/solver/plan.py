"""Pose a problem in the way that the policy picks."""

from __future__ import annotations

from collections.abc import Callable

from . import policy
from .data.dataset import Dataset
from .formulation import Formulation
from .meter import Meter
from .outputs import ManyOutputs
from .primal.one_sided import OneSided
from .primal.proximal_newton import Primal
from .spec import Problem, Settings, State
from .svm.dual import SvmDual
from .svm.semismooth_newton import SvmNewton

FORMULATIONS: dict[str, Callable[..., Formulation]] = {
    "primal": Primal,
    "svm_dual": SvmDual,
    "svm_newton": SvmNewton,
}


def formulate(
    data: Dataset, problem: Problem, settings: Settings, meter: Meter, start: State | None
) -> Formulation:
    if problem.has_many_outputs:
        return ManyOutputs(data, problem, settings, meter, start)
    if one_sided := OneSided.find(data, problem):
        return one_sided
    name = policy.formulation(data.size, problem, settings, data.comm.stale)
    return FORMULATIONS[name](data, problem, settings, meter, start)
