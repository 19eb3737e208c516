"""Run on four ranks by test_steps_on_ranks.py. Prints the name of each check that passes."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone, preprocessing
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction import text
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from dbcd_sklearn import Lasso, LinearSVC, MPIBackend, tuning
from dbcd_sklearn import preprocessing as ours
from dbcd_sklearn.preprocessing import TableEncoder

WORLD = MPI.COMM_WORLD
N = 60
#: Where the ranks' shares start and stop.
CUTS = [[0, N], [0, 25, N], [0, 0, 41, N], [0, 1, 30, 30, N]]
GROUPS = [WORLD.Split(len(cuts) - 1 > WORLD.rank) for cuts in CUTS]
RNG = np.random.default_rng(0)
WORDS = np.array([f"w{i}" for i in range(40)] + ["the", "é"])

NUMBERS = np.sort(RNG.normal(size=(N, 6)), axis=0) * [1, 1e-8, 1e8, 1, 1, 0] + [
    0,
    0,
    0,
    1e9,
    0,
    0.1,
]
NUMBERS[:30, 4] = np.nan
COUNTS = sp.csr_array(RNG.poisson(np.linspace(0.01, 1, N)[:, None], size=(N, 9)))
DOCUMENTS = ["", "a"] + [" ".join(RNG.choice(WORDS[i // 2 :], 8)) for i in range(N - 2)]
CATEGORIES = pd.DataFrame(
    {
        "sorted": np.sort(RNG.choice(list("abcdefgh"), N)),
        "gaps": pd.Series([np.nan] * 26 + [None, "x", "y", "y"] * 8 + ["z", np.nan], dtype=object),
        "number": np.where(RNG.random(N) < 0.2, np.nan, RNG.zipf(2, N)),
        "binary": np.arange(N) > 40,
        "all rare": np.arange(N),
    }
)


def shares():
    """Yield the backend and this rank's rows, on 1 to 4 ranks."""
    for cuts, comm in zip(CUTS, GROUPS, strict=True):
        if len(cuts) - 1 > WORLD.rank:
            yield MPIBackend(comm), slice(*cuts[comm.rank : comm.rank + 2])


def dense(X):
    return X.toarray() if sp.issparse(X) else np.asarray(X)


def assert_same_state(found, expected, rtol):
    public = {name for name in vars(expected) if name.endswith("_") and name[0] != "_"}
    assert {name for name in vars(found) if name.endswith("_") and name[0] != "_"} == public
    for name in [*public, "idf_", "infrequent_categories_"]:
        assert hasattr(found, name) == hasattr(expected, name)
        mine, theirs = getattr(found, name, None), getattr(expected, name, None)
        if isinstance(theirs, list):
            assert list(map(repr, mine)) == list(map(repr, theirs)), name
        elif np.asarray(theirs).dtype.kind == "f":
            assert np.shape(mine) == np.shape(theirs)
            assert_allclose(mine, theirs, rtol=rtol, atol=1e-30, err_msg=name)
        else:
            assert_array_equal(mine, theirs, err_msg=name, strict=isinstance(theirs, np.ndarray))


def compare(expected, X, rtol=1e-12, **weights):
    kind, options = getattr(ours, type(expected).__name__), expected.get_params()
    whole = dense(expected.fit_transform(X, **weights))
    for backend, rows in shares():
        mine = {name: value[rows] for name, value in weights.items()}
        step = clone(kind(backend=backend, **options))
        close = {"rtol": rtol, "atol": rtol}
        assert_allclose(dense(step.fit_transform(X[rows], **mine)), whole[rows], **close)
        assert_allclose(dense(step.transform(X[rows])), whole[rows], **close)
        assert_same_state(step, expected, rtol)
        assert_array_equal(step.get_feature_names_out(), expected.get_feature_names_out())
        assert_allclose(dense(pickle.loads(pickle.dumps(step)).transform(X)), whole, **close)


def check_scalers():
    # The column with a mean of 1e9 is known to 1e-7 of its spread.
    for options in ({}, {"with_mean": False}, {"with_std": False}):
        compare(preprocessing.StandardScaler(**options), NUMBERS, 1e-6)
    compare(preprocessing.StandardScaler(), pd.DataFrame(NUMBERS[:, :3], columns=list("abc")))
    compare(preprocessing.StandardScaler(with_mean=False, with_std=False), NUMBERS)
    compare(preprocessing.StandardScaler(with_mean=False), COUNTS)
    weights = np.where(np.arange(N) < 25, 0, RNG.random(N))
    compare(preprocessing.StandardScaler(), NUMBERS[:, :3], sample_weight=weights)
    for X in (NUMBERS, NUMBERS.astype(np.float32), COUNTS, pd.DataFrame(NUMBERS).add_prefix("x")):
        compare(preprocessing.MaxAbsScaler(), X)


def check_partial_fits():
    X = pd.DataFrame(NUMBERS[:, [0, 2, 4]], columns=list("abc"))
    for name in ("StandardScaler", "MaxAbsScaler"):
        expected = getattr(preprocessing, name)().fit(pd.concat([X, 2 * X]))
        for backend, rows in shares():
            step = getattr(ours, name)(backend=backend).fit(7 * X[rows])
            assert_same_state(step.fit(X[rows]).partial_fit(2 * X[rows]), expected, 1e-12)


def check_encoder():
    for options in (
        {},
        {"drop": "if_binary", "sparse_output": False},
        {"min_frequency": 7, "handle_unknown": "infrequent_if_exist"},
        {"min_frequency": 0.1, "drop": "first"},
        {"max_categories": 3},
        {"max_categories": 1},
        {"max_categories": 4, "min_frequency": 8, "dtype": np.int8},
    ):
        compare(preprocessing.OneHotEncoder(**options), CATEGORIES)
    letters = CATEGORIES[["sorted"]].to_numpy(str)
    for X in (letters, letters.tolist(), letters.astype(bytes)):
        compare(preprocessing.OneHotEncoder(min_frequency=8), X)
    stated = {"categories": [list("hzgab")], "handle_unknown": "ignore", "min_frequency": 2}
    compare(preprocessing.OneHotEncoder(**stated), letters)
    compare(preprocessing.OneHotEncoder(drop=["c"]), letters)


def check_tfidf():
    for options in ({}, {"smooth_idf": False, "sublinear_tf": True}, {"use_idf": False}):
        compare(text.TfidfTransformer(**options), COUNTS)
        compare(text.TfidfVectorizer(**options), DOCUMENTS)
    compare(text.TfidfTransformer(norm="l1"), COUNTS.toarray())
    for options in (
        {"min_df": 5, "max_df": 0.25},
        {"min_df": 0.03, "ngram_range": (1, 2), "binary": True},
        {"max_features": 17, "stop_words": list({"the", "w39", "w38", "w37"})},
        {"max_features": 50, "analyzer": "char_wb", "ngram_range": (2, 3), "norm": None},
        {"vocabulary": {"w39": 1, "absent": 0, "w3": 2}},
    ):
        compare(text.TfidfVectorizer(**options), DOCUMENTS)
    compare(text.TfidfVectorizer(dtype=np.float32), pd.Series(DOCUMENTS), 1e-6)
    for backend, rows in shares():
        step = ours.TfidfVectorizer(backend=backend).fit(iter(DOCUMENTS[rows]))
        assert step.vocabulary_ == text.TfidfVectorizer().fit(DOCUMENTS).vocabulary_


def check_rows_that_all_ranks_hold_count_once():
    for backend in ("mpi", MPIBackend(partition="replicated")):
        found = ours.TfidfVectorizer(min_df=5, backend=backend).fit(DOCUMENTS)
        assert_same_state(found, text.TfidfVectorizer(min_df=5).fit(DOCUMENTS), 1e-12)
        assert ours.MaxAbsScaler(backend=backend).fit(COUNTS).n_samples_seen_ == N
    split = MPIBackend(partition="samples")
    assert ours.MaxAbsScaler(backend=split).fit(COUNTS).n_samples_seen_ == 4 * N
    assert ours.MaxAbsScaler(backend="mpi").fit(COUNTS, [WORLD.rank] * N).n_samples_seen_ == 4 * N
    own = NUMBERS[:, [WORLD.rank]]
    found = ours.StandardScaler(backend=MPIBackend(partition="features")).fit(own)
    assert_allclose(found.mean_, own.mean())


def check_a_tables_features_have_the_same_bits_on_any_ranks():
    frame = pd.DataFrame(NUMBERS, columns=list("abcdef")).assign(s=CATEGORIES["gaps"], t=DOCUMENTS)
    for dtype in (np.float64, np.float32):
        encoder = TableEncoder(tuple("abcdef"), (), ("s",), ("t",), dtype)
        whole = encoder.fit_transform(frame).toarray()
        expected = preprocessing.StandardScaler().fit_transform(NUMBERS)
        assert_allclose(whole[:, :6], np.nan_to_num(expected), atol=1e-6)
        for backend, rows in shares():
            found = clone(encoder).set_params(backend=backend).fit_transform(frame[rows])
            assert_array_equal(found.toarray(), whole[rows])


def check_searches():
    frame = CATEGORIES[["sorted"]].assign(x=NUMBERS[:, 0], words=DOCUMENTS)
    y, folds = NUMBERS[:, 0] + RNG.normal(size=N), np.arange(N) % 3

    def searches(steps, tfidf, rows, **given):
        columns = make_column_transformer(
            (steps.StandardScaler(**given), ["x"]),
            (steps.OneHotEncoder(handle_unknown="infrequent_if_exist", **given), ["sorted"]),
            (tfidf(min_df=3, **given), "words"),
        )
        exact = {"tol": 1e-13, **given}
        tasks = [
            (
                make_pipeline(columns, Lasso(0.02, **exact)),
                {"columntransformer__onehotencoder__min_frequency": [2, 6]},
                frame,
                y,
            ),
            (
                make_pipeline(tfidf(**given), steps.MaxAbsScaler(**given), LinearSVC(**exact)),
                {"tfidfvectorizer__min_df": [1, 8]},
                frame["words"],
                np.arange(N) > 28,
            ),
        ]
        cv = [
            (np.flatnonzero(folds[rows] != k), np.flatnonzero(folds[rows] == k)) for k in range(3)
        ]
        for model, grid, X, target in tasks:
            search = GridSearchCV(model, grid, scoring=tuning.global_scorer(), cv=cv)
            search.set_params(error_score="raise").fit(X[rows], target[rows])
            scores = getattr(search, "decision_function", search.predict)(X)
            yield search.best_params_, search.cv_results_["mean_test_score"], scores

    expected = list(searches(preprocessing, text.TfidfVectorizer, slice(None)))
    for backend, rows in shares():
        backend.set_params(partition="samples")
        found = searches(ours, ours.TfidfVectorizer, rows, backend=backend)
        for mine, theirs in zip(found, expected, strict=True):
            assert mine[0] == theirs[0]
            assert_allclose(mine[1], theirs[1], atol=1e-5)
            assert_allclose(mine[2], theirs[2], atol=1e-5)


def check_errors_reach_every_rank_and_change_nothing():
    odd = WORLD.rank == 2
    mine = NUMBERS[WORLD.rank :: 4, :3]
    scaler = ours.StandardScaler(backend="mpi").fit(mine)
    before = pickle.dumps(scaler)
    for X, cause in (
        (np.where(odd, np.inf, mine), "rank 2: .*infinity"),
        (mine[:, odd:], "same columns"),
        (pd.DataFrame(mine, columns=list("bac" if odd else "abc")), "feature names"),
        (mine[:0], "0 sample"),
    ):
        with pytest.raises(ValueError, match=cause):
            scaler.fit(X)
        assert pickle.dumps(scaler) == before
    documents = DOCUMENTS[WORLD.rank :: 4]
    for step, X, cause in (
        (ours.TfidfVectorizer(min_df=1 + odd), documents, "same min_df"),
        (ours.TfidfVectorizer(min_df=-1), documents, "min_df"),
        (ours.TfidfVectorizer(min_df=N), documents, "no terms remain"),
        (ours.TfidfVectorizer(), ["a"] * WORLD.rank, "empty vocabulary"),
        (ours.TfidfVectorizer(), "one string" if odd else documents, "rank 2: .*one string"),
        (ours.OneHotEncoder(min_frequency=0), mine, "min_frequency"),
        (ours.OneHotEncoder(categories=[[0, 1, 3]]), [[WORLD.rank]], "rank 2: .*unknown"),
    ):
        with pytest.raises(ValueError, match=cause):
            step.set_params(backend="mpi").fit(X)
    with pytest.raises(TypeError, match="uniformly strings or numbers"):
        ours.OneHotEncoder(backend="mpi").fit([["a" if odd else WORLD.rank]])
    with pytest.raises(ValueError, match="needs whole rows"):
        ours.TfidfTransformer(backend=MPIBackend(partition="features")).fit(COUNTS)


warnings.simplefilter("error")
for name, check in list(globals().items()):
    if name.startswith("check_"):
        check()
        WORLD.Barrier()
        if WORLD.rank == 0:
            print(name, flush=True)
