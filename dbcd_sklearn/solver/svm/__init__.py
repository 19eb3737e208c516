"""The L2-penalised SVM: its dual, and Newton's method on its primal."""
