"""A pipeline on split rows: three right ways to scale, and one that is refused.

Run it with `mpirun -n 4 python examples/mpi_pipeline.py`.
"""

import numpy as np
from mpi4py import MPI
from sklearn import preprocessing
from sklearn.datasets import load_breast_cancer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline

from dbcd_sklearn import LinearSVC
from dbcd_sklearn.preprocessing import StandardScaler

world = MPI.COMM_WORLD
X, y = load_breast_cancer(return_X_y=True)
# Sorted by label, as real shards often are, so that no rank's rows are typical.
rows = np.array_split(np.argsort(y, kind="stable"), world.size)[world.rank]


def pipeline(*steps, **options):
    """Take logarithms, which needs no fitting and so is safe on any shard; then classify."""
    logarithm = preprocessing.FunctionTransformer(np.log1p)
    return make_pipeline(logarithm, *steps, LinearSVC(tol=1e-10, **options))


# Fitted in one place and sent to all. Frozen, so that the pipeline does not fit it again.
shared = world.bcast(preprocessing.StandardScaler().fit(np.log1p(X)) if world.rank == 0 else None)

candidates = {
    "a scaler with a backend": pipeline(StandardScaler(backend="mpi"), backend="mpi"),
    "standardize=True": pipeline(standardize=True, backend="mpi"),
    "one shared scaler": pipeline(FrozenEstimator(shared), backend="mpi"),
}
for model in candidates.values():
    model.fit(X[rows], y[rows])

try:
    pipeline(preprocessing.StandardScaler(), backend="mpi").fit(X[rows], y[rows])
except ValueError as error:  # Each rank's scaler has learnt other means.
    if world.rank == 0:
        print(f"A scaler on each rank is refused. {error}")

if world.rank == 0:
    expected = pipeline(preprocessing.StandardScaler()).fit(X, y).decision_function(X)
    print(f"On {world.size} ranks, against the one-process model:")
    for name, model in candidates.items():
        difference = np.abs(model.decision_function(X) - expected).max()
        print(f"{name}, accuracy {model.score(X, y):.3f}, scores differ by up to {difference:.1e}")
