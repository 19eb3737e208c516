"""An SVM's classes, swept together on sparse rows."""

from unittest import mock

import numpy as np
import pytest
from logs import documents
from sklearn import svm
from sklearn.exceptions import ConvergenceWarning

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver.paths import shared_sweeps

X = documents(2000)[0]
X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)


def classes(n_classes):
    rng = np.random.default_rng(0)
    return (X @ rng.normal(size=(X.shape[1], n_classes))).argsort(axis=0).argsort(axis=0).argmax(1)


def objectives(model, X, y, weight=1.0):
    margins = np.where(y[:, None] == model.classes_, 1, -1) * (X @ model.coef_.T + model.intercept_)
    losses = np.maximum(1 - margins, 0) ** (1 if model.loss == "hinge" else 2)
    norms = (model.coef_**2).sum(axis=1) + (model.intercept_ / model.intercept_scaling) ** 2
    return model.C * (losses.T * weight).sum(axis=1) + norms / 2


def fit_shared(model, *data):
    with mock.patch.object(shared_sweeps, "_descend", wraps=shared_sweeps._descend) as descend:
        model.fit(*data)
    assert descend.called
    return model


@pytest.mark.parametrize(
    ("n_classes", "n_jobs", "options"),
    [
        (3, 1, {}),
        (7, 2, {"loss": "hinge", "C": 0.3}),
        (19, 2, {"intercept_scaling": 0.5}),
        (18, 1, {"fit_intercept": False, "tol": 1e-9}),
    ],
)
def test_agreement_with_liblinear(n_classes, n_jobs, options):
    y, weight = classes(n_classes), np.arange(X.shape[0]) % 3 / 2
    ours = fit_shared(dbcd.LinearSVC(n_jobs=n_jobs, random_state=0, **options), X, y, weight)
    theirs = svm.LinearSVC(**options | {"tol": 1e-7, "max_iter": 10**5}).fit(X, y, weight)
    found, least = objectives(ours, X, y, weight), objectives(theirs, X, y, weight)
    assert ours.converged_
    assert (found - least <= ours.dual_gap_ + 1e-12 * least).all()
    assert (ours.dual_gap_ <= ours.tol * found * (1 + 1e-9)).all()


@pytest.mark.parametrize("storage", ["csc", "float32", "int64"])
def test_the_sweeps_alone_finish_most_classes(storage):
    A, y = X.tocsc() if storage == "csc" else X.copy(), classes(9)
    A = A.astype(np.float32) if storage == "float32" else A
    if storage == "int64":
        A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    model = fit_shared(dbcd.LinearSVC(n_jobs=1, random_state=0), A, y)
    assert sum(len(history["gap"]) == 1 for history in model.history_) >= 6
    assert 5 < model.history_[0]["passes"][0] <= model.n_iter_ + 4 < 45


def test_class_weights_and_label_matrices():
    y = classes(4)
    ours = fit_shared(dbcd.LinearSVC(class_weight={0: 5}, tol=1e-10, n_jobs=1), X, y)
    theirs = svm.LinearSVC(class_weight={0: 5}, tol=1e-9).fit(X, y)
    assert ours.coef_ == pytest.approx(theirs.coef_, abs=1e-3)
    marks = fit_shared(dbcd.LinearSVC(tol=1e-10, n_jobs=1), X, np.eye(4, dtype=int)[y])
    assert marks.coef_[1:] == pytest.approx(theirs.coef_[1:], abs=1e-3)


@pytest.mark.parametrize("scale", [1e-30, 1e25])
def test_values_beyond_float32(scale):
    y, options = classes(3), {"fit_intercept": False, "n_jobs": 1, "random_state": 0}
    scaled = fit_shared(dbcd.LinearSVC(C=scale**-2, **options), X * scale, y)
    plain = dbcd.LinearSVC(**options).fit(X, y)
    assert scaled.converged_
    assert objectives(scaled, X * scale, y) * scale**2 == pytest.approx(
        objectives(plain, X, y), rel=2e-4
    )


def test_a_seed_fixes_the_result_and_max_iter_counts_the_sweeps():
    y = classes(6)
    first, second = (dbcd.LinearSVC(random_state=3, n_jobs=2).fit(X, y) for _ in range(2))
    assert np.array_equal(first.coef_, second.coef_)
    with pytest.warns(ConvergenceWarning):
        cut = fit_shared(dbcd.LinearSVC(C=10, tol=1e-14, max_iter=35, n_jobs=2), X, y)
    assert cut.n_iter_ == 35
