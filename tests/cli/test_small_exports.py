"""An export drops what cannot change a prediction, and predicts as the command does."""

import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from policies import NEW, fit, predicted


def keep_only(*names):
    """Set the model's other coefficients to zero."""
    model = joblib.load("model")
    is_kept = np.isin(model[0].get_feature_names_out(), names)
    assert is_kept.sum() == len(names)
    model[-1].coef_ = np.where(is_kept, np.linspace(1, 2, len(is_kept)), 0)
    joblib.dump(model, "model")


@pytest.mark.parametrize(
    ("names", "n_features", "columns"),
    [
        (["town=Bern"], 1, ["town"]),
        (["town=Bern", "town is rare", "zip=2000"], 3, ["town", "zip"]),
        (["town is missing", "age is missing", "start"], 3, ["town", "age", "start"]),
        (["note: late", "size"], 6, ["note", "size"]),
        ([], 1, ["age"]),
    ],
)
def test_an_export_has_only_what_counts(dbcd, names, n_features, columns):
    fit(dbcd, "amount", "lasso --alpha 0.01 --min-count 12", text=True)
    keep_only(*names)
    dbcd("export model -o plain")
    plain = joblib.load("plain")
    assert plain[-1].coef_.shape == plain[0].get_feature_names_out().shape == (n_features,)
    for rows in (NEW, NEW[columns]):
        assert_allclose(plain.predict(rows), predicted(dbcd), atol=1e-12)
    content = Path("plain").read_bytes()
    assert (b"Lyon" in content or b"lyon" in content) == ("town is rare" in names)


@pytest.mark.parametrize(
    ("target", "options", "method"),
    [
        ("grade", "logistic -C 0.2 --min-count 12", "predict_proba"),
        ("count", "poisson --alpha 0.02 --l1-ratio 1 --exposure years", "predict"),
        ("amount,count", "multi-task-lasso --alpha 0.05 --min-count 12", "predict"),
    ],
)
def test_a_sparse_model_predicts_the_same_from_fewer_features(dbcd, target, options, method):
    fit(dbcd, target, options, text=True)
    dbcd("export model -o plain")
    plain = joblib.load("plain")
    assert plain[-1].n_features_in_ < joblib.load("model")[-1].n_features_in_
    expected = predicted(dbcd, method)
    assert_allclose(getattr(plain, method)(NEW), expected, atol=1e-12)
    assert_allclose(getattr(plain, method)(NEW[:1]), expected[:1], atol=1e-12)


def test_an_export_is_served_where_this_package_cannot_be_imported(dbcd):
    fit(dbcd, "amount", "elastic-net --alpha 0.01 --min-count 12", text=True)
    dbcd("export model -o plain")
    NEW.to_pickle("rows")
    script = """
import pickle, sys
sys.modules["dbcd_sklearn"] = None
import joblib, pandas
model = joblib.load("plain")
print(*model.predict(pandas.read_pickle("rows")))
pickle.dumps(model)
"""
    out = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert_allclose(np.array(out.split(), float), predicted(dbcd), atol=1e-12)


def test_names_that_look_like_other_types_stay_apart(dbcd):
    rows = pd.DataFrame({"c": ["ab", "b'ab'", "None", "v1", "v1.0"], "y": range(5)})
    rows.assign(d=rows["c"].replace("b'ab'", "x")).to_csv("a.csv", index=False)
    for name, other in ("cd", "dc"):
        options = f"--category {name} --ignore {other} --model elastic-net --l1-ratio 0"
        dbcd(f"fit a.csv --target y {options} --alpha 1e-9 --tol 1e-12 -o model")
        dbcd("export model -o plain")
        found = joblib.load("plain").predict(pd.read_csv("a.csv", keep_default_na=False))
        assert_allclose(found, range(5), atol=1e-4)
