"""The planted optimum is one, and the instance does not depend on the number of ranks."""

import numpy as np
import pytest
from launch import mpirun
from sklearn.linear_model import Lasso

from dbcd_sklearn.datasets import make_block_angular_lasso

SIZES = [
    {},
    {"n_blocks": 1, "n_features": 9000, "local_nnz": 7, "n_informative": 100},
    {"n_blocks": 3, "n_global_rows": 0, "global_nnz": 0},
    {"n_blocks": 2, "n_local_rows": 0, "local_nnz": 0, "global_nnz": 250},
    {"n_features": 6, "n_informative": 6},
]


@pytest.mark.parametrize("sizes", SIZES)
def test_optimality_conditions(sizes):
    made = make_block_angular_lasso(**sizes, random_state=0)
    correlation = made.X.T @ (made.y - made.X @ made.coef) / len(made.y)
    support = made.coef != 0
    assert support.sum() == sizes.get("n_blocks", 4) * sizes.get("n_informative", 10)
    np.testing.assert_allclose(correlation, made.correlation, rtol=0, atol=1e-9 * made.alpha)
    assert np.array_equal(made.correlation[support], made.alpha * np.sign(made.coef[support]))
    assert np.all(np.abs(correlation[~support]) < made.alpha)


def test_another_solver_finds_the_planted_optimum():
    made = make_block_angular_lasso(random_state=1)
    found = Lasso(made.alpha, fit_intercept=False, tol=1e-14).fit(made.X, made.y).coef_
    np.testing.assert_allclose(found, made.coef, atol=1e-8)


def test_documented_error_is_the_difference_of_objectives():
    made = make_block_angular_lasso(random_state=2)
    w = np.random.default_rng(0).standard_normal(len(made.coef))

    def objective(coef):
        return np.mean((made.y - made.X @ coef) ** 2) / 2 + made.alpha * np.abs(coef).sum()

    error = np.mean((made.X @ (w - made.coef)) ** 2) / 2
    error += np.sum(made.alpha * np.abs(w) - made.correlation * w)
    assert error == pytest.approx(objective(w) - objective(made.coef), rel=1e-12)


def test_matrix_is_block_angular():
    X = make_block_angular_lasso(3, n_features=5, n_informative=1, random_state=0).X
    X.check_format(full_check=True)
    assert X.has_canonical_format
    per_column = [(X[start : start + 1000] != 0).sum(axis=0).A1 for start in range(0, 4000, 1000)]
    assert np.array_equal(per_column, np.repeat([*8 * np.eye(3), [2, 2, 2]], 5, axis=1))


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [
        ({"n_blocks": 0}, "n_blocks"),
        ({"n_features": 2.5}, "n_features"),
        ({"random_state": -1}, "random_state"),
        ({"global_nnz": 251}, "global_nnz=251 exceeds n_global_rows"),
        ({"n_informative": 501}, "n_informative=501 exceeds n_features"),
        ({"local_nnz": 0, "global_nnz": 0}, "empty"),
    ],
)
def test_bad_sizes_are_named(sizes, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        make_block_angular_lasso(**sizes)


ON_RANKS = """
import numpy as np
from mpi4py import MPI
from dbcd_sklearn.datasets import make_block_angular_lasso as make

world = MPI.COMM_WORLD
for n_blocks in (2, 4):  # With two, a rank is left with no columns.
    whole, part = make(n_blocks, random_state=0), make(n_blocks, random_state=0, backend="mpi")
    assert (whole.X[:, part.columns] != part.X).nnz == 0
    assert world.allreduce(part.X.shape[1]) == whole.X.shape[1] > part.X.shape[1]
    assert np.array_equal(whole.coef, part.coef)
    assert np.array_equal(whole.correlation, part.correlation)
    np.testing.assert_allclose(whole.y, part.y, rtol=0, atol=1e-13)
assert len(set(world.allgather(make(backend="mpi").y.tobytes()))) == 1
try:
    make(3 + world.rank, backend="mpi")
except ValueError as error:
    print("n_blocks" in str(error))
"""


def test_ranks_make_their_own_columns_of_one_instance():
    result = mpirun(3, ["-m", "mpi4py", "-c", ON_RANKS])
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("True") == 3
