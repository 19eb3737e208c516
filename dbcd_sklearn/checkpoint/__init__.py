"""Saves a fit as it runs, so that the same fit can resume after being killed. Private."""

from .store import Checkpoints, deferred_removal, prepare_folder

__all__ = ["Checkpoints", "deferred_removal", "prepare_folder"]
