"""The engine: from a validated problem to a certified solution. Private."""

from .data.dataset import Dataset
from .driver import largest_strength, solve_path
from .spec import Observer, Problem, Progress, Record, Settings, Solution, State
from .timing import block_seconds

__all__ = [
    "Dataset",
    "Observer",
    "Problem",
    "Progress",
    "Record",
    "Settings",
    "Solution",
    "State",
    "block_seconds",
    "largest_strength",
    "solve_path",
]
