"""Fit on ranks from a notebook, or from any process that `mpirun` did not start.

Run it with `python examples/mpi_pool.py`. In a notebook, save this file beside it, and call
`from mpi_pool import fit_on_ranks`: the workers cannot see functions that are defined in a cell.
"""

import tempfile
from pathlib import Path

from mpi4py.futures import MPIPoolExecutor, get_comm_workers
from sklearn.datasets import dump_svmlight_file, load_diabetes

from dbcd_sklearn import Lasso, MPIBackend
from dbcd_sklearn.datasets import load_svmlight


def fit_share(model, paths):
    """Read this worker's rows, and fit together with the other workers."""
    backend = MPIBackend(get_comm_workers(), partition="samples")
    X, y = load_svmlight(paths, backend=backend)
    return model.set_params(backend=backend).fit(X, y).set_params(backend=None)


def fit_on_ranks(model, paths, n_ranks):
    """Return the fitted model. Only it travels back, and no rows do."""
    with MPIPoolExecutor(n_ranks, main=__name__ == "__main__") as pool:
        # A task waits for the other workers, so each worker takes exactly one.
        tasks = [pool.submit(fit_share, model, paths) for _ in range(pool.num_workers)]
        models = [task.result() for task in tasks]
    return models[0]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "diabetes.svm"))
        dump_svmlight_file(*load_diabetes(return_X_y=True), path)
        model = fit_on_ranks(Lasso(alpha=0.5, tol=1e-10), [path], n_ranks=2)
    print(*model.coef_.round(3))
