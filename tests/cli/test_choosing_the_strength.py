"""`dbcd fit` chooses a strength unless it is given one."""

import os
import re

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import linear_model, metrics
from sklearn.model_selection import GridSearchCV, PredefinedSplit

from dbcd_sklearn.distributed import ONE_RANK
from dbcd_sklearn.estimators.paths import halving
from dbcd_sklearn.estimators.paths.dealing import deal
from dbcd_sklearn.solver import driver


def table(target, n=200, seed=0, n_columns=3):
    """`target` makes y from a signal and a noise, each of variance 1."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, n_columns))).add_prefix("x")
    signal = (frame["x0"] - frame["x1"]) / np.sqrt(2)
    return frame.assign(y=target(signal, rng.normal(size=n)))


def fitted(dbcd, frame, options):
    frame.to_csv("a.csv", index=False)
    dbcd(f"fit a.csv --target y --model {options} -o model")
    return joblib.load("model")


@pytest.mark.parametrize(
    ("model", "unit"),
    [
        *(("quantile", 1), ("svr", 1e5), ("lasso", 1e-3)),
        *(("elastic-net", 1e9), ("elastic-net --tune", 1e5), ("elastic-net-cv", 1e5)),
    ],
)
def test_amounts_in_any_unit_are_fitted_as_well_as_by_least_squares(dbcd, model, unit):
    train, test = (table(lambda s, e: unit * (8 + s + e / 2), seed=seed) for seed in (0, 1))
    plain = linear_model.LinearRegression().fit(train.iloc[:, :-1], train["y"])
    expected = plain.score(test.iloc[:, :-1], test["y"])
    assert fitted(dbcd, train, model).score(test, test["y"]) == pytest.approx(expected, abs=0.02)


def test_a_path_that_still_gains_goes_on(dbcd):
    frame = table(lambda s, e: s + e * 1e-9)
    assert_allclose(fitted(dbcd, frame, "lasso --tol 1e-15").predict(frame), frame["y"], atol=1e-7)


def test_rare_categories_are_found_after_a_plateau(dbcd):
    frame = table(lambda s, e: s + e / 1000, n=600).assign(shop=[f"s{k // 6}" for k in range(600)])
    frame["y"] += np.random.default_rng(1).normal(size=100).repeat(6) / 20
    assert np.abs(fitted(dbcd, frame, "lasso").predict(frame) - frame["y"]).mean() < 0.005


@pytest.mark.parametrize("model", ["lasso --tune", "lasso-cv", "elastic-net --tune"])
def test_a_sorted_file_gives_a_useful_model(dbcd, model):
    frame = table(lambda s, e: 1.0 * (s + e > 1.3), n=500).sort_values("y")
    X, y = frame.iloc[:, :-1], frame["y"]
    expected = linear_model.LinearRegression().fit(X, y).score(X, y)
    assert metrics.r2_score(y, fitted(dbcd, frame, model).predict(frame)) > expected - 0.05


@pytest.mark.parametrize("model", ["logistic-regression-cv", "logistic"])
def test_a_rare_class_is_tuned_by_log_loss(dbcd, model):
    train, test = (table(lambda s, e: s / 2 + e > 2.1, 2000, seed) for seed in (0, 1))
    plain = linear_model.LogisticRegression().fit(train.iloc[:, :-1], train["y"])
    expected = metrics.log_loss(test["y"], plain.predict_proba(test.iloc[:, :-1]))
    found = metrics.log_loss(test["y"], fitted(dbcd, train, model).predict_proba(test))
    assert found == pytest.approx(expected, rel=0.02)


def test_tweedie_has_a_power_of_one_and_a_half(dbcd):
    frame = table(lambda s, e: np.exp(s) * (e > 0))
    model = fitted(dbcd, frame, "tweedie --alpha 0.01 --tol 1e-10")
    expected = linear_model.TweedieRegressor(power=1.5, alpha=0.01, tol=1e-10)
    X = model[0].transform(frame)
    assert_allclose(model.predict(frame), expected.fit(X, frame["y"]).predict(X), rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "scoring"),
    [
        ("logistic-regression", "neg_log_loss"),
        ("logistic-regression --scoring roc_auc", "roc_auc"),
        (
            "logistic-regression --class-weight balanced",
            lambda m, X, y: (
                -metrics.log_loss(
                    y, m.predict_proba(X), sample_weight=np.where(y, 1 - y.mean(), y.mean())
                )
            ),
        ),
    ],
)
def test_the_choice_is_that_of_a_grid_search_on_the_same_folds(dbcd, options, scoring):
    frame = table(lambda s, e: 2 * s + e > 2, n_columns=20)
    encoder, model = fitted(dbcd, frame, f"{options} --cv 3 --seed 5 --tol 1e-8")
    folds = PredefinedSplit(deal(frame["y"].to_numpy(int), 2, 3, 5, ONE_RANK))
    search = GridSearchCV(model, {"C": model.C * np.array([0.5, 1, 2])}, cv=folds, scoring=scoring)
    assert search.fit(encoder.transform(frame), frame["y"].to_numpy()).best_index_ == 1
    assert_allclose(model.coef_, search.best_estimator_.coef_, atol=1e-3)


def test_the_better_l1_ratio_is_chosen_and_shown(dbcd):
    frame = table(lambda s, e: 3 * s + e > 0, n=100, n_columns=40)
    assert fitted(dbcd, frame, "logistic-regression-cv --cv 2 --l1-ratios 0,1")[-1].l1_ratio == 1
    assert re.search(r"Chosen: C=[\d.]+, l1_ratio=1\n", dbcd("show model").out)


def test_many_rows_get_one_held_out_part(dbcd, monkeypatch):
    monkeypatch.setattr(halving, "MANY_ROWS", 300)
    frame = table(lambda s, e: s + e, n=300, n_columns=60)
    frame.to_csv("a.csv", index=False)
    assert "held-out tenth" in dbcd("fit a.csv --target y --model lasso --tol 1e-9 -o model").err
    encoder, model = joblib.load("model")
    X, y = encoder.transform(frame), frame["y"]
    part = PredefinedSplit(np.where(deal(np.ones(300, int), 2, 10, 0, ONE_RANK) == 0, 0, -1))
    search = GridSearchCV(model, {"alpha": model.alpha * np.array([2, 1, 0.5])}, cv=part)
    assert search.fit(X, y).best_index_ == 1
    assert_allclose(model.coef_, search.best_estimator_.coef_, atol=1e-4)
    assert "2 folds" in dbcd("fit a.csv --target y --model lasso --cv 2 -o model").err


def test_few_events_and_lone_classes_are_tuned_on(dbcd):
    frame = table(lambda s, e: np.exp(e / 4 - s), n=80).sort_values("y")
    model = fitted(dbcd, frame.assign(dead=np.arange(80) < 6), "cox --event dead")
    assert np.corrcoef(model.predict(frame), np.log(frame["y"]))[0, 1] < -0.7
    frame["y"] = ["lone", *np.where(frame["x0"][1:] > 0, "high", "low")]
    assert fitted(dbcd, frame, "logistic-regression").score(frame, frame["y"]) > 0.9


@pytest.mark.parametrize("first", ["logistic-regression -C 0.03", "logistic-regression-cv --cv 2"])
def test_init_keeps_the_strength(dbcd, first):
    old = fitted(dbcd, table(lambda s, e: s > e), first)[-1]
    frame = table(lambda s, e: s > e, seed=1)
    encoder, new = fitted(dbcd, frame, "logistic-regression --init model --tol 1e-9")
    expected = linear_model.LogisticRegression(C=old.C, tol=1e-9)
    assert_allclose(new.coef_, expected.fit(encoder.transform(frame), frame["y"]).coef_, atol=1e-4)
    assert fitted(dbcd, frame, "logistic-regression --init model -C 7")[-1].C == 7


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        (9, "y --model lasso-cv", "takes 10 rows, and there are 9.* --model lasso --alpha"),
        (30, "once --ignore y --model svc", "two classes with two rows each.* --model svc -C"),
        (30, "y --event once --model cox", "two events.* --alpha"),
        (30, "y --model lasso --cv 30 --scoring r2", "do not define r2.* --alpha"),
    ],
)
def test_too_few_rows_ask_for_a_strength(dbcd, rows, options, cause):
    table(lambda s, e: np.exp(s), rows).assign(once=np.arange(rows) == 3).to_csv("a", index=False)
    assert re.search(cause, dbcd(f"fit a --target {options} -o model", 1).err)
    assert os.listdir() == ["a"]


def test_a_search_resumes_from_its_checkpoints(dbcd, monkeypatch):
    frame = table(lambda s, e: s > e)
    expected = fitted(dbcd, frame, "logistic --cv 2")[-1]
    fit = "fit a.csv --target y --model logistic --cv 2 --checkpoint saved -o model"
    monkeypatch.setenv("DBCD_CHECKPOINT_SECONDS", "0")
    with monkeypatch.context() as patch:
        patch.setattr(type(expected), "fit", lambda *_: 1 / 0)
        dbcd(fit, 1)
    with monkeypatch.context() as patch:
        # The search is replayed, so the one solver that is planned is that of the last fit.
        plans, plan = [], driver.Plan
        patch.setattr(driver, "Plan", lambda *a: plans.append(a) or plan(*a))
        dbcd(fit)
    assert len(plans) == 1
    assert_allclose(joblib.load("model")[-1].coef_, expected.coef_)
    assert not os.listdir("saved")
