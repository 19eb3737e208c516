"""Cross-validation of Cox's model, whose likelihood is no sum over rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from partial_likelihood import partial_likelihood
from sklearn.model_selection import KFold, LeaveOneOut, TimeSeriesSplit

from dbcd_sklearn import CoxRegressor, PathSearchCV


def cohort(seed, n, events=0.6, p=10):
    """Follow-up ends for all at one time, by which this share has had the event."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    times = rng.exponential(np.exp(-X[:, :3] @ [0.7, -0.5, 0.4]))
    end = np.quantile(times, events)
    return X, np.c_[np.minimum(times, end), times < end]


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("cv", [KFold(3), TimeSeriesSplit(2)])
def test_the_score_is_the_whole_likelihood_less_that_of_the_training_rows(ties, cv):
    X, y = cohort(0, 90)
    y[:, 0] = y[:, 0].round(1)
    weight, offset = np.arange(90) % 4 / 1.7, np.sin(np.arange(90))
    model, gains, events = CoxRegressor(0.05, ties=ties, tol=1e-12), [], []
    for train, test in cv.split(X):
        z = model.fit(X[train], y[train], weight[train], offset[train]).predict(X, offset)
        losses = [
            partial_likelihood(y[rows], z[rows], weight[rows], ties)[0]
            for rows in (train, np.r_[train, test])
        ]
        gains.append(losses[0] - losses[1])
        events.append(weight[test] @ y[test, 1])
    search = PathSearchCV(model, [0.05], cv=cv).fit(X, y, sample_weight=weight, offset=offset)
    assert_allclose(search.best_score_, sum(gains) / sum(events), rtol=1e-6)


def test_folds_of_equally_many_events_have_their_own_score_for_each_event():
    X, y = cohort(0, 61, events=0.5)
    order, model = np.argsort(y[:, 0]), CoxRegressor(0.05, tol=1e-12)
    results = PathSearchCV(model, [0.05], cv=3).fit(X[order], y[order]).cv_results_
    for fold in range(3):
        train = np.delete(order, np.s_[fold::3])
        z = model.fit(X[train], y[train]).predict(X)
        part, whole = (
            partial_likelihood(y[rows], z[rows], np.ones(len(rows)), "efron")[0]
            for rows in (train, order)
        )
        assert_allclose(results[f"split{fold}_test_score"], (part - whole) / 10, rtol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_the_order_of_the_rows_hardly_matters(seed):
    X, y = cohort(seed, 2200, events=[0.3, 0.6, 0.9][seed % 3])
    (X, new_X), (y, new_y) = np.split(X, [200]), np.split(y, [200])
    by_time, rng = np.argsort(y[:, 0]), np.random.default_rng(seed)
    orders = [rng.permutation(200), by_time, by_time[::-1], np.argsort(-y[:, 1]), X[:, 0].argsort()]
    searches = [(order, None) for order in orders] + [(by_time, KFold(10))]
    found = [
        PathSearchCV(CoxRegressor(), 12, eps=0.01, cv=cv).fit(X[rows], y[rows]).score(new_X, new_y)
        for rows, cv in searches
    ]
    assert min(found) > 0.65 and np.ptp(found) < 0.03


@pytest.mark.parametrize("rule", ["min", "1se"])
def test_leaving_out_one_row_at_a_time(rule):
    X, y = cohort(1, 1080, p=4)
    search = PathSearchCV(CoxRegressor(), 5, eps=0.05, cv=LeaveOneOut(), rule=rule)
    assert search.fit(X[:80], y[:80]).score(X[80:], y[80:]) > 0.65


def test_one_standard_error_with_few_events_mostly_keeps_a_feature():
    search = PathSearchCV(CoxRegressor(), 10, eps=0.05, rule="1se")
    models = [search.fit(*cohort(seed, 400, events=0.06)).best_estimator_ for seed in range(16)]
    assert sum(not model.coef_.any() for model in models) <= 5


def test_events_without_weight_do_not_count_in_the_balance():
    X, y = cohort(0, 60)
    weight = 1 - y[:, 1]
    weight[np.argsort(y[:, 0])[[0, 5, 10]]] = 1
    assert np.isfinite(PathSearchCV(CoxRegressor(), 2).fit(X, y, sample_weight=weight).best_score_)


def test_folds_that_cannot_be_scored_are_refused():
    X, y = cohort(0, 30)
    censored = np.flatnonzero(y[:, 1] == 0)
    cv = [(np.setdiff1d(np.arange(30), censored[:5]), censored[:5])]
    with pytest.raises(ValueError, match="holds out an event"):
        PathSearchCV(CoxRegressor(), 2, cv=cv).fit(X, y)
    with pytest.raises(ValueError, match="31 folds"):
        PathSearchCV(CoxRegressor(), 2, cv=31).fit(X, y)
