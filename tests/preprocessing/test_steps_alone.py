"""Without a backend the steps are scikit-learn's."""

import inspect

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import clone
from sklearn.utils.estimator_checks import check_estimator

from dbcd_sklearn import preprocessing

# scikit-learn has no TableEncoder, which has its own tests.
STEPS = [getattr(preprocessing, name) for name in preprocessing.__all__ if name != "TableEncoder"]


@pytest.mark.parametrize("kind", STEPS)
def test_the_arguments_are_scikit_learns_and_backend(kind):
    (parent,) = kind.__bases__
    assert clone(kind(backend="mpi")).get_params() == {**parent().get_params(), "backend": "mpi"}
    assert list(inspect.signature(kind).parameters)[-1] == "backend"
    with pytest.raises(TypeError, match="unheard"):
        kind(unheard=1)
    with pytest.raises(ValueError, match="backend must be"):
        kind(backend="spark").fit([[1.0]])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", STEPS[:4])
def test_each_passes_the_checks_that_its_parent_passes(kind):
    def passed(step):
        results = check_estimator(step, on_fail=None)
        return {result["check_name"] for result in results if result["status"] == "passed"}

    # scikit-learn adapts some checks to its own classes, so compare with a bare subclass.
    bare = type(kind.__name__, kind.__bases__, {})
    assert passed(kind()) >= passed(bare()) > {"check_fit_idempotent"}


def test_output_can_be_a_frame():
    X = pd.DataFrame({"a": [1.0, 3.0]}, index=[7, 9])
    found = preprocessing.StandardScaler().set_output(transform="pandas").fit_transform(X)
    pd.testing.assert_frame_equal(found, pd.DataFrame({"a": [-1.0, 1.0]}, index=[7, 9]))


def test_the_vectorizer_gives_rows_of_unit_length():
    X = preprocessing.TfidfVectorizer().fit_transform(["good good", "bad"])
    assert_allclose(X.toarray(), np.eye(2)[::-1])
