"""Block elimination of a large category, on tables whose other columns nearly follow from it."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver import plan
from dbcd_sklearn.solver.methods.elimination import disjoint_columns


def one_hot(codes, n_levels):
    rows = np.flatnonzero(codes >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), (len(codes), n_levels))


def ratings(n_rows, n_titles, n_genres, seed=0):
    """A title fixes its genre and its year. A few titles are missing."""
    rng = np.random.default_rng(seed)
    title = (n_titles * rng.random(n_rows) ** 2).astype(int)
    genre, year = rng.integers(n_genres, size=n_titles), rng.integers(1950, 2020, size=n_titles)
    numbers = np.c_[year[title], 1e3 * rng.random(n_rows)]
    titles = one_hot(np.where(rng.random(n_rows) < 0.02, -1, title), n_titles)
    X = sparse.hstack([numbers, titles, one_hot(genre[title], n_genres)], format="csr")
    return X, rng.normal(size=n_titles)[title] + numbers[:, 1] / 1e3 + rng.normal(size=n_rows)


@pytest.mark.parametrize("seed", range(5))
def test_the_chosen_columns_share_no_row(seed):
    X = sparse.random_array((200, 150), density=0.01, format="csr", random_state=seed)
    chosen = disjoint_columns(X, np.bincount(X.indices, minlength=150))
    assert ((X != 0) @ chosen.astype(int)).max() == 1
    assert chosen.sum() > 50


@pytest.mark.parametrize("store", ["csr", "csc"])
@pytest.mark.parametrize(
    "options",
    [{}, {"fit_intercept": False}, {"standardize": True}, {"penalty_weights": np.arange(1, 108)}],
    ids=["plain", "no-intercept", "standardize", "penalty-weights"],
)
@pytest.mark.parametrize(
    "model",
    [
        dbcd.ElasticNet(0.01, l1_ratio=0),
        dbcd.LogisticRegression(),
        dbcd.PoissonRegressor(alpha=0.01),
    ],
    ids=["ridge", "logistic", "poisson"],
)
def test_its_steps_are_those_of_the_gram_method(model, options, store):
    X, y = ratings(800, 100, 5)
    y = y if isinstance(model, dbcd.ElasticNet) else 1.0 * (y > 0.5)
    weight, fits = np.random.default_rng(1).integers(3, size=800), []
    for method in ("elimination", "gram"):
        with plan.forced(method):
            fits.append(
                clone(model).set_params(tol=1e-8, **options).fit(X.asformat(store), y, weight)
            )
    ours, gram = (fit.history_ for fit in fits)
    assert ours["passes"][-1] != gram["passes"][-1]
    np.testing.assert_allclose(ours["objective"][:2], gram["objective"][:2], rtol=1e-7)
    np.testing.assert_allclose(fits[0].coef_, fits[1].coef_, atol=1e-4)


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_an_svm_on_too_many_columns_for_a_gram_matrix_turns_to_it(loss, capsys):
    X, y = ratings(12_000, 3500, 40)
    y = np.sign(y)
    model = dbcd.LinearSVC(C=10, loss=loss, verbose=True, random_state=0).fit(X, y)
    assert model.converged_ and model.n_iter_ < 500
    assert loss == "hinge" or "Using block elimination" in capsys.readouterr().err
    if loss == "squared_hinge":
        slopes = 20 * y * np.maximum(1 - y * model.decision_function(X), 0)
        np.testing.assert_allclose(model.coef_[0, 2:], (slopes @ X)[2:], atol=0.5)
