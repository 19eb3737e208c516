"""Models whose outputs are fitted together: multi-task least squares and the multinomial loss.

Coefficients have a row for each feature, predictions a row for each sample, and both a column for
each output. So one read of X serves all outputs. Zero columns pad the width to a multiple of four.
"""

from .formulation import ManyOutputs

__all__ = ["ManyOutputs"]
