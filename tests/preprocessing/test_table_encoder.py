"""`TableEncoder` as a step of a user's own pipeline."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.preprocessing import OneHotEncoder

from dbcd_sklearn.preprocessing import TableEncoder

FRAME = pd.DataFrame({"x": [1.0, 2, 3, 4, 5], "city": list("aabbc")})


def test_rare_categories_are_pooled_as_scikit_learn_pools_them():
    new = pd.DataFrame({"city": list("abcd")})
    theirs = OneHotEncoder(min_frequency=2, handle_unknown="infrequent_if_exist")
    ours = TableEncoder(categories=["city"], min_count=2).fit(FRAME)
    assert_allclose(
        ours.transform(new).toarray(), theirs.fit(FRAME[["city"]]).transform(new).toarray()
    )


@pytest.mark.parametrize(
    ("arguments", "X", "cause"),
    [
        ({"numbers": "x"}, FRAME, "must be a list"),
        ({"numbers": []}, FRAME, "No column is named"),
        ({"numbers": ["z"]}, FRAME, "lacks the column 'z'"),
        ({"numbers": ["city"]}, FRAME, "'city' does not hold numbers"),
        ({"categories": ["x"]}, FRAME, "named twice"),
        ({"min_count": 0}, FRAME, "min_count must be"),
        ({}, np.eye(2), "takes a pandas frame"),
        ({}, FRAME[:0], "no rows"),
        ({}, FRAME.assign(x=np.inf), "infinite"),
    ],
)
def test_a_fit_that_fails_names_the_cause_and_changes_nothing(arguments, X, cause):
    encoder = TableEncoder(numbers=["x"]).fit(FRAME).set_params(**arguments)
    with pytest.raises((ValueError, TypeError), match=cause):
        encoder.fit(X)
    assert encoder.mean_.tolist() == [3]
