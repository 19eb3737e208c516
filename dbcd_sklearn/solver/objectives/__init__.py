"""Losses, penalties and the duality gap. Importing a loss or a penalty registers its name."""

from . import group, losses, mixed, multinomial, piecewise_linear, separable, tweedie

__all__ = ["group", "losses", "mixed", "multinomial", "piecewise_linear", "separable", "tweedie"]
