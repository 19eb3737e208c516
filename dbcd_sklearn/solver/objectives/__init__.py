"""Losses, penalties and the duality gap. Importing a loss or a penalty registers its name."""

from . import group, losses, separable

__all__ = ["group", "losses", "separable"]
