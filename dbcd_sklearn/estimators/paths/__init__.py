"""Paths over the strength of the penalty, and the choice of one by cross-validation."""

# Stored pickles of these name this module.
from .elastic_net_path import enet_path, lasso_path
from .fit_path import FittedPath

__all__ = ["FittedPath", "enet_path", "lasso_path"]
