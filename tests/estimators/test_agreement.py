"""The same arguments give scikit-learn's answers, attributes and shapes."""

import numpy as np
import pytest
import sklearn
from catalogue import assert_same_model, data_for, every_model, make
from numpy.testing import assert_allclose, assert_array_equal
from optimality import Fitted
from scipy import sparse
from sklearn import datasets, linear_model, svm
from sklearn.base import clone, is_classifier
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, TimeSeriesSplit
from sklearn.multiclass import OneVsRestClassifier
from sklearn.preprocessing import StandardScaler
from versions import N_ALPHAS

import dbcd_sklearn as dbcd

TIGHT = {"tol": 1e-13, "max_iter": 100_000}
WEIGHT = np.random.default_rng(1).uniform(0.2, 3, 60)
storages = pytest.mark.parametrize("store", [np.asarray, sparse.csr_array], ids=["dense", "csr"])


def assert_same_attributes(ours, theirs):
    for name, value in vars(theirs).items():
        if name.endswith("_") and not name.startswith("_"):
            assert np.shape(getattr(ours, name)) == np.shape(value), name


@storages
@pytest.mark.parametrize("shape", [(60,), (60, 1), (60, 3)], ids=str)
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(
    ("name", "options"),
    [("Lasso", {}), ("Lasso", {"positive": True}), ("ElasticNet", {"selection": "random"})],
)
def test_regressors(name, options, fit_intercept, shape, store):
    X, y = data_for("lasso")
    y = (y + np.random.default_rng(0).normal(size=shape).T).T
    options = {"alpha": 0.1, "fit_intercept": fit_intercept, **TIGHT, **options}
    ours = getattr(dbcd, name)(**options).fit(store(X), y, WEIGHT)
    theirs = getattr(linear_model, name)(**options).fit(X, y, WEIGHT)
    assert_same_model(ours, theirs)
    assert_same_attributes(ours, theirs)
    assert ours.predict(X).shape == theirs.predict(X).shape
    assert_allclose(ours.sparse_coef_.toarray(), theirs.sparse_coef_.toarray(), atol=2e-5)


@storages
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("name", ["hinge", "squared-hinge", "l1-svc"])
@pytest.mark.parametrize(
    "options",
    [
        {"fit_intercept": False},
        {"intercept_scaling": 3, "class_weight": {0: 2.5}},
        {"class_weight": "balanced"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:Liblinear failed")
def test_linear_svc(name, options, n_classes, store):
    X, y = data_for(name, n_classes=n_classes)
    ours = make(name, **options).fit(store(X), y)
    theirs = svm.LinearSVC(ours.penalty, ours.loss, C=ours.C, tol=1e-9, max_iter=100_000)
    theirs.set_params(random_state=0, **options).fit(X, y)
    assert_same_model(ours, theirs)
    assert_same_attributes(ours, theirs)
    assert_array_equal(ours.predict(X), theirs.predict(X))


@pytest.mark.parametrize("dual", [True, False])
def test_dual_and_primal_svm_agree(dual):
    X, y = data_for("squared-hinge")
    theirs = svm.LinearSVC(C=0.3, dual=False, tol=1e-10).fit(X, y, WEIGHT)
    assert_same_model(make("squared-hinge", dual=dual).fit(X, y, WEIGHT), theirs)


@storages
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("l1_ratio", [1.0, 0.4, 0.0])
def test_logistic_regression(l1_ratio, n_classes, store):
    X, y = data_for("logistic", n_classes=n_classes)
    ours = make("logistic", l1_ratio=l1_ratio).fit(store(X), y)
    single = linear_model.LogisticRegression(solver="saga", l1_ratio=l1_ratio, random_state=0)
    if single.get_params().get("penalty") == "l2":  # Before 1.8, l1_ratio alone was not enough.
        single.set_params(penalty="elasticnet")
    theirs = OneVsRestClassifier(single.set_params(tol=1e-10, max_iter=100_000)).fit(X, y)
    assert_allclose(ours.decision_function(X), theirs.decision_function(X), atol=1e-4)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)
    assert np.isfinite(ours.predict_log_proba(X * 1e4)).all()


@storages
@pytest.mark.parametrize("name", ["lasso_path", "enet_path"])
@pytest.mark.parametrize("options", [{}, {"positive": True}, {"alphas": [0.1, 1, 0.01]}], ids=str)
def test_paths(name, options, store):
    X, y = data_for("lasso")
    ours = getattr(dbcd, name)(store(X), y, return_n_iter=True, **options, **TIGHT)
    theirs = getattr(linear_model, name)(X, y, return_n_iter=True, **options, **TIGHT)
    assert [np.shape(part) for part in ours] == [np.shape(part) for part in theirs]
    if "positive" in options:  # scikit-learn's grid heeds `positive` only in newer versions.
        theirs = getattr(linear_model, name)(X, y, alphas=ours[0], **options, **TIGHT)
    assert_allclose(ours[0], theirs[0], rtol=1e-10)
    assert_allclose(ours[1], theirs[1], atol=2e-5)


def test_path_arguments():
    X, y = data_for("lasso")
    alphas, coefs, _, cold = dbcd.lasso_path(X, y, n_alphas=3, return_n_iter=True, **TIGHT)
    assert_array_equal(dbcd.lasso_path(X, y, alphas=3)[0], alphas)
    assert dbcd.lasso_path(X, y[:, None], alphas=3)[1].shape == (1, 8, 3)
    given = dbcd.lasso_path(X, y, alphas=3, precompute=X.T @ X, Xy=X.T @ y, **TIGHT)
    assert_allclose(given[1], coefs, atol=2e-5)
    warm = dbcd.lasso_path(X, y, alphas=alphas[2:], coef_init=coefs[:, 2], return_n_iter=True)
    assert warm[3] == [0]
    assert cold[2] > 0

    with pytest.raises(ValueError, match="Xy did not pass validation"):
        dbcd.lasso_path(X, y, alphas=3, Xy=2 * X.T @ y)
    dbcd.lasso_path(X, y, alphas=3, Xy=2 * X.T @ y, check_input=False)
    for options, message in [
        ({"fit_intercept": True}, "Unexpected parameters"),
        ({"alphas": [1.0], "n_alphas": 4}, "either n_alphas or alphas"),
        ({"coef_init": [1.0]}, "coef_init must have 8"),
        ({"l1_ratio": 0}, "no automatic grid"),
    ]:
        with pytest.raises(ValueError, match=message):
            dbcd.enet_path(X, y, **options)
    # Two equal targets make each row's norm the root of two times a coefficient.
    twice = dbcd.lasso_path(X, np.c_[y, y], alphas=alphas * 2**0.5, **TIGHT)[1]
    assert_allclose(twice, [coefs, coefs], atol=2e-5)


def test_a_wide_path_is_an_ordinary_array():
    X, y = data_for("lasso")
    wide = sparse.hstack([sparse.csr_array((60, 500_000)), X], format="csr")
    coefs = dbcd.lasso_path(wide, y, alphas=10, **TIGHT)[1]
    assert type(coefs) is np.ndarray
    assert coefs.flags.writeable
    assert not coefs[:-8].any()
    assert_allclose(coefs[-8:], dbcd.lasso_path(X, y, alphas=10, **TIGHT)[1], atol=2e-5)


def test_path_with_our_own_options_matches_single_fits():
    X, y = data_for("lasso")
    options = {"penalty_weights": np.arange(8.0), "standardize": True, "tol": 1e-12}
    alphas, coefs, _ = dbcd.enet_path(X, y, alphas=3, eps=0.9, sample_weight=WEIGHT, **options)
    assert_allclose(coefs[1:, 0], 0, atol=1e-7)
    assert np.abs(coefs[1:, 1]).max() > 1e-3
    for alpha, coef in zip(alphas, coefs.T, strict=True):
        single = dbcd.ElasticNet(alpha, fit_intercept=False, **options).fit(X, y, WEIGHT)
        assert_allclose(coef, single.coef_, atol=2e-5)


@storages
@pytest.mark.parametrize(
    "cv",
    [
        None,
        7,
        KFold(3, shuffle=True, random_state=0),
        ShuffleSplit(2, train_size=0.5, test_size=0.2, random_state=0),
        TimeSeriesSplit(2),
        [(np.r_[0:40, 0:10], np.arange(60) >= 40), (np.r_[20:60], np.r_[0:20])],
    ],
    ids=lambda cv: type(cv).__name__,
)
@pytest.mark.parametrize(
    ("name", "options"), [("LassoCV", {}), ("ElasticNetCV", {"l1_ratio": [0.3, 0.9]})]
)
def test_cross_validation(name, options, cv, store):
    X, y = data_for("lasso")
    options = {N_ALPHAS: 6, "cv": cv, **options, **TIGHT}
    ours = getattr(dbcd, name)(**options).fit(store(X), y, WEIGHT)
    theirs = getattr(linear_model, name)(**options).fit(X, y, WEIGHT)
    assert_same_attributes(ours, theirs)
    assert_allclose(ours.alphas_, theirs.alphas_, rtol=1e-10)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-5)
    assert ours.alpha_ == pytest.approx(theirs.alpha_)
    assert_same_model(ours, theirs)


def test_groups_are_routed_to_the_splitter():
    X, y = data_for("lasso")
    groups = np.arange(60) % 7
    model = make("lasso-cv", cv=GroupKFold(3))
    with pytest.raises(ValueError, match="enable_metadata_routing=True"):
        model.fit(X, y, groups=groups)
    with sklearn.config_context(enable_metadata_routing=True):
        model.fit(X, y, sample_weight=WEIGHT, groups=groups)
        explicit = make("lasso-cv", cv=GroupKFold(3).split(X, y, groups)).fit(X, y, WEIGHT)
    assert_array_equal(model.mse_path_, explicit.mse_path_)


@pytest.mark.parametrize("name", ["lasso-cv", "elastic-net-cv"])
def test_one_standard_error_rule(name):
    X, y = data_for(name)
    best = make(name, alphas=30, cv=5).fit(X, y)
    model = clone(best).set_params(rule="1se").fit(X, y)
    means = best.mse_path_.mean(axis=1)
    limit = means.min() + best.mse_path_[means.argmin()].std(ddof=1) / np.sqrt(5)
    assert model.alpha_ == best.alphas_[means <= limit].max() > best.alpha_
    assert Fitted(model, X, y).violation() < 1e-5
    with pytest.raises(ValueError, match="at least 2 folds"):
        model.set_params(cv=ShuffleSplit(1)).fit(X, y)


@storages
@pytest.mark.parametrize("fit_intercept", [True, False])
@every_model
def test_standardize_is_a_scaler_in_front(name, fit_intercept, store):
    X, y = data_for(name, n_classes=3)
    X *= np.geomspace(0.01, 100, 8)
    model = make(name, fit_intercept=fit_intercept)
    if is_classifier(model):
        model.set_params(class_weight={0: 3})
    scaler = StandardScaler(with_mean=fit_intercept).fit(X, sample_weight=WEIGHT)
    ours = clone(model).set_params(standardize=True).fit(store(X), y, WEIGHT)
    if name.endswith("-cv"):
        assert_allclose(ours.alphas_, clone(model).fit(scaler.transform(X), y, WEIGHT).alphas_)
        model.set_params(alphas=[ours.alpha_])
    model.fit(scaler.transform(X), y, WEIGHT)
    scores = "decision_function" if is_classifier(model) else "predict"
    assert_allclose(
        getattr(ours, scores)(X), getattr(model, scores)(scaler.transform(X)), atol=1e-4
    )


@storages
def test_standardize_and_penalty_weights_act_inside_each_fold(store):
    X, y = data_for("lasso")
    X[:20] *= 5
    factors = np.geomspace(0.5, 2, 8)
    model = make("lasso-cv", standardize=True, penalty_weights=factors).fit(store(X), y)
    for fold, (train, test) in enumerate(KFold(3).split(X)):
        scaled = StandardScaler().fit(X[train]).transform(X) / factors
        for alpha, error in zip(model.alphas_, model.mse_path_[:, fold], strict=True):
            single = linear_model.Lasso(alpha, **TIGHT).fit(scaled[train], y[train])
            assert error == pytest.approx(np.mean((single.predict(scaled) - y)[test] ** 2), 1e-5)


@pytest.mark.parametrize("weight", [None, 50 * WEIGHT], ids=["plain", "weighted"])
def test_precomputed_gram_matrix(weight):
    X, y = data_for("lasso")
    expected = linear_model.Lasso(0.05, **TIGHT).fit(X, y, weight)
    centred = X - np.average(X, axis=0, weights=weight)
    gram = (centred.T * (1 if weight is None else weight / weight.mean())) @ centred
    for precompute in (gram, True, False):
        model = make("lasso", precompute=precompute).fit(centred, y, weight)
        assert (model.solver_ == "gram") == (precompute is not False)
        assert_allclose(model.coef_, expected.coef_, atol=2e-5)
    tuned = make("lasso-cv", precompute=gram).fit(centred, y, weight)
    assert_same_model(tuned, make("lasso-cv").fit(centred, y, weight))

    with pytest.warns(UserWarning, match="recomputing Gram matrix"):
        assert_same_model(make("lasso", precompute=X.T @ X).fit(X, y, weight), expected)
    wrong = gram.copy()
    wrong[0, 7] += 1
    with pytest.raises(ValueError, match="did not pass validation"):
        make("lasso", precompute=wrong).fit(centred, y, weight)
    with pytest.raises(ValueError, match="must have shape"):
        make("lasso", precompute=gram[1:]).fit(centred, y, weight)
    with pytest.raises(ValueError, match="explicit tau"):
        make("lasso", precompute=True, tau=2).fit(X, y, weight)


@pytest.mark.parametrize("dataset", ["breast_cancer", "wine", "iris", "diabetes"])
@every_model
def test_defaults_converge_on_unscaled_data(name, dataset):
    X, y = getattr(datasets, f"load_{dataset}")(return_X_y=True)
    kind = make(name)
    options = {key: value for key, value in kind.get_params().items() if key in ("loss", "penalty")}
    y = y > 140 if dataset == "diabetes" and is_classifier(kind) else y
    assert type(kind)(random_state=0, **options).fit(X, y).converged_


def test_a_working_set_that_keeps_filling_up_takes_all_columns():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(900, 600))
    y = X @ rng.normal(size=600)
    ours = dbcd.Lasso(0.01, precompute=False, tol=1e-9, n_jobs=1).fit(X, y)
    assert ours.history_["objective"][2] < 1.01 * ours.history_["objective"][-1]
    assert_allclose(ours.coef_, linear_model.Lasso(0.01, tol=1e-10).fit(X, y).coef_, atol=1e-4)
