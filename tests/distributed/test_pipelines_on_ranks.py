"""A pipeline on split rows gives the one-process model, or names the part that would spoil it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sharing import assert_same_on_all, make_data, own, share
from sklearn import linear_model
from sklearn import preprocessing as plain
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.feature_extraction.text import HashingVectorizer
from sklearn.feature_selection import SelectFromModel, SelectKBest, VarianceThreshold
from sklearn.frozen import FrozenEstimator
from sklearn.impute import KNNImputer, MissingIndicator, SimpleImputer
from sklearn.kernel_approximation import RBFSampler
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import FeatureUnion, Pipeline, make_pipeline

from dbcd_sklearn import Lasso, LassoCV, LinearSVC, MPIBackend, PathSearchCV
from dbcd_sklearn.preprocessing import OneHotEncoder, StandardScaler, TableEncoder, TfidfVectorizer
from dbcd_sklearn.tuning import global_scorer


class Centre(TransformerMixin, BaseEstimator):
    """A user's step, which keeps its state under a name of its own."""

    def fit(self, X, y=None):
        self._mean = pd.DataFrame(X).mean().to_dict()
        return self

    def transform(self, X):
        return X - np.array(list(self._mean.values()))


class Wrapper(RegressorMixin, BaseEstimator):
    def __init__(self, ranks):
        self.ranks = ranks

    def fit(self, X, y):
        self.model_ = Lasso(0.01, tol=1e-12, backend=self.ranks[0]).fit(X, y)
        return self

    def predict(self, X):
        return self.model_.predict(X)


def test_a_step_that_learns_from_one_rank_is_named(world):
    from mpi4py import MPI

    ranks, (X, y) = MPIBackend(world), share(world, "samples", *make_data("tall"))
    scale = ("scale", plain.StandardScaler())
    for step, name in [
        (plain.StandardScaler(), r"'first' \(StandardScaler\).*its mean_ differs"),
        (StandardScaler(), r"'first' \(StandardScaler\)"),
        (StandardScaler(backend=MPIBackend(MPI.COMM_SELF)), "StandardScaler"),
        (FrozenEstimator(plain.StandardScaler().fit(X)), "StandardScaler"),
        (plain.OneHotEncoder(), "OneHotEncoder.*categories_"),
        (plain.SplineTransformer(), "SplineTransformer"),
        (SimpleImputer(), "SimpleImputer.*statistics_"),
        (KNNImputer(), "KNNImputer"),
        (PCA(3), "PCA"),
        (RBFSampler(random_state=world.rank), "RBFSampler"),
        (SelectKBest(lambda X, y: np.arange(9) == len(y) % 7, k=1), "SelectKBest.*features"),
        (Centre(), "Centre"),
        (Pipeline([("rows", plain.Normalizer()), scale]), "'first__scale'"),
        (FeatureUnion([("raw", "passthrough"), scale]), "'first__scale'"),
        (ColumnTransformer([(*scale, [0])]), "'first__scale'"),
        (ColumnTransformer([("a", "drop", [0])], remainder=PCA(2)), "'first__remainder'"),
    ]:
        with pytest.raises(ValueError, match=f"{name}.*FrozenEstimator"):
            Pipeline([("first", step), ("model", Lasso(backend=ranks))]).fit(X, y)

    lasso = Lasso(backend=ranks)
    for rest in [
        [LassoCV(backend=ranks)],
        [PathSearchCV(lasso)],
        [GridSearchCV(lasso, {"alpha": [1]}, scoring=global_scorer(), cv=2)],
        [make_pipeline(plain.Normalizer(), lasso)],
        [TransformedTargetRegressor(lasso)],
        [StandardScaler(backend=ranks)],
        [SelectFromModel(lasso), "passthrough"],
    ]:
        with pytest.raises(ValueError, match=r"'minmaxscaler' \(MinMaxScaler\)"):
            make_pipeline(plain.MinMaxScaler(), *rest).fit(X, y)
    with pytest.raises(ValueError, match=r"'transformer' \(StandardScaler\)"):
        TransformedTargetRegressor(lasso, transformer=plain.StandardScaler()).fit(X, y)


def test_an_estimator_without_a_backend_is_named(world):
    ranks, (X, y) = MPIBackend(world), share(world, "samples", *make_data("tall"))
    scaler, lasso, ridge = StandardScaler(backend=ranks), Lasso(backend=ranks), linear_model.Ridge()
    for model, name in [
        (make_pipeline(scaler, Lasso()), "Lasso"),
        (make_pipeline(scaler, ridge), "Ridge"),
        (make_pipeline(scaler, PathSearchCV(Lasso())), "Lasso"),
        (make_pipeline(scaler, GridSearchCV(ridge, {})), "Ridge"),
        (make_pipeline(make_pipeline(scaler), make_pipeline(ridge)), "Ridge"),
        (
            make_pipeline(ColumnTransformer([("a", OneHotEncoder(backend=ranks), [0])]), ridge),
            "Ridge",
        ),
        (make_pipeline(SelectFromModel(lasso), ridge), "Ridge"),
        (TransformedTargetRegressor(ridge, transformer=scaler), "Ridge"),
        (VotingRegressor([("a", lasso), ("b", ridge)]), "Ridge"),
        (StackingRegressor([("a", lasso)]), "final_estimator of StackingRegressor"),
    ]:
        with pytest.raises(ValueError, match=f"{name} has no backend"):
            model.fit(X, y)
    with pytest.raises(ValueError, match="CalibratedClassifierCV has no backend"):
        CalibratedClassifierCV(LinearSVC(backend=ranks)).fit(X, y > np.median(y))
    with pytest.raises(ValueError, match="Ridge has no backend"):
        make_pipeline(TableEncoder(("a",), backend=ranks), ridge).fit(pd.DataFrame({"a": y}), y)


def test_a_wrapper_that_finds_its_own_classes_is_named(world):
    X, y = share(world, "samples", *make_data("tall"))
    labels = np.arange(len(y)) % 3 + world.rank
    with pytest.raises(ValueError, match="OneVsRestClassifier has found different classes"):
        OneVsRestClassifier(LinearSVC(backend=MPIBackend(world))).fit(X, labels)


def test_parts_that_agree_give_the_one_process_model(world):
    X, y = make_data("tall")
    X[:, 1] = np.arange(len(y)) % 3
    frozen = world.bcast(make_pipeline(plain.SplineTransformer(), PCA(5)).fit(X))

    def models(backend):
        lasso, scaler = Lasso(0.01, tol=1e-12, backend=backend), StandardScaler(backend=backend)
        for step in [
            "passthrough",
            scaler,
            FrozenEstimator(frozen),
            plain.Normalizer(),
            plain.FunctionTransformer(lambda X: X**2),
            plain.PolynomialFeatures(interaction_only=True),
            SimpleImputer(strategy="constant"),
            RBFSampler(n_components=5, random_state=0),
            VarianceThreshold(),
            SelectFromModel(Lasso(0.3, tol=1e-12, backend=backend)),
            FeatureUnion([("a", scaler), ("b", MissingIndicator(features="all"))]),
            ColumnTransformer([("a", plain.OneHotEncoder(), [1])], remainder="passthrough"),
        ]:
            yield make_pipeline(step, lasso)
        yield TransformedTargetRegressor(lasso, transformer=scaler)
        yield TransformedTargetRegressor(lasso, func=np.arcsinh, inverse_func=np.sinh)
        yield Wrapper([backend])

    rows = own(world, len(y))
    for model, alone in zip(models(MPIBackend(world)), models(None), strict=True):
        found = clone(model).fit(X[rows], y[rows]).predict(X)
        assert_allclose(found, clone(alone).fit(X, y).predict(X), atol=1e-4, err_msg=repr(model))


@pytest.mark.parametrize("world", [4])
def test_texts_and_a_rank_without_rows(world):
    X, y = make_data("tall")
    frame = pd.DataFrame({"x": X[:, 0], "text": [f"w{i % 7} v{i // 20}" for i in range(len(y))]})

    def model(backend):
        words = ("words", TfidfVectorizer(backend=backend), "text")
        columns = ColumnTransformer([words, ("x", StandardScaler(backend=backend), ["x"])])
        return make_pipeline(columns, Lasso(0.01, tol=1e-12, backend=backend))

    found = model(MPIBackend(world)).fit(*share(world, "samples", frame, y))
    assert_allclose(found.predict(frame), model(None).fit(frame, y).predict(frame), atol=1e-4)

    # Every rank has fitted this one for itself, on all rows.
    frozen = FrozenEstimator(TableEncoder(("x",), texts=("text",)).fit(frame))
    found = make_pipeline(frozen, Lasso(0.01, backend=MPIBackend(world)))
    found.fit(frame[world.rank :: 4], y[world.rank :: 4])
    assert_same_on_all(world, found.predict(frame))

    hashing = HashingVectorizer(n_features=64, stop_words=["w0"])
    found = make_pipeline(hashing, Lasso(0.01, backend=MPIBackend(world)))
    found.fit(frame["text"][world.rank :: 4], y[world.rank :: 4])
    assert_same_on_all(world, found.predict(frame["text"]))


@pytest.mark.parametrize(
    ("world", "partition"), [(1, "samples"), (2, "replicated"), (2, "features")]
)
def test_any_scaler_is_right_on_whole_columns(world, partition):
    X, y = make_data("tall")
    model = make_pipeline(plain.StandardScaler(), Lasso(0.01, tol=1e-12))
    expected = clone(model).fit(X, y)[-1].coef_
    model.set_params(lasso__backend=MPIBackend(world, partition))
    assert_allclose(model.fit(*share(world, partition, X, y))[-1].coef_, expected, atol=1e-5)


def test_a_table_that_all_ranks_hold_counts_once(world):
    frame = pd.DataFrame({"city": ["a"] * 30 + ["b"] * 30 + list("cdefghij"), "t": "x y"})
    frame.loc[0, "t"] = "rare word"
    encoder = TableEncoder(categories=("city",), texts=("t",))
    expected = encoder.fit_transform(frame).toarray()
    found = encoder.set_params(backend=MPIBackend(world)).fit_transform(frame)
    assert_array_equal(found.toarray(), expected)
