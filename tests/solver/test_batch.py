"""Classes, targets and folds that take their Newton steps together."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sharing import own
from sklearn import linear_model, svm
from sklearn.model_selection import GridSearchCV
from solving import STORAGES, draw_matrix, overridden, store

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver.batch import Batch


@contextmanager
def batched(**values):
    """Treat small data as large. Yields the number of problems in each shared step."""
    widths, step = [], Batch._step

    def noted(self, models):
        widths.append(len(models))
        step(self, models)

    with overridden(SMALL_DATA=0, SMALL_COPY=0, **values), mock.patch.object(Batch, "_step", noted):
        yield widths


def classes(n_classes=7, mean=0.0):
    rng = np.random.default_rng(0)
    X = draw_matrix(rng, 400, 30)
    y = (X[:, :8] @ rng.normal(size=(8, n_classes)) + rng.gumbel(size=(400, n_classes))).argmax(1)
    X[:, 0] += mean
    return X, y, np.arange(400) % 3


@pytest.mark.parametrize("storage", STORAGES)
def test_the_classes_of_an_svm_equal_scikit_learns(storage):
    (X, y, weight), options = classes(), {"class_weight": {0: 3}, "intercept_scaling": 2}
    with batched() as widths:
        ours = dbcd.LinearSVC(tol=1e-11, **options).fit(store(X, storage), y, weight)
    theirs = svm.LinearSVC(tol=1e-12, **options).fit(X, y, weight)
    assert widths[0] == 7 and ours.converged_ and ours.solver_ == "newton-cg"
    assert_allclose(ours.decision_function(X), theirs.decision_function(X), atol=1e-4)


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_a_wide_batch_is_cut_into_pieces_and_finished_problems_leave(n_jobs):
    X, y, _ = classes(11)
    with (
        batched(WIDEST_BATCH=4) as widths,
        mock.patch("dbcd_sklearn.estimators.fitting.tasks._THREADED_ENTRIES", 0),
    ):
        ours = dbcd.LinearSVC(tol=1e-11, n_jobs=n_jobs).fit(X, y)
    assert max(widths) == 4 > min(widths)
    assert_allclose(ours.coef_, svm.LinearSVC(tol=1e-12).fit(X, y).coef_, atol=1e-4)


@pytest.mark.parametrize("mean", [0, 1e6])
@pytest.mark.parametrize("storage", ["C-float64", "F-float64", "csr-float64-int32"])
def test_folds_of_unequal_weight_score_as_scikit_learns(storage, mean):
    (X, y, _), alphas = classes(mean=mean), [1.0, 0.03, 1e-3]
    weight, scoring = np.linspace(0.1, 3, len(y)), "neg_mean_poisson_deviance"
    search = dbcd.PathSearchCV(dbcd.PoissonRegressor(tol=1e-10), strengths=alphas, scoring=scoring)
    with batched() as widths:
        search.fit(store(X, storage), y, sample_weight=weight)
    theirs = linear_model.PoissonRegressor(solver="newton-cholesky", tol=1e-10)
    grid = GridSearchCV(theirs, {"alpha": alphas}, scoring=scoring)
    grid.fit(X - X.mean(axis=0), y, sample_weight=weight)
    assert widths[0] == 5
    assert_allclose(*(each.cv_results_["mean_test_score"] for each in (search, grid)), rtol=1e-5)


def test_verbose_tells_each_class_of_the_batch(capsys):
    with batched():
        dbcd.LinearSVC(verbose=True).fit(*classes())
    assert capsys.readouterr().err.count("a batch shares each read of X") == 7


def test_ranks_share_their_steps(world):
    X, y, _ = classes()
    rows, model = own(world, len(X)), dbcd.LinearSVC(tol=1e-11, backend=dbcd.MPIBackend(world))
    with batched() as widths:
        model.fit(X[rows], y[rows])
    assert widths[0] == 7
    assert_allclose(model.coef_, svm.LinearSVC(tol=1e-12).fit(X, y).coef_, atol=1e-4)
