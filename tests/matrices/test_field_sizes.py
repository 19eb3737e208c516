"""One-hot fields that were encoded apart, and whose columns have shifted within the same width."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dbcd_sklearn import Lasso, MPIBackend, fit_path, matrices

CODES, Y = np.array([[0, 0], [1, 1], [2, 0], [0, 1]]), np.array([0.0, 3, 1, 2])


def test_other_rows_must_have_the_fields_of_the_fit():
    X, shifted = matrices.one_hot(CODES), matrices.one_hot(CODES[:, ::-1])
    model, cause = Lasso(0.01).fit(X, Y), "field 0 of X has 2 levels, but 3 .* n_levels"
    with pytest.raises(ValueError, match=cause):
        model.predict(shifted)
    with pytest.raises(ValueError, match=cause):
        fit_path(Lasso(), X, Y, validation=(shifted, Y))
    partly_dense = matrices.hstack([np.eye(3)[CODES[:, 0]], matrices.one_hot(CODES[:, 1])])
    assert_allclose(model.predict(partly_dense), model.predict(X))
    assert model.fit(shifted.tocsr(), Y).score(shifted, Y) > 0.9


def test_ranks_must_have_the_same_fields(world):
    X = matrices.one_hot(CODES[:, ::-1] if world.rank == 1 else CODES)
    with pytest.raises(ValueError, match="on another rank"):
        Lasso(backend=MPIBackend(world, partition="samples")).fit(X, Y + world.rank)
