"""Tables with a large category, from which the other columns nearly follow."""

import numpy as np
import pytest
from scipy import sparse

import dbcd_sklearn as dbcd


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


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_an_svm_on_too_many_columns_for_a_gram_matrix(loss):
    X, y = ratings(12_000, 3500, 40)
    y = np.sign(y)
    model = dbcd.LinearSVC(C=10, loss=loss, random_state=0).fit(X, y)
    assert model.converged_ and model.n_iter_ < (2000 if loss == "hinge" else 500)
    if loss == "squared_hinge":
        slopes = 20 * y * np.maximum(1 - y * model.decision_function(X), 0)
        np.testing.assert_allclose(model.coef_[0, 2:], (slopes @ X)[2:], atol=0.5)
