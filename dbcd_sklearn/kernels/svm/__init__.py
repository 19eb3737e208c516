"""Sweeps of the SVM's dual, and passes over its samples for Newton's method."""
