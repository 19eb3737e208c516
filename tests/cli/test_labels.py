"""A table's targets keep their values on their way through the command."""

import joblib
import numpy as np
import pyarrow as pa
import pytest
from rank_pool import N_RANKS
from table_user import LONG, SVC, TYPED, User, as_pandas_writes, on_ranks


@pytest.fixture
def user():
    return User()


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


@pytest.mark.parametrize(
    "labels", [("007", "010"), ("1", "01"), ("1", "02"), ("$4", "$5"), ("1E3", "2E3")]
)
def test_labels_are_predicted_as_they_are_written(user, labels):
    user.save("a.csv", "x,y\na,{}\nb,{}\n".format(*labels))
    for options in ("", "--category y", "--cache cache"):
        user.fit("a.csv", f"{SVC} {options}")
        lines, messages = user.predict("a.csv", "-v")
        assert lines == list(labels)
        assert messages.endswith("labels: 1\n")


def test_labels_are_numbers_on_request(user):
    user.fit(user.save("a.csv", "x,y\na,01\na,1\nb,007\n"), f"{SVC} --number y")
    assert user.predict("a.csv")[0] == ["1", "1", "7"]


@pytest.mark.parametrize("label", ["0.5", "2024-01-31"])
def test_fractions_and_dates_are_labels_only_on_request(user, label):
    user.save("a.csv", f"x,y\na,{label}\nb,{label}\n")
    messages = user.run(f"fit a.csv {SVC} -o model", 1)
    assert f"line 2: the target 'y' holds '{label}'" in messages
    assert "--category" in messages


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


def test_times_of_day_are_labels(user):
    user.fit(user.save("a.parquet", {"x": [1, -1], "y": TYPED["clocks"]}), SVC)
    assert user.predict("a.parquet") == (["18:00:00", "06:30:00.25"], "")


def test_a_label_with_a_line_end_takes_one_line(user):
    user.fit(user.save("a.parquet", {"x": [1, -1], "y": ["a\nb", "c\rd"]}), SVC)
    assert user.predict("a.parquet") == ([r"a\nb", r"c\rd"], "")


def test_spellings_of_a_label_are_one_class(user):
    user.save("a.csv", "x,y\n1,yes\n2,Yes\n3,yes\n-1,no\n-2,no\n-3,NO.\n0,#N/A\n")
    for options in ("", "--cache cache", "--cache cache"):
        assert "'NO.' counts as 'no'" in user.fit("a.csv", f"{SVC} {options}")
        assert joblib.load("model").classes_.tolist() == ["no", "yes"]
    assert user.predict("a.csv", "-v")[1].endswith("labels: 1\n")
    user.save("b.csv", "x,y\n1,YES\n-1,maybe\n0,?\n")
    assert "does not: 'maybe'. Its classes are 'no', " in user.predict("b.csv")[1]
    user.fit("a.csv", f"{SVC} --category y")
    assert {"NO.", "Yes", "no", "yes"} <= set(joblib.load("model").classes_)


@pytest.mark.parametrize("kind", [pa.dictionary(pa.int8(), pa.string()), pa.string_view()], ids=str)
def test_a_code_for_missing_is_no_class(user, kind):
    labels = pa.array(["up", "down", "unknown"], kind)
    try:
        user.save("a.parquet", {"x": [1, -1, 0], "y": labels})
    except pa.ArrowNotImplementedError:
        pytest.skip("This pyarrow cannot write the type.")
    assert "left out: 1 of them" in user.fit("a.parquet", f"{SVC} --missing unknown")
    assert joblib.load("model").classes_.tolist() == ["down", "up"]


def test_a_duration_is_a_time_of_survival(user):
    rng = np.random.default_rng(0)
    x, died = rng.normal(size=30), rng.random(30) < 0.8
    seconds = np.ceil(1e5 * rng.exponential(np.exp(-x))).astype(np.int64)
    coefficients = []
    for times in (seconds, seconds.astype("m8[s]")):
        user.save("a.parquet", {"x": x, "t": times, "died": died})
        user.fit("a.parquet", "--target t --event died --model cox --alpha 0.01")
        user.run("evaluate model a.parquet")
        coefficients.append(joblib.load("model")[-1].coef_[0])
    assert coefficients[0] == pytest.approx(coefficients[1])
    assert coefficients[0] > 0.5


@pytest.mark.parametrize("world", [N_RANKS])
def test_ranks_that_each_hold_a_few_of_the_rows_agree(world, tmp_path):
    with on_ranks(world, tmp_path) as user:
        test_labels_keep_every_digit_beside_a_gap(user, "long decimal")
        test_labels_are_predicted_as_they_are_written(user, ("1", "01"))
        test_spellings_of_a_label_are_one_class(user)
        test_a_code_for_missing_is_no_class(user, pa.dictionary(pa.int8(), pa.string()))
        test_a_duration_is_a_time_of_survival(user)
