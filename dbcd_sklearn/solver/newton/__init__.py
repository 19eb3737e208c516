"""Proximal Newton steps on the coefficients, with their line search and working sets."""
