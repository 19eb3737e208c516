"""The matrix as the solver sees it, and the ways in which ranks hold it."""
