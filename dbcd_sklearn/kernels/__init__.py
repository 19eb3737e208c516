"""Compiled loops over the data. Private; knows nothing of scikit-learn or MPI."""

from .startup import start_openmp

start_openmp()
