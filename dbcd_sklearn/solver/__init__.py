"""The engine: from a validated problem to a certified solution. Private."""

from .data.dataset import Dataset
from .data.inspection import check_matrix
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
    "check_matrix",
    "largest_strength",
    "solve_path",
]
