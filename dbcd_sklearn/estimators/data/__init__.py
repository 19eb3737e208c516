"""The caller's arrays: checks of X, y, labels and weights, and products with X."""
