"""A category is the same in every format, and in the command, its model and its export."""

from datetime import timedelta
from decimal import Decimal
from uuid import UUID

import joblib
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from rank_pool import N_RANKS
from table_user import LASSO, TYPED, User, as_arrow_writes, as_pandas_writes, on_ranks

from dbcd_sklearn.datasets import load_table


@pytest.fixture
def user():
    return User()


def test_a_category_is_the_same_in_every_format(user):
    """Each value of each column gets one feature, which the same value sets from any file."""
    rows = np.arange(12)
    table = pa.table({f"c{j}": v.take(rows % len(v)) for j, v in enumerate(TYPED.values())})
    options = f"{LASSO} --alpha 0.01 " + " ".join(f"--category {n}" for n in table.column_names)
    table = table.append_column("y", [rows])
    files = [
        user.save("typed.parquet", table),
        user.save("pandas.csv", as_pandas_writes(table)),
        user.save("arrow.csv", as_arrow_writes(table)),
    ]
    for training in (files[0], files[1], " ".join(files)):
        assert user.fit(training, options) == ""
        model = joblib.load("model")
        assert list(map(len, model[0].categories_)) == list(map(len, TYPED.values()))
        typed, *others = user.numbers(" ".join(files)).reshape(3, -1)
        assert_allclose(others, [typed, typed], rtol=1e-12)
        assert_allclose(user.numbers(files[0]), typed, rtol=1e-12)
        frame = table.to_pandas(integer_object_nulls=True)
        assert_allclose(model.predict(frame), typed, rtol=1e-12)


def test_a_category_does_not_depend_on_gaps_or_on_the_type_of_number(user):
    decimals = [Decimal("1.50"), Decimal("2.25")]
    user.save("a.parquet", {"b": [True, False, None], "d": [*decimals, None], "y": [1, 2, 3]})
    user.fit("a.parquet", f"{LASSO} --category b --category d")
    user.save("b.parquet", {"b": [True, False], "d": [1.5, 2.25]})
    user.save("b.csv", "b,d\nTRUE,1.5\nfalse,2.250\n")
    for name in ("b.parquet", "b.csv"):
        assert_allclose(user.numbers(name), [1, 2], atol=1e-4)
    assert_allclose(joblib.load("model").predict(load_table("a.parquet", "y")[0]), [1, 2, 3], 1e-4)


def test_categories_of_text_stay_apart(user):
    user.fit(user.save("a.csv", "c,y\n1.10,1\n007,2\n"), f"{LASSO} --category c")
    assert "ignored: 2 in 'c'" in user.predict(user.save("b.csv", "c\n1.1\n7\n"))[1]
    user.as_in_python(pd.DataFrame({"c": ["7"]}), joblib.load("model")[-1].intercept_)


def test_a_json_column_is_text(user):
    if not hasattr(pa, "json_"):
        pytest.skip("This pyarrow reads such a column as plain text.")
    notes = pa.array(['{"size": "big"}', '{"size": "small"}'], pa.json_())
    user.save("a.parquet", {"note": notes, "y": [1, 2]})
    for options in ("", "--text note"):
        user.fit("a.parquet", f"{LASSO} {options}")
        assert_allclose(user.numbers("a.parquet"), [1, 2], atol=1e-4)


def test_spellings_of_a_word_are_one_category(user):
    user.save("a.csv", "city,y\nParis,1\nParis,1\nparis,1\nSt. Gall,2\nST. GALL.,2\n,4\n")
    assert "To keep them as written, give the column to --category" in user.fit("a.csv", LASSO)
    assert joblib.load("model")[0].categories_[0].tolist() == ["", "Paris", "ST. GALL."]
    frame = pd.DataFrame({"city": ["PARIS", "st. gall", "#N/A"]})
    found = user.numbers(user.save("b.csv", frame.to_csv(index=False)))
    assert_allclose(found, [1, 2, 4], atol=1e-4)
    user.as_in_python(frame, found)

    assert user.fit("a.csv", f"{LASSO} --category city") == ""
    assert len(joblib.load("model")[0].categories_[0]) == 5
    assert "ignored: 3 in 'city'" in user.predict("b.csv")[1]


def test_spellings_count_together_towards_min_count(user):
    user.fit(user.save("a.csv", "c,y\nab,1\nAB,1\ncd,2\nef,2\n"), f"{LASSO} --min-count 2")
    assert joblib.load("model")[0].get_feature_names_out().tolist() == ["c=AB", "c is rare"]


def test_frames_match_categories_of_every_type(user):
    columns = {
        "bytes": [b"ab", b"cd", None],
        "raw": [b"ab", b"\xff", None],
        "fixed": pa.array([b"ab", b"cd", None], pa.binary(2)),
        "half": pa.array(np.array([0.1, 2, np.nan], np.float16)),
        "single": pa.array([0.1, 2.7, None], pa.float32()),
        "duration": [timedelta(1), timedelta(2), None],
    }
    if hasattr(pa, "uuid"):
        columns["uuid"] = pa.array([UUID(int=1).bytes, UUID(int=2**127).bytes, None], pa.uuid())
    user.save("a.parquet", columns | {"y": [1, 2, 6]})
    user.fit("a.parquet", f"{LASSO} " + " ".join(f"--category {name}" for name in columns))
    model, frame = joblib.load("model"), pd.read_parquet("a.parquet")
    assert_allclose(user.numbers("a.parquet"), [1, 2, 6], atol=1e-4)
    user.run("export model -o plain")
    for encoder in (model[0], model[0].to_sklearn()):
        for rows in (frame, frame[:2], pd.read_parquet("a.parquet", dtype_backend="pyarrow")):
            found = encoder.transform(rows).toarray()
            assert found.sum(axis=1).tolist() == [len(columns)] * len(rows)
            assert_allclose(model[-1].predict(found), [1, 2, 6][: len(rows)], atol=1e-4)
    assert_allclose(joblib.load("plain").predict(frame), [1, 2, 6], atol=1e-4)


def test_codes_match_the_numbers_that_pandas_makes_of_them(user):
    user.fit(user.save("a.csv", "zip,y\n01234,1\n99999,5\n02000,2\nNA,3\n"), LASSO)
    assert_allclose(found := user.numbers("a.csv"), [1, 5, 2, 3], atol=1e-4)
    user.as_in_python(pd.read_csv("a.csv", keep_default_na=False), found)
    user.as_in_python(pd.read_csv("a.csv"), found)


@pytest.mark.parametrize("world", [N_RANKS])
def test_ranks_that_each_hold_a_few_of_the_rows_agree(world, tmp_path):
    with on_ranks(world, tmp_path) as user:
        test_a_category_is_the_same_in_every_format(user)
        test_spellings_of_a_word_are_one_category(user)
        test_frames_match_categories_of_every_type(user)
