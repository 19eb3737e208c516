"""Compact matrices that every estimator fits, in memory or from disk."""

from .building import hstack, one_hot
from .loading import load
from .saving import save

__all__ = ["hstack", "load", "one_hot", "save"]
