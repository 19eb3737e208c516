"""Parallel block coordinate descent, in rounds on threads and ranks."""
