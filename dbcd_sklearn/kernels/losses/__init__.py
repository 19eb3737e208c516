"""Losses and their derivatives, sample by sample."""
