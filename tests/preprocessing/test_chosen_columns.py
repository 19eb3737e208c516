"""`TableEncoder()` with no column named, on the tables of pandas, polars and Arrow."""

import pickle
import subprocess
import sys
import warnings
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from dbcd_sklearn import Lasso, LogisticRegression, MPIBackend
from dbcd_sklearn.cli import main
from dbcd_sklearn.preprocessing import TableEncoder

N = 60
RNG = np.random.default_rng(0)
CITIES = RNG.choice(["Bern", "Lyon", "Oslo"], N)
PLAIN = pa.table({"x": RNG.normal(size=N), "city": CITIES, "n": RNG.integers(0, 9, N)})
Y = (PLAIN["x"].to_numpy() + (CITIES == "Bern") + RNG.normal(size=N) > 0.3).astype(int)
KINDS = {"pandas": pa.Table.to_pandas, "polars": pl.from_arrow, "arrow": lambda table: table}
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def drawn(values, kind=None):
    return pa.array([values[k] for k in RNG.integers(0, len(values), N)], kind)


MIXED = pa.table(
    {
        "x": PLAIN["x"],
        "user_id": 10**17 + RNG.permutation(N),
        "city": drawn(["Bern", "Bern", "bern", "Lyon", "#N/A", None], pa.large_string()),
        "mail": [f"person{k}@example.org" for k in range(N)],
        "coded": drawn(["low", "high", None]).dictionary_encode(),
        "bytes": drawn([b"ab", b"cd"]),
        "flag": drawn([True, False, None]),
        "count": drawn([1, 2, 7, None], pa.int16()),
        "price": drawn([Decimal("1.50"), Decimal("20.25"), None]),
        "day": drawn([date(2024, 1, 31), date(2023, 5, 1), None]),
        "moment": drawn([0, 10**12, 3 * 10**11], pa.timestamp("ms", "Asia/Kolkata")),
        "clock": drawn([time(6), time(18, 30)]),
        "single": drawn([0.1, 2.5, float("nan")], pa.float32()),
        "empty": pa.nulls(N, pa.float64()),
        "constant": [3] * N,
    }
)
CHOSEN = {
    "numbers": ("x", "flag", "count", "price", "single", "constant"),
    "times": ("day", "moment"),
    "categories": ("city", "coded", "bytes", "clock"),
    "texts": (),
    "caseless": ("city", "coded", "bytes"),
}
FORMS = KINDS | {
    "pandas of objects": lambda table: table.to_pandas().astype(object),
    "nullable pandas": lambda table: table.to_pandas().convert_dtypes(),
    "pandas of Arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "pandas with an index": lambda table: table.to_pandas().set_axis(list("ab") * (N // 2)),
    "lazy polars": lambda table: pl.from_arrow(table).lazy(),
    "polars with an enum": lambda t: pl.from_arrow(t).cast(
        {"coded": pl.Enum(["high", "low", "z"])}
    ),
    "string views": lambda table: pa.table(pl.from_arrow(table)),
    "chunks": lambda table: pa.concat_tables([table[:7], table[7:7], table[7:]]),
    "batch": lambda table: table.to_batches()[0],
    "stream": pa.Table.to_reader,
}


def fitted(encoder, X):
    """Return the features and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        features = encoder.fit_transform(X)
    return features, [str(each.message) for each in caught]


@pytest.fixture(scope="module")
def by_command(tmp_path_factory):
    folder = tmp_path_factory.mktemp("command")
    table, model, out = (str(folder / name) for name in ("a.parquet", "model", "out"))
    pq.write_table(MIXED.append_column("y", [Y]), table)
    options = ["--target", "y", "--model", "lasso", "--alpha", "0.01", "--tol", "1e-12"]
    assert main(["fit", table, *options, "-o", model]) == 0
    assert main(["predict", model, table, "-o", out]) == 0
    return np.loadtxt(out)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_pipeline_predicts_as_the_command_does(form, by_command):
    with pytest.warns(UserWarning) as caught:
        model = make_pipeline(TableEncoder(), Lasso(0.01, tol=1e-12)).fit(form(MIXED), Y)
    assert model[0].columns_ == CHOSEN
    notes = " ".join(str(each.message) for each in caught)
    assert "--" not in notes
    for part in ("'user_id'", "numbers=", "'mail'", "texts=", "'bern'", "'#N/A'", "'empty'"):
        assert part in notes
    used = MIXED.drop_columns(["user_id", "empty"])
    assert_allclose(
        model.predict(form(used.select(used.column_names[::-1]))), by_command, atol=1e-5
    )


@each_kind
def test_searches_score_as_with_scikit_learns_steps(kind):
    columns = make_column_transformer((StandardScaler(), ["x", "n"]), (OneHotEncoder(), ["city"]))
    theirs = make_pipeline(columns, linear_model.LogisticRegression(tol=1e-10))
    ours = make_pipeline(TableEncoder(), LogisticRegression(tol=1e-10))
    options, grid = {"cv": 3, "scoring": "neg_log_loss"}, {"logisticregression__C": [0.1, 3]}
    scores = [
        [
            *cross_val_score(model, X, Y, **options),
            *GridSearchCV(model, grid, **options).fit(X, Y).cv_results_["mean_test_score"],
        ]
        for model, X in ((ours, kind(PLAIN)), (theirs, PLAIN.to_pandas()))
    ]
    assert_allclose(*scores, rtol=1e-4)


@each_kind
def test_new_rows_may_have_unseen_levels_and_columns_without_a_type(kind):
    encoder = TableEncoder().fit(PLAIN)
    new = pa.table({"city": ["Rome", "OSLO"], "n": [None, None], "x": [None, None], "o": [[1], []]})
    assert_array_equal(encoder.transform(kind(new)).toarray(), [[0] * 5, [0, 0, 0, 0, 1]])
    assert encoder.transform(kind(PLAIN[:0])).shape == (0, 5)
    with pytest.raises(ValueError, match="lacks the column 'city'"):
        encoder.transform(kind(PLAIN.drop_columns("city")))
    with pytest.raises(ValueError, match="'x' does not hold numbers"):
        encoder.transform(kind(PLAIN.set_column(0, "x", [CITIES])))


def test_a_fit_leaves_the_arguments_and_the_next_chooses_anew():
    encoder = TableEncoder().fit(PLAIN)
    assert clone(encoder).get_params() == TableEncoder().get_params()
    assert encoder.roles() == {"x": "numbers", "n": "numbers", "city": "categories"}
    frame = PLAIN.to_pandas()
    expected = encoder.transform(frame).toarray()
    copies = pickle.loads(pickle.dumps(encoder)), clone(encoder.named()).fit(frame)
    for other in (*copies, TableEncoder(**encoder.columns_).fit(frame), encoder.to_sklearn()):
        assert_allclose(other.transform(frame).toarray(), expected)
    assert encoder.fit(pa.table({"z": [1, 2]})).get_feature_names_out().tolist() == ["z"]
    assert encoder.set_params(numbers=["n"]).fit(PLAIN).get_feature_names_out().tolist() == ["n"]


def test_other_names_count_as_their_text_and_an_unnamed_index_is_left_out():
    frame = PLAIN.to_pandas().set_axis([0, ("a", 1), 2.5], axis=1).set_axis(RNG.permutation(N))
    encoder = TableEncoder().fit(frame)
    assert encoder.feature_names_in_.tolist() == ["0", "('a', 1)", "2.5"]
    expected = TableEncoder().fit_transform(PLAIN).toarray()
    assert_array_equal(encoder.transform(frame.iloc[:, ::-1]).toarray(), expected)
    assert_array_equal(TableEncoder([0, 2.5]).fit_transform(frame), expected[:, :2])
    stored = pa.table(frame.set_axis(PLAIN.column_names, axis=1))
    assert stored.num_columns == 4
    assert_array_equal(TableEncoder().fit_transform(stored).toarray(), expected)


@pytest.mark.parametrize(
    ("X", "names"),
    [
        (pd.DataFrame({"c": pd.Categorical([75001, 69002])}), ["c=69002", "c=75001"]),
        (pd.DataFrame({"c": pd.cut([1, 5], [0, 2, 9])}), ["c=(0, 2]", "c=(2, 9]"]),
        (pd.DataFrame({"c": ["007", "12"]}), ["c=007", "c=12"]),
        (pd.DataFrame({"c": [1, "a"]}), ["c=1", "c=a"]),
        (pd.DataFrame({"c": [1.5, 2, "unknown"]}), ["c", "c is missing"]),
        (pd.DataFrame({"c": pd.arrays.SparseArray([0, 2])}), ["c"]),
        (pd.DataFrame({"c": np.array([1, 2], ">f4")}), ["c"]),
        (pl.DataFrame({"c": pl.Series([1, 2], dtype=pl.Int128)}), ["c"]),
        (pl.DataFrame({"c": pl.Series(["a", "b"], dtype=pl.Object)}), ["c=a", "c=b"]),
        (pa.table({"c": pa.array(["[]", "{}"], pa.json_())}), ["c=[]", "c={}"]),
    ],
)
def test_the_roles_of_rarer_types(X, names):
    encoder = TableEncoder(missing=["unknown"])
    assert fitted(encoder, X)[1] == []
    assert encoder.get_feature_names_out().tolist() == names


def test_a_time_among_dates_keeps_its_hour():
    frame = pd.DataFrame({"t": [date(1970, 1, 1), datetime(1970, 1, 1, 2)]})
    assert TableEncoder().fit(frame).mean_.tolist() == [3600]


@pytest.mark.parametrize(
    ("values", "what"),
    [
        (["2024-01-31", "2024-02-01"], "dates"),
        (["$5", "$7"], "numbers"),
        ([1, 2, "ten"], "numbers"),
    ],
)
def test_text_that_looks_like_numbers_or_dates_gets_a_warning(values, what):
    frame = pd.DataFrame({"c": values})
    (note,) = fitted(TableEncoder(), frame)[1]
    assert f"Column 'c' has text that looks like {what}" in note
    assert fitted(TableEncoder(), frame.astype(str).astype("category"))[1] == []


@each_kind
@pytest.mark.parametrize("values", [[[1], [2]], [{"a": 1}, {"a": 2}], [timedelta(1), timedelta(3)]])
def test_a_column_without_a_role_is_refused_by_the_argument_to_pass(kind, values):
    with pytest.raises(ValueError, match=r"^Column 'odd' holds neither[^-]*numbers=[^-]*$"):
        TableEncoder().fit(kind(pa.table({"x": [1, 2], "odd": values})))


@each_kind
def test_a_duration_counts_as_its_seconds(kind):
    X = kind(pa.table({"wait": [timedelta(seconds=1), timedelta(seconds=5), None]}))
    encoder = TableEncoder(["wait"]).fit(X)
    assert encoder.mean_.tolist() == [3]
    assert encoder.transform(X).tolist() == [[-1, 0], [1, 0], [0, 1]]


def test_a_stored_encoder_keeps_the_unit_in_which_it_learnt_a_duration():
    stored = TableEncoder(["wait"]).fit(pd.DataFrame({"wait": [1000, 5000]}))
    del stored._counts_ticks
    frame = pd.DataFrame({"wait": np.array([1000, 5000], "m8[ms]")})
    assert pickle.loads(pickle.dumps(stored)).transform(frame).tolist() == [[-1], [1]]


@pytest.mark.parametrize(
    ("X", "cause"),
    [
        (pa.table([[1], [2]], ["a", "a"]), "more than one column 'a'"),
        (pd.DataFrame({"id": range(20)}), "no column to learn from.*numbers="),
        (pl.Series("a", [1, 2]), "takes a pandas frame"),
        (pd.Series([1, 2]), "takes a pandas frame"),
        (pa.array([1, 2]), "takes a pandas frame"),
    ],
)
def test_tables_that_give_no_features_are_refused(X, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        TableEncoder().fit(X)


def test_polars_is_not_needed():
    program = (
        "import sys; sys.modules['polars'] = None; import pyarrow as pa;"
        "from dbcd_sklearn.preprocessing import TableEncoder;"
        "print(TableEncoder().fit_transform(pa.table({'a': [1, 3]})).tolist())"
    )
    assert subprocess.check_output([sys.executable, "-c", program]).strip() == b"[[-1.0], [1.0]]"


@pytest.mark.parametrize("kind", KINDS)
def test_ranks_choose_as_one_process_does(world, kind):
    # The first rank has no row, and the second too few to tell an identifier and no "late" value.
    table = MIXED.append_column("late", [[None] * 5 + ["a", "b", "c", "d", "e"] * 11])
    rows = slice(*[0, 0, 5, N][world.rank : world.rank + 2])
    share = table[rows]
    if world.rank < 2:
        share = share.drop_columns("late").add_column(1, "late", pa.array([np.nan] * 5)[rows])
    alone, together = TableEncoder(), TableEncoder(backend=MPIBackend(comm=world))
    (expected, notes), found = fitted(alone, table), fitted(together, KINDS[kind](share))
    assert found[1] == notes
    assert not together.numeric_categories_.any()
    names = together.get_feature_names_out().tolist()
    order = [names.index(name) for name in alone.get_feature_names_out()]
    assert len(set(map(tuple, world.allgather(names)))) == 1
    assert_array_equal(found[0].toarray()[:, order], expected.toarray()[rows])


@pytest.mark.parametrize("kind", KINDS)
def test_a_pipeline_on_ranks_predicts_as_it_does_alone(world, kind):
    def pipeline(backend):
        steps = TableEncoder(backend=backend), LogisticRegression(tol=1e-10, backend=backend)
        return make_pipeline(*steps)

    expected = pipeline(None).fit(PLAIN, Y).predict_proba(PLAIN)
    for rows in (slice(*[0, 9, 20, N][world.rank : world.rank + 2]), slice(N)):
        model = pipeline(MPIBackend(comm=world)).fit(KINDS[kind](PLAIN[rows]), Y[rows])
        assert_allclose(model.predict_proba(PLAIN), expected, atol=1e-4)


def test_ranks_that_disagree_all_get_the_error(world):
    ranks, is_odd = MPIBackend(comm=world, partition="samples"), world.rank == 1
    for odd, arguments, cause in [
        ({"a": ["x"]}, {}, r"'a' has the type int64 on rank 0, but \w*string on rank 1"),
        ({"b": [1]}, {}, "same columns, but only one of ranks 0 and 1 has 'a', 'b'"),
        ({"a": [[1]]}, {}, "'a' holds neither"),
        ({"a": [np.inf]}, {}, "infinite"),
        ({"a": [1]}, {"numbers": ["a"]}, "must pass the same numbers"),
    ]:
        encoder = TableEncoder(backend=ranks, **(arguments if is_odd else {}))
        with pytest.raises(ValueError, match=cause):
            encoder.fit(pa.table(odd if is_odd else {"a": [1, 2]}))
