"""What the outer loop needs from a way of posing the problem."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from .objectives.checks import Check
from .spec import State


class Formulation(Protocol):
    """Its methods are collective."""

    #: The method of the last step, by its name in `plan.METHODS`, and why it was chosen.
    method: str
    reason: str

    def check(self, strength: float) -> Check:
        """Measure the present point."""

    def improve(self, check: Check, budget: float) -> None:
        """Take one step of at most about `budget` passes."""

    def offer(self, state: State) -> None:
        """Learn of a point that another formulation has reached."""

    def state(self) -> State: ...

    def holdout_error(self) -> float | None: ...


class Request(NamedTuple):
    """A step that a fit asks for: the arguments of `Formulation.improve`."""

    formulation: Formulation
    check: Check
    budget: float
