"""What the outer loop needs from a way of posing the problem."""

from __future__ import annotations

from typing import Protocol

from .objectives.checks import Check
from .spec import State


class Formulation(Protocol):
    def check(self, strength: float) -> Check:
        """Measure the present point."""

    def improve(self, check: Check, budget: float) -> Formulation:
        """Take one step of at most about `budget` passes. Returns who is to carry on."""

    def state(self) -> State: ...

    def holdout_error(self) -> float | None: ...
