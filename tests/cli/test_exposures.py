"""A model file that was fitted with `--exposure` uses that column in Python too."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

POISSON = "--target claims --model poisson --alpha 0 --tol 1e-12"


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    x, years = rng.normal(size=60), rng.uniform(0.2, 9, 60)
    claims = rng.poisson(years * np.exp(x / 2))
    frame = pd.DataFrame({"x": x, "years": years, "claims": claims, "many": 1 * (claims > 3)})
    frame.to_parquet("a.parquet")
    return frame


def fitted(dbcd, options):
    ignored = " ".join(f"--ignore {name}" for name in ("claims", "many") if name not in options)
    dbcd(f"fit a.parquet --exposure years {options} {ignored} -o m")
    return joblib.load("m")


def counts_of(train, test):
    """Rates that are weighted by their exposure have the likelihood of the counts."""
    rates = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10)
    rates.fit(train[["x"]], train["claims"] / train["years"], train["years"])
    return rates.predict(test[["x"]]) * test["years"]


@pytest.mark.parametrize(
    ("options", "method"),
    [
        (POISSON, "predict"),
        ("--target claims --model poisson --l1-ratio 1 --tune --cv 2", "predict"),
        ("--target claims --model tweedie --power 1.5 --tune --validate a.parquet", "predict"),
        ("--target claims --event many --model cox --alpha 1", "predict"),
        ("--target many --model logistic -C 1", "predict"),
        ("--target many --model logistic -C 1", "decision_function"),
        ("--target many --model logistic-regression -C 1 --cache c", "predict_proba"),
    ],
)
def test_the_model_and_its_export_predict_as_the_command(dbcd, frame, options, method):
    model = fitted(dbcd, options)
    printed = np.array(dbcd(f"predict m a.parquet --method {method}").out.split(), float)
    dbcd("export m -o plain")
    for each in (model, joblib.load("plain")):
        assert_allclose(getattr(each, method)(frame).ravel(), printed, rtol=1e-9)


def test_scores_refits_and_folds_have_the_exposure(dbcd, frame):
    model, y = fitted(dbcd, POISSON), frame["claims"]
    expected, null = counts_of(frame, frame), frame["years"] * y.sum() / frame["years"].sum()
    assert_allclose(model.predict(frame), expected, rtol=1e-5)
    explained = 1 - mean_poisson_deviance(y, expected) / mean_poisson_deviance(y, null)
    assert model.score(frame, y) == pytest.approx(explained)

    first, second = frame[:30], frame[30:]
    halves = [counts_of(second, first), counts_of(first, second)]
    assert_allclose(cross_val_predict(model, frame, y, cv=KFold(2)), pd.concat(halves), rtol=1e-5)
    scores = cross_val_score(model, frame, y, cv=KFold(2), scoring="neg_mean_poisson_deviance")
    assert scores[1] == pytest.approx(-mean_poisson_deviance(y[30:], halves[1]), rel=1e-5)
    for again in (clone(model), model):
        assert_allclose(again.fit(first, y[:30]).predict(second), halves[1], rtol=1e-5)


def test_the_exposure_is_what_earlier_steps_hand_on(dbcd, frame):
    model = fitted(dbcd, POISSON)
    in_years = ("units", FunctionTransformer(lambda X: X.assign(years=X["years"] / 12)))
    for steps in ([in_years, *model.steps], [in_years, ("loaded", model)]):
        assert_allclose(Pipeline(steps).predict(frame), model.predict(frame) / 12)


def test_an_offset_that_is_given_takes_the_place_of_the_column(dbcd, frame):
    model = fitted(dbcd, POISSON)
    counts = model.predict(frame)
    assert_allclose(model.predict(frame, offset=np.log(frame["years"])), counts)
    assert_allclose(model.predict(frame[["x"]], offset=0), counts / frame["years"])
    with pytest.raises(ValueError, match="needs offset="):
        model[-1].predict(model[0].transform(frame))


def test_a_frame_without_sound_exposures_is_refused(dbcd, frame):
    model = fitted(dbcd, f"{POISSON} --missing 99")
    dbcd("export m -o plain")
    with pytest.raises(ValueError, match="lacks the column 'years', which is this model's exp"):
        model.predict(frame[["x"]])
    with pytest.raises(ValueError, match="years"):
        joblib.load("plain").predict(frame[["x"]])
    for value in (0, -1, np.nan, np.inf, 99):
        frame.loc[7, "years"] = value
        with pytest.raises(ValueError, match=r"'years' is the exposure.* position 7"):
            model.predict(frame)
        with np.errstate(all="ignore"), pytest.raises(ValueError, match=r"NaN|infinity"):
            joblib.load("plain").predict(frame)
