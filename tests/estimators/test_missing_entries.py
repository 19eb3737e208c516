"""Masked entries and NaT are refused wherever they are passed. An empty mask changes nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dbcd_sklearn as dbcd
from dbcd_sklearn import matrices, preprocessing

rng = np.random.default_rng(0)
X = rng.integers(1, 4, (40, 3)).astype(float)
Y, ONES, THREE = X @ [1.0, 2, 0] + rng.random(40), np.ones(40), np.ones(3)
LABELS, TIMES = (np.median(Y) < Y).astype(int), np.c_[Y, ONES]
RECORDS = np.array(list(zip(ONES, Y, strict=True)), "?,f8")


def lasso(**arguments):
    return dbcd.Lasso(0.1, **arguments)


def search(model=None, **arguments):
    return dbcd.PathSearchCV(model or lasso(), strengths=[0.1, 0.01], **{"cv": 2} | arguments)


def scores_by(model, y):
    name = type(model).__name__
    return {
        f"{name} score, y": lambda m: model.fit(X, y).score(X, m(y)),
        f"{name} score, weights": lambda m: model.fit(X, y).score(X, y, sample_weight=m(ONES)),
    }


def steps_of(step):
    name = type(step).__name__
    return {
        f"{name} fit": lambda m: step.fit(m(X)).transform(X).sum(),
        f"{name} transform": lambda m: step.fit(X).transform(m(X)).sum(),
    }


#: Each use passes one array through `m`, and returns numbers.
USES = {
    "X": lambda m: lasso().fit(m(X), Y).coef_,
    "X of bytes": lambda m: lasso().fit(m(X.astype(np.int8)), Y).coef_,
    "rows of X": lambda m: lasso().fit(list(m(X)), Y).coef_,
    "y": lambda m: lasso().fit(X, m(Y)).coef_,
    "labels": lambda m: dbcd.LogisticRegression().fit(X, m(LABELS)).coef_,
    "many labels": lambda m: dbcd.LinearSVC(random_state=0).fit(X, m(LABELS)).coef_,
    "times": lambda m: dbcd.CoxRegressor().fit(X, m(TIMES)).coef_,
    "structured times": lambda m: dbcd.CoxRegressor().fit(X, m(RECORDS)).coef_,
    "weights": lambda m: lasso().fit(X, Y, m(ONES)).coef_,
    "offset": lambda m: dbcd.PoissonRegressor().fit(X, Y, offset=m(ONES)).coef_,
    "bounds": lambda m: lasso(upper_bounds=m(THREE)).fit(X, Y).coef_,
    "penalty weights": lambda m: lasso(penalty_weights=m([1, 1, np.inf])).fit(X, Y).coef_,
    "groups": lambda m: dbcd.GroupLasso(groups=m([0, 0, 1])).fit(X, Y).coef_,
    "predict": lambda m: lasso().fit(X, Y).predict(m(X)),
    "predict, offset": lambda m: (
        dbcd.PoissonRegressor().fit(X, Y, offset=ONES).predict(X, offset=m(ONES))
    ),
    "path": lambda m: dbcd.lasso_path(m(X), Y)[1],
    "path, alphas": lambda m: dbcd.lasso_path(X, Y, alphas=m([1.0, 0.1]))[1],
    "path, start": lambda m: dbcd.lasso_path(X, Y, coef_init=m(THREE))[1],
    "validation, X": lambda m: dbcd.fit_path(lasso(), X, Y, validation=(m(X), Y)).scores,
    "validation, labels": lambda m: (
        dbcd.fit_path(dbcd.LogisticRegression(), X, LABELS, [1.0], validation=(X, m(LABELS))).scores
    ),
    "search": lambda m: search().fit(X, m(Y)).best_score_,
    "hstack": lambda m: matrices.hstack([X, m(X)]) @ np.ones(6),
    "product": lambda m: matrices.hstack([X]) @ m(THREE),
    "codes": lambda m: matrices.one_hot(m(LABELS)) @ [1, 2],
    "scaler, weights": lambda m: preprocessing.StandardScaler().fit(X, None, m(ONES)).mean_,
    **scores_by(lasso(), Y),
    **scores_by(dbcd.LinearSVR(random_state=0), Y),
    **scores_by(dbcd.PoissonRegressor(), Y),
    **scores_by(dbcd.LogisticRegression(), LABELS),
    **scores_by(dbcd.LinearSVC(random_state=0), LABELS),
    **scores_by(dbcd.CoxRegressor(), TIMES),
    **scores_by(search(scoring="r2"), Y),
    **steps_of(preprocessing.StandardScaler(with_mean=False)),
    **steps_of(preprocessing.MaxAbsScaler()),
    **steps_of(preprocessing.OneHotEncoder()),
    **steps_of(preprocessing.TfidfTransformer()),
}


def with_a_masked_entry(values):
    values = np.ma.array(values, copy=True)
    values[(0,) * values.ndim] = np.ma.masked
    return values


@pytest.mark.parametrize("use", USES)
def test_masks(use):
    with pytest.raises(ValueError, match="masked entries"):
        USES[use](with_a_masked_entry)
    unmasked = USES[use](lambda values: np.ma.array(values, mask=False))
    assert_allclose(unmasked, USES[use](np.asarray), atol=1e-3)


def test_a_missing_time_is_no_number():
    times = X.astype(int).astype("m8[s]")
    times[0, 0] = "NaT"
    pd = pytest.importorskip("pandas")
    for given in [(times, Y), (pd.DataFrame(times), Y), (X, times[:, 0])]:
        with pytest.raises(ValueError, match="NaT"):
            lasso().fit(*given)


def test_a_mask_on_one_rank_is_refused_on_all(world):
    own, backend = X[world.rank :: 3], dbcd.MPIBackend(world, partition="samples")
    own = with_a_masked_entry(own) if world.rank == 1 else own
    for model in (lasso(backend=backend), preprocessing.StandardScaler(backend=backend)):
        with pytest.raises(ValueError, match="masked entries"):
            model.fit(own, Y[world.rank :: 3])
