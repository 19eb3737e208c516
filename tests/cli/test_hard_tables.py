"""Tables whose values, labels or rows could change on their way through the command."""

import io
import os
import warnings
from contextlib import redirect_stderr, redirect_stdout
from datetime import date, datetime, time
from decimal import Decimal
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from pyarrow import csv
from rank_pool import N_RANKS

from dbcd_sklearn.cli import main
from dbcd_sklearn.datasets import load_table

LASSO = "--target y --model lasso --alpha 1e-7 --tol 1e-10"
SVC = "--target y --model svc -C 10"
ID = 1234567890123456789


class User:
    """Writes files and runs the command, alone or on all the ranks of `world`."""

    def __init__(self, world=None):
        self.world = world

    def save(self, name, content):
        if self.world is None or self.world.rank == 0:
            if isinstance(content, str):
                Path(name).write_text(content, "utf-8")
            else:
                pq.write_table(pa.table(content), name)
        self._first(None)
        return name

    def run(self, arguments, code=0):
        """Return the messages."""
        with redirect_stderr(io.StringIO()) as err, redirect_stdout(io.StringIO()):
            found = main([*arguments.split(), "--mpi", "no" if self.world is None else "yes"])
        messages = self._first(err.getvalue())
        assert found == code, messages
        return messages

    def fit(self, files, options):
        return self.run(f"fit {files} {options} -o model")

    def predict(self, files, options=""):
        """Return the lines and the messages."""
        messages = self.run(f"predict model {files} {options} -o out")
        return self._first(Path("out").read_text("utf-8").splitlines()), messages

    def numbers(self, files):
        lines, messages = self.predict(files)
        assert messages == ""
        return np.array(lines, float)

    def _first(self, item):
        return item if self.world is None else self.world.allgather(item)[0]


@pytest.fixture
def user():
    return User()


LONG = {
    "int64": pa.array([ID, ID + 1, ID + 2, None]),
    "uint64": pa.array([2**64 - 1, 2**64 - 2, 1, None], pa.uint64()),
    "short decimal": pa.array([ID, ID + 1, 5, None], pa.decimal128(38, 0)),
    "long decimal": pa.array([10**37, 10**37 + 1, 5, None], pa.decimal128(38, 0)),
}
TYPED = LONG | {
    "booleans": pa.array([True, False]),
    "booleans with a gap": pa.array([True, False, None]),
    "dates": pa.array([date(2017, 12, 2), date(2018, 1, 25), None]),
    "times": pa.array([datetime(2020, 1, 2), datetime(2020, 1, 2, 3, 4, 5, 500000)]),
    "zones": pa.array([0, 10**15], pa.timestamp("us", "Asia/Kolkata")),
    "clocks": pa.array([time(18), time(6, 30, 0, 250000)]),
    "float32": pa.array([0.1, 2.7, 3, 1e-5, 1e20, None], pa.float32()),
    "float64": pa.array([0.1, 1e-7, 1e-5, 3, 1e16]),
    "decimals": pa.array([Decimal("1.50"), Decimal("0.10"), Decimal("2.00"), None]),
    "text": pa.array([" padded ", "Zu\u0308rich", "two\r\nlines", "1.10", "1.1", None]),
}


def as_pandas_writes(table):
    whole = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    return table.to_pandas(types_mapper=whole.get).to_csv(index=False)


def as_arrow_writes(table):
    csv.write_csv(table, content := io.BytesIO())
    return content.getvalue().decode()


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


@pytest.mark.parametrize("kind", [*LONG, "booleans with a gap"])
def test_labels_keep_every_digit_beside_a_gap(user, kind):
    labels = TYPED[kind].tolist()
    table = pa.table({"x": list("abcd")[: len(labels)], "y": TYPED[kind]})
    files = [user.save("a.parquet", table), user.save("a.csv", as_pandas_writes(table))]
    for training in files:
        assert user.fit(training, SVC).count("warning") == 1
        lines, messages = user.predict(" ".join(files), "-v")
        assert lines[: len(labels) - 1] == list(map(str, labels[:-1]))
        assert messages.endswith("Accuracy against the files' labels: 1\n")


@pytest.mark.parametrize("labels", [("007", "010"), ("1", "02"), ("$4", "$5"), ("1E3", "2E3")])
def test_labels_that_would_be_respelled_are_warned_of(user, labels):
    user.save("a.csv", "x,y\na,{}\nb,{}\n".format(*labels))
    assert "is not predicted as it is written" in user.fit("a.csv", SVC)
    assert user.fit("a.csv", f"{SVC} --category y") == ""
    lines, messages = user.predict("a.csv", "-v")
    assert lines == list(labels)
    assert messages.endswith("labels: 1\n")


@pytest.mark.parametrize("labels", [("+1", "-1"), ("0.0", "10.0"), ("true", "false")])
def test_usual_labels_get_no_warning(user, labels):
    assert user.fit(user.save("a.csv", "x,y\na,{}\nb,{}\n".format(*labels)), SVC) == ""


@pytest.mark.parametrize("kind", ["dates", "decimals", "float32"])
def test_typed_labels_that_are_categories_match_their_text(user, kind):
    table = pa.table({"x": ["a", "b"], "y": TYPED[kind][:2]})
    written = as_pandas_writes(table)
    user.fit(user.save("a.parquet", table), f"{SVC} --category y")
    lines, messages = user.predict(user.save("a.csv", written), "-v")
    assert lines == [line[2:] for line in written.splitlines()[1:]]
    assert messages.endswith("labels: 1\n")


def test_labels_that_differ_between_files_are_named(user):
    user.save("a.csv", "x,y\n1,>50K\n-1,<=50K\n")
    user.save("b.csv", "x,y\n1,>50K.\n-1,<=50K.\n0,?\n")
    messages = user.fit("a.csv b.csv", SVC)
    assert "both '<=50K' and '<=50K.', and both '>50K' and '>50K.'" in messages
    user.fit("a.csv", SVC)
    assert "does not: '<=50K.', '>50K.'. Its classes are '<=50K', " in user.predict("b.csv")[1]


def test_a_label_with_a_line_end_takes_one_line(user):
    user.fit(user.save("a.parquet", {"x": [1, -1], "y": ["a\nb", "c\rd"]}), SVC)
    assert user.predict("a.parquet") == ([r"a\nb", r"c\rd"], "")


@pytest.mark.parametrize("separator", [",", "\t"])
def test_each_record_gets_one_prediction(user, separator):
    user.fit(user.save("a.csv", "a,b,y\n1,0,1\n3,0,3\n2,1,2\n"), LASSO)
    content = "a,b\n,\n1,0\n\n" + ",\n" * 20 + '"",""\n3,0\n' + ",\n\n" * 20
    name = user.save("b.csv", content.replace(",", separator))
    assert_allclose(user.numbers(f"{name} {name}"), [2, 1, *[2] * 21, 3] * 2, atol=1e-4)


def test_a_record_that_is_empty_only_in_the_models_columns_is_no_padding(user):
    user.fit(user.save("a.csv", "a,y\n1,1\n3,3\n"), LASSO)
    for content in ("a,id\n1,x\n,y\n,\n", 'a\n1\n\n""\n\n'):
        assert_allclose(user.numbers(user.save("b.csv", content)), [1, 2], atol=1e-4)
    lines, messages = user.predict(user.save("b.csv", "id,a\nx,1\ny,3\n,\nTotal,4\n,\n"))
    assert len(lines) == 2
    assert "line 5: the last row holds the totals" in messages


def test_a_unit_that_training_lacked_is_refused(user):
    user.fit(user.save("a.csv", "a,y\n5,5\n7,7\n"), LASSO)
    for value, unit in [("5%", "%"), ("5 k", "k")]:
        user.save("b.csv", f"a\n{value}\n")
        assert f"in {unit!r}, but was fitted without" in user.run("predict model b.csv", 1)
    assert_allclose(user.numbers(user.save("b.csv", "a\n$6\n")), [6], atol=1e-4)


def test_what_a_file_leaves_open_is_read_as_in_training(user):
    user.fit(user.save("a.csv", "day,y\n01/12/2017,1\n25/12/2017,25\n"), LASSO)
    for content in ("day\n02/12/2017\n", "day,other\n12/02/2017,12/25/2017\n"):
        assert_allclose(user.numbers(user.save("b.csv", content)), [2], atol=1e-3)
    lines, _ = user.predict(user.save("b.csv", "day\n12/02/2017\n"), "--day-first no")
    assert float(lines[0]) == pytest.approx(2, abs=1e-3)

    user.fit(user.save("a.csv", "x;y\n1,5;1,5\n2.000;2000\n"), LASSO)
    assert_allclose(user.numbers(user.save("b.csv", "x\n1.234\n")), [1234], atol=0.1)
    assert_allclose(user.numbers(user.save("b.csv", "x,id\n1.234,a\n")), [1.234], atol=0.1)


@pytest.mark.parametrize("separator", ",\t;")
@pytest.mark.parametrize("role", ["--category", "--ignore"])
def test_a_list_in_one_column_does_not_change_the_prices_in_another(user, separator, role):
    frame = pd.DataFrame({"tags": ["1,2"] * 3, "price": [1.299, 2.499, 3.5], "y": [1, 2, 3]})
    user.fit(user.save("a.csv", frame.to_csv(sep=separator, index=False)), f"{LASSO} {role} tags")
    assert joblib.load("model")[0].mean_ == pytest.approx([frame["price"].mean()])
    alone = user.numbers(user.save("b.csv", frame[:1].to_csv(sep=separator, index=False)))
    assert_allclose(alone, user.numbers("a.csv")[:1])


def test_a_json_column_is_text(user):
    if not hasattr(pa, "json_"):
        pytest.skip("This pyarrow reads such a column as plain text.")
    notes = pa.array(['{"size": "big"}', '{"size": "small"}'], pa.json_())
    user.save("a.parquet", {"note": notes, "y": [1, 2]})
    for options in ("", "--text note"):
        user.fit("a.parquet", f"{LASSO} {options}")
        assert_allclose(user.numbers("a.parquet"), [1, 2], atol=1e-4)


def test_long_numbers_and_far_dates_are_features(user):
    far = [datetime(2000, 1, 1), datetime(9999, 12, 31), None, datetime(1, 1, 1)]
    columns = {f"n{j}": v for j, v in enumerate(LONG.values())} | {"day": far, "y": [1, 2, 3, 4]}
    user.fit(user.save("a.parquet", columns), f"{LASSO} --alpha 1e-3")
    assert joblib.load("model")[0].numbers == ("n0", "n1", "n2", "n3")
    assert_allclose(user.numbers("a.parquet"), [1, 2, 3, 4], atol=0.02)


@pytest.mark.parametrize("world", [N_RANKS])
def test_ranks_that_each_hold_a_few_of_the_rows_agree(world, tmp_path):
    user, before = User(world), os.getcwd()
    os.chdir(tmp_path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always")
            test_a_category_is_the_same_in_every_format(user)
            test_labels_keep_every_digit_beside_a_gap(user, "long decimal")
            test_labels_that_differ_between_files_are_named(user)
            test_each_record_gets_one_prediction(user, ",")
    finally:
        os.chdir(before)
