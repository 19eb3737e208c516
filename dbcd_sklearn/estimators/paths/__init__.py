"""Paths over the strength of the penalty, and the choice of one by cross-validation."""

# Stored pickles of these two functions name this module.
from .elastic_net_path import enet_path, lasso_path

__all__ = ["enet_path", "lasso_path"]
