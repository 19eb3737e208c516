"""Losses, penalties and the duality gap. Importing a loss or a penalty registers its name."""

from . import cox, group, hinge_sums, losses, mixed, multinomial, separable, tweedie

__all__ = [
    "cox",
    "group",
    "hinge_sums",
    "losses",
    "mixed",
    "multinomial",
    "separable",
    "tweedie",
]
