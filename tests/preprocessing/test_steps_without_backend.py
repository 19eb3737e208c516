"""A pipeline under MPI whose step would learn from one rank's rows alone."""

import warnings

import numpy as np
import pytest
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from dbcd_sklearn import Lasso, LogisticRegression, MPIBackend
from dbcd_sklearn.preprocessing import OneHotEncoder, StandardScaler


def rows(rank):
    return np.tile([[rank], [rank + 1.0]], (3, 1)), np.tile([0, 1], 3)


def test_a_step_without_a_backend_is_named(world):
    ranks, (X, y) = MPIBackend(world, partition="samples"), rows(world.rank)
    with pytest.warns(UserWarning, match=r"step 'codes' \(OneHotEncoder\) has no backend"):
        Pipeline([("codes", OneHotEncoder()), ("model", Lasso(backend=ranks))]).fit(X, y)

    columns = ColumnTransformer([("scale", StandardScaler(), [0])])
    search = GridSearchCV(LogisticRegression(backend=ranks), {"C": [1]}, cv=2)
    with pytest.warns(UserWarning, match=r"step 'columns__scale' \(StandardScaler\)"):
        Pipeline([("columns", columns), ("model", search)]).fit(X, y)


def test_steps_that_agree_on_all_ranks_get_no_warning(world):
    ranks, (X, y) = MPIBackend(world, partition="samples"), rows(world.rank)
    frozen = FrozenEstimator(StandardScaler().fit(rows(0)[0]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step in (OneHotEncoder(backend=ranks), frozen, "passthrough"):
            Pipeline([("first", step), ("model", Lasso(backend=ranks))]).fit(X, y)
        replicated = Lasso(backend=MPIBackend(world))
        Pipeline([("first", OneHotEncoder()), ("model", replicated)]).fit(*rows(0))
    assert not caught
