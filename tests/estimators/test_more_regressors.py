"""Multi-task, generalised, sparse-group and support vector regression."""

import numpy as np
import pytest
from catalogue import assert_same_model, data_for
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from sklearn import linear_model, svm
from sklearn.base import clone

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver.objectives.tweedie import Tweedie

pytestmark = pytest.mark.filterwarnings("error:.* (a|no) duality gap")
storages = pytest.mark.parametrize("store", [np.asarray, sparse.csr_array, sparse.csc_array])
methods = pytest.mark.parametrize(
    "method", [{}, {"tau": 0.5, "n_jobs": 2}, {"step": "eso"}], ids=str
)
TIGHT = {"tol": 1e-13, "random_state": 0}


def tasks(n_samples=60, n_features=8, n_targets=3):
    X, y = data_for("lasso", n_samples, n_features)
    noise = np.random.default_rng(1).normal(size=(n_samples, n_targets))
    return X, np.outer(y, np.linspace(-1, 2, n_targets)) + noise


@storages
@methods
@pytest.mark.parametrize("name", ["MultiTaskLasso", "MultiTaskElasticNet"])
def test_multi_task_agrees_with_scikit_learn_on_repeated_rows(name, method, store):
    X, Y = tasks(n_targets=5)
    counts = np.arange(60) % 3
    model = getattr(dbcd, name)(0.4, **method, **TIGHT).fit(store(X), Y, counts)
    expected = getattr(linear_model, name)(0.4, tol=1e-13)
    assert_same_model(model, expected.fit(X.repeat(counts, 0), Y.repeat(counts, 0)))
    assert not model.coef_.any(axis=0).all()


@pytest.mark.parametrize("n_targets", [1, 30])
@pytest.mark.parametrize("options", [{}, {"fit_intercept": False, "selection": "random"}], ids=str)
def test_multi_task_on_wide_data(options, n_targets):
    X, Y = tasks(50, 300, n_targets)
    model = dbcd.MultiTaskLasso(0.5, warm_start=True, **options, **TIGHT).fit(X, Y)
    expected = linear_model.MultiTaskLasso(0.5, tol=1e-13, max_iter=10**5, **options).fit(X, Y)
    assert_same_model(model, expected)
    assert model.eps_ == pytest.approx(expected.eps_, rel=1e-9, abs=0)
    assert model.set_params(tol=1e-10).fit(X, Y).n_iter_ == 0
    with pytest.raises(ValueError, match="use Lasso"):
        model.fit(X, Y[:, 0])


@pytest.mark.parametrize("precompute", ["auto", False, "matrix"])
@pytest.mark.parametrize("name", ["lasso_path", "enet_path"])
def test_paths_of_several_targets(name, precompute):
    X, Y = tasks()
    options = (
        {"precompute": X.T @ X, "Xy": X.T @ Y}
        if precompute == "matrix"
        else {"precompute": precompute}
    )
    alphas, coefs, gaps = getattr(dbcd, name)(X, Y, alphas=6, tol=1e-13, **options)
    expected = getattr(linear_model, name)(X, Y, alphas=alphas, tol=1e-13, max_iter=10**5)
    assert_allclose(coefs, expected[1], atol=2e-5)
    assert gaps.shape == (6,)
    top = np.linalg.norm(X.T @ Y, axis=1).max() / 60
    assert alphas[0] == pytest.approx(top * (1 + (name == "enet_path")))
    again = getattr(dbcd, name)(
        X, Y, alphas=alphas[3:], coef_init=coefs[..., 3], return_n_iter=True
    )
    assert again[3][0] == 0
    with pytest.raises(ValueError, match="positive"):
        getattr(dbcd, name)(X, Y, positive=True)


FAMILIES = [
    ("PoissonRegressor", {}),
    ("GammaRegressor", {}),
    ("TweedieRegressor", {"power": 1.2}),
    ("TweedieRegressor", {"power": 1.8, "link": "log"}),
    ("TweedieRegressor", {}),
]
families = pytest.mark.parametrize(("name", "family"), FAMILIES, ids=str)


def skewed(name):
    X, y = data_for("lasso", 150)
    counts = np.random.default_rng(0).poisson(np.exp(y / 4))
    return X, counts + 0.5 * (name == "GammaRegressor")


@storages
@families
@pytest.mark.parametrize("options", [{"alpha": 0.1}, {"alpha": 0, "fit_intercept": False}], ids=str)
def test_generalised_models_agree_with_scikit_learn(options, name, family, store):
    (X, y), weight = skewed(name), np.arange(150) % 3
    model = getattr(dbcd, name)(**family, **options, **TIGHT).fit(store(X), y, weight)
    expected = getattr(linear_model, name)(solver="newton-cholesky", tol=1e-12, **family, **options)
    assert_same_model(model, expected.fit(X, y, weight))
    assert_allclose(model.predict(store(X)), expected.predict(X), rtol=1e-4, atol=1e-5)
    assert model.score(X, y, weight) == pytest.approx(expected.score(X, y, weight), abs=1e-6)


@methods
@families
@pytest.mark.parametrize("size", [1, 1e8])
def test_generalised_models_are_optimal_under_an_elastic_net(size, name, family, method):
    X, y = skewed(name)
    model = getattr(dbcd, name)(l1_ratio=0.8, **family, **method, **TIGHT)
    power = model.power
    unit = size ** (2 - power) if power else 1
    y = y * (size if power else 1)
    means = model.set_params(alpha=0.15 * unit).fit(X, y).predict(X)
    slopes = (means - y) * (means ** (1 - power) if power else 1) / len(y) / unit
    gradient, used = X.T @ slopes + 0.03 * model.coef_, model.coef_ != 0
    assert 0 < used.sum() < 8
    assert slopes.sum() == pytest.approx(0, abs=1e-6)
    assert_allclose(gradient[used], -0.12 * np.sign(model.coef_[used]), atol=1e-5)
    assert np.abs(gradient[~used]).max() <= 0.12


@pytest.mark.parametrize("power", [1, 1.01, 1.5, 1.6, 1.99, 2])
def test_tweedie_gaps_are_those_of_the_conjugate(power):
    rng = np.random.default_rng(0)
    y = np.r_[rng.gamma(1, 3, 20), np.zeros(5 * (power < 2))]
    z, u = rng.normal(0, 2, (2, len(y)))
    loss = Tweedie(y, None, power)
    theta = loss.derivatives(u)[0]
    expected = loss.values(z) - loss.values(u) - theta * (z - u)
    assert_allclose(loss.gaps(z, theta), expected, rtol=1e-8, atol=1e-10)
    assert_allclose(loss.gaps(z, 0 * z), loss.values(z), rtol=1e-9)
    outside = {1: -y - 0.1, 2: y * 0 + 1.1}.get(power, np.where(y == 0, -0.1, 0))
    assert_array_equal(np.isinf(loss.gaps(z, outside)), outside != 0)


@pytest.mark.parametrize(
    ("model", "lowest", "message"),
    [
        (dbcd.PoissonRegressor(), -1, "Poisson deviance needs y >= 0, but y holds -1"),
        (dbcd.GammaRegressor(), 0, "Gamma deviance needs y > 0, but y holds 0"),
        (dbcd.TweedieRegressor(power=1.5), -2, "Tweedie deviance needs y >= 0"),
        (dbcd.TweedieRegressor(power=3), 1, "power=3 with the log link is not convex"),
        (dbcd.TweedieRegressor(link="log"), 1, "not convex"),
        (dbcd.TweedieRegressor(power=-1), 1, "identity link is not convex"),
        (dbcd.TweedieRegressor(power=1, link="identity"), 1, "prediction is negative"),
        (dbcd.LinearSVR(dual=False), 1, "dual only"),
        (dbcd.LinearSVR(penalty_weights=[0]), 1, "above zero"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_has_no_certificate_is_refused(model, lowest, message):
    with pytest.raises(ValueError, match=message):
        model.fit([[0.0], [1.0]], [lowest, 3])


@pytest.mark.parametrize("power", [1, 1.9])
def test_counts_that_are_all_zero(power):
    X, _ = data_for("lasso")
    model = dbcd.TweedieRegressor(power=power).fit(X, np.zeros(60))
    assert model.dual_gap_ < 1e-14
    assert model.predict(X).max() < 1e-15


@storages
@methods
@pytest.mark.parametrize("l1_ratio", [0.3, 1.0])
def test_the_sparse_group_penalty_is_optimal(l1_ratio, method, store):
    X, y = data_for("lasso", 80, 120)
    labels, weights = np.arange(120) % 25, np.linspace(0, 2, 25)
    model = dbcd.GroupLasso(labels, 0.25, l1_ratio=l1_ratio, penalty_weights=weights)
    model.set_params(**method, **TIGHT).fit(store(X), y)
    gradient, l1 = X.T @ (model.predict(X) - y) / 80, 0.25 * l1_ratio
    for group, weight in enumerate(0.25 * (1 - l1_ratio) * weights):
        w, slope = model.coef_[labels == group], gradient[labels == group]
        beyond = np.maximum(np.abs(slope) - l1, 0)
        if w.any():
            pull = l1 * np.sign(w) + weight * w / np.linalg.norm(w)
            assert_allclose(np.where(w != 0, slope + pull, beyond), 0, atol=1e-5)
        else:
            assert np.linalg.norm(beyond) <= weight + 1e-5
    kept = np.isin(labels, labels[model.coef_ != 0])
    assert np.count_nonzero(model.coef_) < kept.sum() < 120


def svr_objective(model, X, y, weight):
    excess = np.maximum(np.abs(model.predict(X) - y) - model.epsilon, 0)
    loss = weight @ excess ** (1 + model.loss.startswith("squared"))
    constant = np.sum(model.intercept_) / model.intercept_scaling
    return model.C * loss + (model.coef_ @ model.coef_ + constant**2) / 2


@storages
@pytest.mark.parametrize("method", [{}, {"dual": True}, {"tau": 0.5, "n_jobs": 2}], ids=str)
@pytest.mark.parametrize("loss", ["epsilon_insensitive", "squared_epsilon_insensitive"])
@pytest.mark.parametrize("epsilon", [0, 0.5])
def test_svr_agrees_with_scikit_learn(epsilon, loss, method, store):
    (X, y), weight = data_for("lasso"), 1.0 + np.arange(60) % 2
    options = {"epsilon": epsilon, "loss": loss, "C": 0.3, "intercept_scaling": 2.0}
    model = dbcd.LinearSVR(**options, **method, tol=1e-11, random_state=0).fit(store(X), y, weight)
    expected = svm.LinearSVR(**options, dual=True, tol=1e-10, max_iter=10**6, random_state=0)
    expected.fit(X.repeat(weight.astype(int), 0), y.repeat(weight.astype(int)))
    assert_same_model(model, expected, atol=1e-4)
    loose = clone(model).set_params(tol=1e-2, warm_start=True).fit(store(X), y, weight)
    assert (
        svr_objective(loose, X, y, weight) - svr_objective(expected, X, y, weight)
        <= loose.dual_gap_ + 1e-9
    )
    assert_same_model(loose.set_params(tol=1e-11).fit(store(X), y, weight), expected, atol=1e-4)


@pytest.mark.parametrize("method", [{}, {"dual": True}, {"dual": False, "tau": 0.5}], ids=str)
@pytest.mark.parametrize("standardize", [False, True])
def test_svr_with_weighted_penalties(standardize, method):
    X, y = data_for("lasso")
    factors = np.r_[np.inf, np.linspace(0.2, 5, 7)]
    model = dbcd.LinearSVR(
        epsilon=0.3, loss="squared_epsilon_insensitive", penalty_weights=factors, **method, **TIGHT
    )
    model.set_params(standardize=standardize).fit(X, y)
    A = np.c_[((X - X.mean(0)) / X.std(0) if standardize else X)[:, 1:], np.ones(60)]
    ridge = np.r_[factors[1:], 1]

    def gradient(w):
        return 2 * A.T @ (A @ w - y - np.clip(A @ w - y, -0.3, 0.3)) + ridge * w

    assert model.coef_[0] == 0
    assert_allclose(model.predict(X), A @ optimize.root(gradient, np.zeros(8)).x, atol=1e-4)
