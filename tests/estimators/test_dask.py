"""A Dask collection is not gathered without a word."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dbcd_sklearn import Lasso


class Lazy:
    """The part of Dask's protocol that the package relies on."""

    def __init__(self, array):
        self._array, self.shape = array, array.shape

    def __dask_graph__(self):
        return {}

    def compute(self):
        return self._array


def test_the_warning_comes_before_the_rows_are_gathered():
    X, y = np.eye(4), np.arange(4.0)
    with pytest.warns(UserWarning, match="gathered into this one process"):
        model = Lasso(0.1).fit(Lazy(X), y)
    assert_array_equal(model.coef_, Lasso(0.1).fit(X, y).coef_)
