"""`TableEncoder` as a step of a user's own pipeline."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.preprocessing import OneHotEncoder

from dbcd_sklearn.distributed import ONE_RANK
from dbcd_sklearn.preprocessing import TableEncoder
from dbcd_sklearn.preprocessing.columns import Distinct

FRAME = pd.DataFrame({"x": [1.0, 2, 3, 4, 5], "city": list("aabbc")})


def test_rare_categories_are_pooled_as_scikit_learn_pools_them():
    new = pd.DataFrame({"city": list("abcd")})
    theirs = OneHotEncoder(min_frequency=2, handle_unknown="infrequent_if_exist")
    ours = TableEncoder(categories=["city"], min_count=2).fit(FRAME)
    assert_allclose(
        ours.transform(new).toarray(), theirs.fit(FRAME[["city"]]).transform(new).toarray()
    )


def test_batches_get_their_roles_and_the_features_of_the_whole_frame():
    frame = FRAME.assign(city=list("aAbbc"), day=pd.date_range("2024-01-01", periods=5))
    table = pa.table(frame)
    learner = TableEncoder().learner(table.schema)
    batches = [dict(zip(frame, each.columns, strict=True)) for each in table.to_batches(2)]
    for batch in batches:
        learner.add(batch, str)
    encoder = learner.finish(ONE_RANK).encoder()
    expected = TableEncoder(["x"], ["day"], ["city"], caseless=["city"]).fit_transform(frame)
    assert_array_equal(expected.toarray()[:, 2:], np.eye(3)[[0, 0, 1, 1, 2]])
    for parts in (learner.features(), (encoder.encode(batch, str) for batch in batches)):
        assert_array_equal(np.vstack([p.plain().toarray() for p in parts]), expected.toarray())


@pytest.mark.parametrize(
    ("column", "names"),
    [
        (pd.cut([1, 5], [0, 2, 9]), ["(0, 2]", "(2, 9]"]),
        (pd.period_range("2024-01", periods=2, freq="M"), ["2024-01", "2024-02"]),
        (pd.Categorical([1.5, 2]), ["1.5", "2"]),
        (pd.arrays.SparseArray([1, 2]), ["1", "2"]),
        ([(1, 2), (3,)], ["(1, 2)", "(3,)"]),
        ([1, "a"], ["1", "a"]),
        ([10**30, 2], [str(10**30), "2"]),
    ],
)
def test_categories_may_be_of_any_type(column, names):
    encoder = TableEncoder(categories=["c"])
    assert_array_equal(encoder.fit_transform(pd.DataFrame({"c": column})).toarray(), np.eye(2))
    assert encoder.categories_[0].tolist() == names


def test_bytes_match_the_name_that_python_gives_them():
    encoder = TableEncoder(categories=["c"]).fit(pd.DataFrame({"c": ["b'ab'", "b'caf\\xc3\\xa9'"]}))
    found = encoder.transform(pd.DataFrame({"c": [b"ab", "café".encode()]}))
    assert_array_equal(found.toarray(), np.eye(2))


def test_values_get_codes_in_the_order_of_their_first_row():
    values = [f"{'long ' * (k % 5)}{k}" for k in range(3000)] + [""]
    words = np.random.default_rng(0).choice(values, 9000)
    plain, coded = pa.array(words)[7:5000], pa.array(words[5000:]).dictionary_encode()
    distinct = Distinct()
    codes = [distinct.add(part) for part in (plain, coded)]
    expected, values = pd.factorize(words[7:])
    assert_array_equal(np.concatenate(codes), expected)
    assert distinct.values().tolist() == values.tolist()
    assert_array_equal(distinct.counts, np.bincount(expected))


@pytest.mark.parametrize(
    ("arguments", "X", "cause"),
    [
        ({"numbers": "x"}, FRAME, "must be a list"),
        ({"numbers": []}, FRAME[[]], "no column"),
        ({"numbers": ["z"]}, FRAME, "lacks the column 'z'"),
        ({"numbers": ["city"]}, FRAME, "'city' does not hold numbers"),
        ({"categories": ["x"]}, FRAME, "named twice"),
        ({"caseless": ["city"]}, FRAME, "not among the categories"),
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
