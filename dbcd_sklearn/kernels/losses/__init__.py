"""Losses and their derivatives, sample by sample, and the norms of a penalty on many outputs."""
