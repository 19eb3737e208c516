"""Cox's times in every type: only their order matters, and it is kept exactly."""

import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dbcd_sklearn import CoxRegressor, MPIBackend, PathSearchCV

pd = pytest.importorskip("pandas")

rng = np.random.default_rng(0)
X = rng.normal(size=(90, 3))
#: Small whole times with some ties, which are the same near 1.7e18 only as floats.
STEPS = rng.exponential(np.exp(X @ [1, -1, 0])).argsort().argsort() // 2
EVENTS = rng.random(90) < 0.7
PLAIN, LARGE = np.c_[STEPS, EVENTS].astype(float), 1_700_000_000_000_000_000 + STEPS

TIMES = {
    "int64": LARGE,
    "negative": LARGE - 2 * LARGE.max(),
    "uint64": STEPS.astype(np.uint64) + np.uint64(2**64 - 50),
    "days": STEPS.astype("m8[D]"),
    "months": STEPS.astype("m8[M]"),
    "nanoseconds": LARGE.astype("m8[ns]"),
    "before zero": (STEPS - 20).astype("m8[us]"),
    "dates": STEPS.astype("M8[D]"),
    "instants": LARGE.astype("M8[ns]"),
}


def structured(times, events=EVENTS):
    return np.rec.fromarrays([events, times], names="event,time").view(np.ndarray)


def frame(times):
    return pd.DataFrame({"time": times, "event": EVENTS})


def assert_as_plain(y):
    expected = CoxRegressor(tol=1e-10).fit(X, PLAIN)
    assert_allclose(CoxRegressor(tol=1e-10).fit(X, y).coef_, expected.coef_, atol=1e-6)
    assert expected.score(X, y) == expected.score(X, PLAIN)


@pytest.mark.parametrize("kind", TIMES)
def test_arrays_and_frames(kind):
    times = TIMES[kind]
    assert_as_plain(structured(times))
    assert_as_plain(list(zip(times, EVENTS, strict=True)))
    if kind != "months":  # pandas has no such unit.
        assert_as_plain(frame(times))
        assert_as_plain(frame(times).to_numpy())
    if times.dtype.kind != "M":
        assert_as_plain(np.column_stack([times, EVENTS]))


def test_types_of_python_pandas_and_arrow():
    pairs = list(zip(STEPS.tolist(), EVENTS.astype(float), strict=True))
    assert_as_plain([(10**20 + step, event) for step, event in pairs])
    assert_as_plain([(datetime.timedelta(9000, 0, step), event) for step, event in pairs])
    assert_as_plain(frame(LARGE).convert_dtypes())
    assert_as_plain(frame(pd.DatetimeIndex(TIMES["instants"], tz="UTC")))
    assert_as_plain(pytest.importorskip("pyarrow").table({"time": LARGE, "event": EVENTS}))


@pytest.mark.parametrize("kind", ["days", "instants"])
def test_a_missing_time_is_refused(kind):
    times, model = TIMES[kind].copy(), CoxRegressor().fit(X, PLAIN)
    times[5] = "NaT"
    stacked = np.column_stack([times, EVENTS.astype(int).astype(times.dtype)])
    for y in (structured(times), frame(times), frame(times).to_numpy(), stacked):
        for use in (model.fit, model.score):
            with pytest.raises(ValueError, match="NaT"):
                use(X, y)


def test_durations_beside_numbers_are_refused():
    with pytest.raises(ValueError, match="all numbers, all durations or all dates"):
        CoxRegressor().fit(X[:2], [(datetime.timedelta(3), 1), (4.0, 1)])


@pytest.mark.parametrize("kind", TIMES)
def test_a_scorer_gets_the_times_in_their_order(kind):
    seen, rows = [], np.arange(90)

    def scorer(model, X, y):
        seen.append(y)
        return model.score(X, y)

    search = PathSearchCV(CoxRegressor(), strengths=[0.01], cv=[(rows, rows)], scoring=scorer)
    expected = search.fit(X, PLAIN).best_score_
    assert search.fit(X, list(zip(TIMES[kind], EVENTS, strict=True))).best_score_ == expected
    assert search.fit(X, structured(TIMES[kind])).best_score_ == expected
    assert_array_equal(seen[-1], structured(TIMES[kind]))


def test_the_order_is_kept_between_ranks(world):
    rows, backend = slice(world.rank, None, 3), MPIBackend(world, partition="samples")
    expected = CoxRegressor(tol=1e-10).fit(X, PLAIN).coef_
    own_unit = (1500 * STEPS).astype("m8[ms]").astype(["m8[ms]", "m8[us]", "m8[ns]"][world.rank])
    for times in (LARGE, TIMES["instants"], own_unit):
        model = CoxRegressor(tol=1e-10, backend=backend).fit(X[rows], structured(times)[rows])
        assert_allclose(model.coef_, expected, atol=1e-4)
    rows = slice(0, 90 * (world.rank == 1))
    assert_allclose(model.fit(X[rows], structured(LARGE)[rows]).coef_, expected, atol=1e-4)
    times = TIMES["days"].copy()
    times[4] = "NaT"
    with pytest.raises(ValueError, match="NaT"):
        model.fit(X[world.rank :: 3], structured(times)[world.rank :: 3])
