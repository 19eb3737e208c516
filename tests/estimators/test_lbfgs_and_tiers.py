"""The methods for large sparse data, made to run on small problems too."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from logs import click_log, documents, objective
from scipy import sparse
from sklearn import linear_model, svm
from sklearn.base import clone
from solving import STORAGES, draw_data, overridden, store
from spoiled import verdicts

import dbcd_sklearn as dbcd
from dbcd_sklearn.kernels.storage import packing, row_products
from dbcd_sklearn.kernels.storage.matrix import Matrix
from dbcd_sklearn.kernels.svm import tiers
from dbcd_sklearn.solver import Problem
from dbcd_sklearn.solver.objectives.hinge import Hinge
from dbcd_sklearn.solver.plan import Plan
from dbcd_sklearn.solver.quadratic.methods import InnerMethods


@contextmanager
def forced():
    """L-BFGS for every working set that it can take, and the tiers for every dual."""
    choose = InnerMethods._choose

    def by_rows(self, subproblem, model):
        self.preferred = "coordinate_descent" if subproblem.true_loss is None else "iterations"
        return choose(self, subproblem, model)

    with (
        mock.patch.object(InnerMethods, "_choose", by_rows),
        mock.patch.object(Plan, "_is_barred", lambda *_: True),
        overridden(
            is_small=lambda *_: False,
            SMALL_STEP=0,
            uses_tiers=lambda *_: True,
            tier_threads=lambda n_threads, *_: n_threads,
            newton_cost=lambda *_: np.inf,
        ),
    ):
        yield


PAIRS = {
    "lasso": (dbcd.Lasso(0.02), linear_model.Lasso(0.02, tol=1e-12)),
    "positive": (
        dbcd.ElasticNet(0.02, positive=True),
        linear_model.ElasticNet(0.02, positive=True, tol=1e-12),
    ),
    "ridge-logistic": (
        dbcd.SparseLogisticRegression(l1_ratio=0.0),
        linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12),
    ),
    "l1-svm": (dbcd.LinearSVC("l1", C=0.1), svm.LinearSVC("l1", C=0.1, tol=1e-9, max_iter=10**5)),
    "svm": (dbcd.LinearSVC(C=0.1), svm.LinearSVC(C=0.1, tol=1e-10)),
    "hinge": (
        dbcd.LinearSVC(loss="hinge", C=0.01),
        svm.LinearSVC(loss="hinge", C=0.01, tol=1e-10, max_iter=10**6),
    ),
}


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("name", PAIRS)
def test_agreement_with_scikit_learn(name, storage):
    A, y, signs = draw_data(300, 90, 0.3)
    ours, theirs = PAIRS[name]
    y, weight = y if hasattr(ours, "alpha") else signs, np.arange(300) % 3
    with forced():
        ours.set_params(tol=1e-9, n_jobs=3, random_state=0).fit(store(A, storage), y, weight)
    assert ours.solver_ == {"svm": "search", "hinge": "search", "ridge-logistic": "newton-cg"}.get(
        name, "lbfgs"
    )
    assert np.ravel(ours.coef_) == pytest.approx(np.ravel(theirs.fit(A, y, weight).coef_), abs=2e-4)


def test_neither_lies_about_spoiled_columns():
    with forced():
        found = [verdict for _, _, verdict in verdicts(range(300, 380), max_iter=300)]
    assert set(found) <= {"good", "unconverged"}
    assert found.count("good") >= 60


def test_a_warm_start_lets_go_of_columns_that_have_emptied():
    X, y = click_log()
    model = dbcd.Lasso(4e-5, warm_start=True, max_iter=100).fit(X, y)
    rare = (model.coef_ != 0) & (X.sum(axis=0) < 100)
    assert rare.sum() > 100
    model.fit(X.multiply(~rare).tocsr(), y)
    assert model.converged_
    assert not model.coef_[rare].any()


def test_a_shortened_round_leaves_the_image_exact():
    A, _, signs = draw_data(40, 12)
    order, hinge = np.arange(40), Hinge(Problem("squared_hinge", signs), signs, np.full(40, 0.01))
    lines = Matrix.of(sparse.csr_array(A)).lines
    workers = tiers.TierWorkers(lines, 0.5, hinge, np.zeros(13), 3, True)
    x = workers.x
    workers.divide(np.arange(13), np.empty(0), np.empty(0), np.full(13, 1.5, np.float32))
    workers.sweep(order, 0.0)
    workers.shorten(order, 0.3, True)
    change = np.empty(13)
    workers.collect(change, 1.0)
    assert x.all()
    assert change == pytest.approx([*(x @ A), 0.5 * x.sum()])


def test_the_gap_keeps_up_with_the_answer_on_a_click_log():
    X, y = click_log()
    model = dbcd.Lasso(4e-5).fit(X, y)
    history, best = model.history_, objective(model, X, y)
    answered = history["passes"][history["objective"] <= best * (1 + 1e-6)][0]
    assert model.solver_ == "lbfgs"
    assert history["passes"][-1] <= 3 * answered


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_sixteen_workers_take_at_most_thrice_the_passes_of_one(loss):
    X, y = documents()
    with forced():
        one, many = (dbcd.LinearSVC(loss=loss, n_jobs=n, random_state=0).fit(X, y) for n in (1, 16))
    assert many.n_iter_ <= 3 * one.n_iter_
    assert objective(many, X, y) - objective(one, X, y) <= many.dual_gap_


@pytest.mark.parametrize("options", [{}, {"tau": 0.1}, {"step": "eso", "tol": 0.1}], ids=str)
@pytest.mark.parametrize("name", PAIRS)
def test_one_worker_exchanges_nothing(name, options):
    A, _, signs = draw_data(300, 90, 0.3)
    model = clone(PAIRS[name][0]).set_params(**{"tol": 1e-3, "n_jobs": 1} | options)
    assert not model.fit(sparse.csr_array(A), signs).history_["exchanges"].any()


@pytest.mark.parametrize("width", [7, 70_000])
@pytest.mark.parametrize(
    ("values", "dtype"),
    [([1], None), ([1, 255], "u1"), ([1, 256], "f4"), ([2, -1], "f4"), ([1, 0.1], "f8")],
)
def test_packed_rows_hold_their_columns_exactly(values, dtype, width):

    rng = np.random.default_rng(0)
    X = sparse.csr_array(sparse.random(4000, width + 5, 4 / (width + 5), random_state=rng))
    X = sparse.vstack([X] * 12, format="csr")
    X.data[:] = rng.choice(values, X.nnz)
    lines, ids = Matrix.of(X).lines, rng.permutation(width + 5)[:width]
    assert row_products.narrowest_values(lines) == dtype
    packed = row_products.PackedRows(
        lines, ids, packing.count_indices(lines, 2), dtype and np.dtype(dtype)
    )
    B, vector, weights = X[:, ids], rng.normal(size=width), 1.0 * rng.integers(3, size=X.shape[0])
    image, (product, total) = B @ vector + 0.5, packed.hessian_product(vector, 0.5, weights)
    assert packed.times(vector, 0.5) == pytest.approx(image)
    assert product == pytest.approx(B.T @ (weights * image))
    assert total == pytest.approx(weights @ image)
    assert np.allclose(packed.moments(weights), [weights @ B, weights @ B**2])
