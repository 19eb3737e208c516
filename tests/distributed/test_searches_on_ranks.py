"""scikit-learn's searches give all ranks one score, or say why they would not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import uniform
from sharing import make_data, own, share
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.feature_selection import RFECV, SequentialFeatureSelector
from sklearn.metrics import make_scorer, roc_auc_score
from sklearn.model_selection import (
    GridSearchCV,
    HalvingGridSearchCV,
    KFold,
    LeaveOneOut,
    PredefinedSplit,
    RandomizedSearchCV,
    StratifiedKFold,
    cross_val_predict,
    cross_val_score,
    cross_validate,
    learning_curve,
    permutation_test_score,
    validation_curve,
)
from sklearn.pipeline import make_pipeline

from dbcd_sklearn import Lasso, LassoCV, LinearSVC, MPIBackend, PathSearchCV
from dbcd_sklearn import SparseLogisticRegression as Logistic
from dbcd_sklearn.preprocessing import StandardScaler
from dbcd_sklearn.tuning import global_scorer

GRID = {"alpha": [0.01, 0.1]}


@pytest.mark.parametrize("world", [2])
@pytest.mark.parametrize("partition", ["auto", "features"])
def test_an_ordinary_scorer_is_refused(world, partition):
    X, y = share(world, partition, *make_data("tall"))
    ranks = MPIBackend(world, partition)
    lasso, mixed = Lasso(0.1, backend=ranks), {"a": global_scorer(), "b": "r2"}
    for run in [
        lambda: cross_val_score(lasso, X, y),
        lambda: cross_val_score(lasso, X, y, scoring="neg_mean_squared_error"),
        lambda: cross_val_score(lasso, X, y, scoring=make_scorer(lambda y, p: np.ptp(y - p))),
        lambda: cross_val_score(lasso, X, y, scoring=lambda model, X, y: model.score(X, y)),
        lambda: cross_val_score(make_pipeline(StandardScaler(backend=ranks), lasso), X, y),
        lambda: cross_val_score(LassoCV(backend=ranks), X, y),
        lambda: cross_val_score(PathSearchCV(lasso), X, y),
        lambda: cross_validate(lasso, X, y, scoring=mixed),
        lambda: GridSearchCV(lasso, GRID).fit(X, y),
        lambda: RandomizedSearchCV(lasso, GRID, n_iter=2, random_state=0).fit(X, y),
        lambda: learning_curve(lasso, X, y, train_sizes=[10, 20]),
        lambda: permutation_test_score(lasso, X, y),
        lambda: RFECV(lasso).fit(X, y),
    ]:
        with pytest.raises(ValueError, match=r"scorer .*global_scorer"):
            run()
    with pytest.warns(UserWarning, match="global_scorer"):
        curve = validation_curve(lasso, X, y, param_name="alpha", param_range=[0.1])
    assert np.isnan(curve).all()
    if partition == "auto":
        halving = HalvingGridSearchCV(lasso, GRID, min_resources=20, max_resources=30)
        for search in (halving, SequentialFeatureSelector(lasso)):
            with pytest.raises(ValueError, match="global_scorer"):
                search.fit(X, y)


@pytest.mark.parametrize("world", [2])
def test_a_search_does_not_settle_for_the_candidates_that_were_not_refused(world):
    """The empty model has the same AUC on any rows, and the other is perfect on all."""
    y = np.arange(40) % 2
    X = np.random.default_rng(world.rank).normal(5 * y, 0.1)[:, None]

    def auc(model, X, y):
        return roc_auc_score(y, model.decision_function(X))

    model = Logistic(backend=MPIBackend(world, "samples"))
    search = GridSearchCV(model, {"C": [1e-6, 1]}, scoring=auc, cv=2)
    with pytest.raises(ValueError, match=r"scorer auc .*global_scorer"), pytest.warns(Warning):
        search.fit(X, y)


def test_scorers_that_span_the_ranks_give_the_one_process_scores(world):
    X, y = make_data("tall")
    folds, rows = np.arange(len(y)) % 2, own(world, len(y))
    alone, lasso = Lasso(0.1, tol=1e-12), Lasso(0.1, tol=1e-12, backend=MPIBackend(world))
    whole, mine = PredefinedSplit(folds), PredefinedSplit(folds[rows])

    def summed(model, X, y):
        return -world.allreduce(np.sum((y - model.predict(X)) ** 2)) / world.allreduce(len(y))

    def size(model, X, y):
        return np.abs(model.coef_).sum()

    def wrapped(model, X, y):
        return global_scorer("r2")(model, X, y)

    for scorer, plain in [(summed, "neg_mean_squared_error"), (size, size), (wrapped, "r2")]:
        found = cross_val_score(lasso, X[rows], y[rows], scoring=scorer, cv=mine)
        assert_allclose(found, cross_val_score(alone, X, y, scoring=plain, cv=whole), atol=1e-5)
    found = cross_val_predict(lasso, X[rows], y[rows], cv=mine)
    assert_allclose(found, cross_val_predict(alone, X, y, cv=whole)[rows], atol=1e-5)
    # With all rows on every rank, any scorer will do.
    assert_allclose(cross_val_score(lasso, X, y), cross_val_score(alone, X, y), atol=1e-4)

    inner = GridSearchCV(lasso, {"alpha": [0.1]}, scoring=global_scorer(), cv=2)
    found = cross_val_score(inner, X[rows], y[rows], cv=mine)
    assert_allclose(found, cross_val_score(alone, X, y, cv=whole), atol=1e-5)
    # A bare score stays local.
    fitted = lasso.fit(X[rows], y[rows])
    assert len(set(world.allgather(fitted.score(X[rows], y[rows])))) == world.size


@pytest.mark.parametrize("world", [2])
def test_ranks_that_plan_different_fits_are_refused(world):
    X, y = make_data("tall", 2)
    folds = StratifiedKFold(2, shuffle=True, random_state=world.rank)
    for partition in ("auto", "features", "replicated"):
        svm = LinearSVC(backend=MPIBackend(world, partition))
        data = share(world, "replicated" if partition == "auto" else partition, X, y)
        with pytest.raises(ValueError, match=r"different folds.*random_state"):
            cross_val_score(svm, *data, cv=folds, scoring=global_scorer())

    X, y = share(world, "samples", *make_data("tall"))
    lasso, scoring = Lasso(backend=MPIBackend(world)), global_scorer()
    drawn = RandomizedSearchCV(
        lasso, {"alpha": uniform()}, scoring=scoring, random_state=world.rank
    )
    with pytest.raises(ValueError, match=r"different candidates.*random_state"):
        drawn.fit(X, y)
    with pytest.raises(ValueError, match="different numbers of folds"):
        cross_val_score(lasso, X, y, cv=LeaveOneOut(), scoring=scoring)
    with pytest.raises(ValueError, match="different numbers of folds"):
        GridSearchCV(lasso, GRID, cv=2 + world.rank, scoring=scoring).fit(X, y)
    grid = {"alpha": np.linspace(0.1, 1, 9)}
    with pytest.raises(ValueError, match="different numbers of iterations"):
        HalvingGridSearchCV(lasso, grid, min_resources=10, scoring=scoring).fit(X, y)


@pytest.mark.parametrize("world", [2])
def test_labels_that_coincide_in_a_fold_are_not_ambiguous(world):
    y = np.r_[np.arange(10) % 2, (np.arange(10) + world.rank) % 2]
    X = np.random.default_rng(world.rank).normal(5 * y, 0.1)[:, None]
    svm = LinearSVC(backend=MPIBackend(world))
    assert_allclose(cross_val_score(svm, X, y, cv=KFold(2), scoring=global_scorer()), 1)
