"""Losses, penalties and the duality gap. Importing a loss or a penalty registers its name."""

from . import cox, group, losses, mixed, multinomial, piecewise_linear, separable, tweedie

__all__ = [
    "cox",
    "group",
    "losses",
    "mixed",
    "multinomial",
    "piecewise_linear",
    "separable",
    "tweedie",
]
