"""Losses, penalties and the duality gap. Importing a loss or a penalty registers its name."""

from . import cox, hinge_sums, losses, mixed, multinomial, separable, tweedie

__all__ = [
    "cox",
    "hinge_sums",
    "losses",
    "mixed",
    "multinomial",
    "separable",
    "tweedie",
]
