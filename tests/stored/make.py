"""Store this release's models, steps, checkpoints and a matrix, in a folder named for its version.

Between releases, give the folder's name as an argument. Names of estimators or of the command's
fits after it store only those, a path and a checkpoint.

Run it once for each release, with the oldest dependencies: NumPy 1.26.0 cannot read NumPy 2's
pickles. `make test-oldest` leaves them in build/oldest/.venv.
"""

import json
import os
import pickle
import sys
from contextlib import suppress
from datetime import date, datetime, time
from decimal import Decimal
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from make_commands import FITS, store_commands
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.pipeline import make_pipeline

import dbcd_sklearn as dbcd
from dbcd_sklearn.checkpoint.archive import Archive
from dbcd_sklearn.cli import main

MODELS = [
    dbcd.Lasso(alpha=0.1),
    dbcd.ElasticNet(alpha=0.1, positive=True, upper_bounds=np.linspace(1, 2, 9)),
    dbcd.GroupLasso(groups=3, alpha=0.3),
    dbcd.LassoCV(alphas=5, cv=3, rule="1se"),
    dbcd.ElasticNetCV(l1_ratio=[0.5, 1.0], alphas=5, cv=3),
    dbcd.LinearSVC(C=0.1, random_state=0),
    dbcd.SparseLogisticRegression(standardize=True, random_state=0),
    dbcd.LogisticRegression(l1_ratio=0.5, groups=3),
    dbcd.LogisticRegressionCV(Cs=2, cv=2),
    dbcd.LinearSVR(epsilon=0.1, random_state=0),
    dbcd.MultiTaskLasso(alpha=0.1),
    dbcd.MultiTaskElasticNet(alpha=0.1),
    dbcd.MultiTaskLassoCV(alphas=5, cv=3, rule="1se"),
    dbcd.MultiTaskElasticNetCV(l1_ratio=[0.5, 1.0], alphas=5, cv=3),
    dbcd.PathSearchCV(dbcd.LogisticRegression(l1_ratio=1), 5, eps=0.05, cv=3),
    dbcd.PoissonRegressor(alpha=0.1, l1_ratio=0.5),
    dbcd.GammaRegressor(alpha=0.1),
    dbcd.TweedieRegressor(power=1.5, alpha=0.1),
    dbcd.QuantileRegressor(quantile=0.83, alpha=0.05),
    dbcd.CoxRegressor(alpha=0.05),
    dbcd.LinearRegression(),
    dbcd.Ridge(alpha=3.0),
    dbcd.RidgeCV(store_cv_results=True),
    dbcd.RidgeClassifier(class_weight="balanced"),
    dbcd.RidgeClassifierCV(cv=3),
]


def store_models(folder, X, y, labels, names):
    """Pickle each model, or those named, and return what it predicts."""
    outputs = {}
    for model in MODELS:
        name = type(model).__name__
        if names and name not in names:
            continue
        target = labels if is_classifier(model) else y
        if "MultiTask" in name or hasattr(model, "power"):
            target = outputs[f"target of {name}"] = np.c_[y, -y] if "Multi" in name else np.abs(y)
        if name == "CoxRegressor":
            target = outputs[f"target of {name}"] = np.c_[y.round(), labels != "a"]
        model.fit(X, target)
        if name == "Lasso":  # Store a backend too, as a fit under MPI does.
            model.set_params(backend=dbcd.MPIBackend(partition="samples"))
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(model, protocol=4))
        for method in ("predict", "decision_function", "predict_proba"):
            if hasattr(model, method):
                outputs[f"{name}.{method}"] = getattr(model, method)(X)
    return outputs


def store_with_offsets(folder, X, y, labels):
    """Pickle each model that takes an offset, and return what it predicts with it and with zero."""
    (folder / "offsets").mkdir()
    offset, counts, is_a = 0.3 * X[:, -1] + 1, np.abs(y).round() + 1, labels == "a"
    outputs = {"offset": offset}
    fitted = {
        type(model).__name__: model.fit(X, target, offset=offset)
        for model, target in [
            (dbcd.PoissonRegressor(alpha=0.1), counts),
            (dbcd.GammaRegressor(alpha=0.1), counts),
            (dbcd.TweedieRegressor(power=1.5, alpha=0.1), counts),
            (dbcd.CoxRegressor(alpha=0.05), np.c_[counts, ~is_a]),
            (dbcd.LogisticRegression(), is_a),
            (dbcd.SparseLogisticRegression(), is_a),
            (dbcd.PathSearchCV(dbcd.PoissonRegressor(l1_ratio=1), 4, eps=0.05, cv=3), counts),
        ]
    }
    fitted["path"] = dbcd.fit_path(dbcd.PoissonRegressor(l1_ratio=1), X, counts, 4, offset=offset)
    for name, stored in fitted.items():
        (folder / "offsets" / f"{name}.pkl").write_bytes(pickle.dumps(stored, protocol=4))
        model = stored.model(-1) if name == "path" else stored
        predict = getattr(model, "predict_proba", model.predict)
        outputs[f"{name} with its offset"] = predict(X, offset=offset)
        outputs[f"{name} with zero"] = predict(X, offset=np.zeros(len(X)))
    return outputs


def store_path(folder, X, labels):
    """Pickle what `fit_path` returns, and return what its best model predicts."""
    model, validation = dbcd.SparseLogisticRegression(), (X[30:], labels[30:])
    path = dbcd.fit_path(model, X[:30], labels[:30], 6, validation=validation)
    (folder / "path.pkl").write_bytes(pickle.dumps(path, protocol=4))
    return {"path.scores": path.scores, "path.best": path.model(path.best_index).predict_proba(X)}


def store_steps(folder, X, labels):
    """Pickle each step of `preprocessing`, and return its input and its output."""
    (folder / "steps").mkdir()
    words = np.array(["red", "green", "blue", "dark"])[np.abs(X[:, :4]).astype(int) % 4]
    inputs = {
        "MaxAbsScaler": X,
        "OneHotEncoder": np.c_[labels, words[:, 0]],
        "StandardScaler": X,
        "TfidfTransformer": np.abs(X).round(),
        "TfidfVectorizer": np.array([" ".join(row) for row in words]),
    }
    outputs = {}
    for name in inputs:
        step = getattr(dbcd.preprocessing, name)().fit(inputs[name])
        result = step.transform(inputs[name])
        outputs[f"input of {name}"] = inputs[name]
        outputs[f"output of {name}"] = result.toarray() if sparse.issparse(result) else result
        step.set_params(backend=dbcd.MPIBackend(partition="samples"))
        (folder / "steps" / f"{name}.pkl").write_bytes(pickle.dumps(step, protocol=4))
    return outputs


def store_pipeline(folder):
    """Pickle a pipeline with a `TableEncoder` that was fitted in Python, and what it predicts."""
    frame = pd.read_parquet(folder / "commands" / "train.parquet")
    kinds = ["mass", "age"], ["day"], ["zip", "city", "garage"], ["note"]
    encoder = dbcd.preprocessing.TableEncoder(*kinds, min_count=14, missing=[-999, "unknown"])
    model = make_pipeline(encoder, dbcd.Lasso(alpha=0.01)).fit(frame, frame["cost"])
    (folder / "pipeline.pkl").write_bytes(pickle.dumps(model, protocol=4))
    return {"pipeline.predict": model.predict(frame)}


def store_backend(folder):
    """Pickle a backend none of whose options has its default."""
    backend = dbcd.MPIBackend(None, "features", "torus", True, 3, 1e-4, 1e8)
    (folder / "backend.pkl").write_bytes(pickle.dumps(backend, protocol=4))


def store_matrix(folder, X):
    """Save a matrix with every kind of block, beside its dense form."""
    codes = np.c_[X[:, :3].argmax(axis=1), (100 * X[:, 3]).astype(int)]
    blocks = [
        X[:, :2],
        dbcd.matrices.one_hot(codes),
        np.asfortranarray(3 * X[:, 4:7], np.int8),
        sparse.csr_array(X * (X > 1), dtype=np.float32),
    ]
    matrix = dbcd.matrices.hstack(blocks)
    dbcd.matrices.save(matrix, folder / "matrix")
    sparse.save_npz(folder / "matrix.npz", matrix.tocsr())


def store_table_models(folder, rng):
    """Fit the command's models on every type of column, and keep what they predict."""

    def draw(*values, kind=None):
        return pa.array([values[i] for i in rng.integers(len(values), size=60)], kind)

    days = [date(2017, 12, 2), date(2018, 1, 25), date(2019, 3, 4)]
    moments = [datetime(2020, 1, 2, 3, 4, 5), datetime(2021, 6, 7, 8, 9, 10, 500000)]
    typed = {
        "whole": draw(1, 2, 30),
        "gappy": draw(1, 2, None),
        "long": draw(2**60 + 1, 2**61 + 1, None),
        "real": draw(0.25, 1e-7, 3.0, None),
        "single": draw(0.1, 2.7, 3.0, kind=pa.float32()),
        "decimal": draw(Decimal("1.50"), Decimal("0.10"), Decimal("2.00")),
        "flag": draw(True, False),
        "maybe": draw(True, False, None),
        "day": draw(*days, None),
        "moment": draw(*moments),
        "zoned": draw(*moments, kind=pa.timestamp("us", "Europe/Paris")),
    }
    codes = {f"{name} code": column.take(rng.permutation(60)) for name, column in typed.items()}
    codes["padded code"] = draw("007", "7", "1.10", "1.1", "true", "TRUE", "2.0")
    others = {
        "city": draw("Zürich", "NA", "Paris", None),
        "kind": draw("a", "b").dictionary_encode(),
        "clock": draw(time(18), time(6, 30)),
        "review": draw("good, and cheap", "bad", "not good", None),
        "y": pa.array(rng.standard_normal(60)),
        "label": draw("yes", "no", "perhaps"),
    }
    table = pa.table(typed | codes | others)
    (folder := folder / "tables").mkdir()
    pq.write_table(table, folder / "rows.parquet")
    table.to_pandas().assign(
        share=draw("5%", "12.5%").tolist(),
        price=draw("$1,200.50", "$3").tolist(),
        mass=draw("2 kg", "3.5 kg").tolist(),
        slashed=draw(*(f"{day:%d/%m/%Y}" for day in days)).tolist(),
    ).to_csv(folder / "rows.csv", index=False)

    columns = ["--text=review", *(f"--category={name}" for name in codes)]
    fits = {
        "regressor": "--target y --ignore label --model elastic-net --alpha 0.01 --l1-ratio 0.01",
        "classifier": "--target label --ignore y --model logistic-regression",
    }
    for ending in ("csv", "parquet"):
        rows = str(folder / f"rows.{ending}")
        for name, options in fits.items():
            model = str(folder / f"{name}-{ending}")
            assert not main(["fit", rows, *columns, *options.split(), "-o", f"{model}.joblib"])
            assert not main(["predict", f"{model}.joblib", rows, "-o", f"{model}.txt"])


def interrupt(model, X, y, folder, enough):
    """Fit, saving at every check, until the list of files that were written is `enough`."""
    write, saves = Archive.write, []

    def write_then_stop(archive, path):
        write(archive, path)
        saves.append(path)
        if enough(saves):
            raise KeyboardInterrupt

    with (
        mock.patch.object(Archive, "write", write_then_stop),
        mock.patch.dict(os.environ, DBCD_CHECKPOINT_SECONDS="0"),
        suppress(KeyboardInterrupt),
    ):
        model.set_params(checkpoint_dir=folder).fit(X, y)


def store_checkpoint(folder, X, labels):
    """Interrupt a fit with its first class finished and its second under way."""
    model = dbcd.LinearSVC(C=0.1, loss="hinge", tau=0.5, tol=1e-10, random_state=0, n_jobs=1)
    (folder / "interrupted.pkl").write_bytes(pickle.dumps(model, protocol=4))
    whole = model.fit(X, labels)
    outputs = {"resumed.coef": whole.coef_, "resumed.intercept": whole.intercept_}
    # The objective at the second class's second check, which is the point that is saved.
    outputs["resumed.start"] = whole.history_[1]["objective"][1]
    interrupt(
        model,
        X,
        labels,
        folder / "checkpoint",
        lambda saves: len(saves) - saves.count(saves[0]) == 2,
    )
    return outputs


def store_multinomial_checkpoint(folder, X, labels):
    """Interrupt a fit of many outputs at its third check."""
    model = dbcd.LogisticRegression(l1_ratio=0.5, tol=1e-10, n_jobs=1)
    (folder / "interrupted-multinomial.pkl").write_bytes(pickle.dumps(model, protocol=4))
    outputs = {"multinomial.start": model.fit(X, labels).history_["objective"][2]}
    interrupt(model, X, labels, folder / "multinomial", lambda saves: len(saves) == 3)
    return outputs


def store_cache(folder, rng):
    """A table, the cache that `dbcd fit` makes of it, and the model."""
    rows = [
        f"{rng.choice(['', '-999', 1.5, 7])},{rng.choice(['a', 'b', k])},2024-01-{k % 28 + 1:02},"
        f"{rng.choice(['good film', 'bad'])},{k % 3},{rng.choice(['no', 'yes'])}"
        for k in range(40)
    ]
    (folder / "rows.csv").write_text("\n".join(["x,shop,day,note,weight,y", *rows, ""]))
    command = "fit rows.csv --target y --text note --weight weight --missing -999 --min-count 2"
    command = [*command.split(), "--model", "logistic-regression", "--tol", "1e-10"]
    command += ["--cache", "cache"]
    (folder / "command.json").write_text(json.dumps(command))
    before = os.getcwd()
    os.chdir(folder)
    assert not main([*command, "-o", "model.joblib"])
    predict = "predict model.joblib rows.csv --method predict_proba -o probabilities.txt"
    assert not main(predict.split())
    os.chdir(before)


if __name__ == "__main__":
    folder = Path(__file__).parent / (sys.argv[1] if sys.argv[1:] else dbcd.__version__)
    folder.mkdir()  # What a release has stored is never replaced.
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 9))
    y = X[:, :3] @ [2.0, -1.0, 1.0] + 0.5 * rng.standard_normal(40) + 3
    labels = np.array(["a", "b", "c"])[X[:, :3].argmax(axis=1)]
    outputs = store_models(folder, X, y, labels, sys.argv[2:]) | store_path(folder, X, labels)
    outputs |= store_checkpoint(folder, X, labels)
    if names := [name for name in sys.argv[2:] if name in FITS]:
        store_commands(folder, rng, names)
    if not sys.argv[2:]:
        outputs |= store_multinomial_checkpoint(folder, X, labels)
        outputs |= store_steps(folder, X, labels)
        store_backend(folder)
        store_matrix(folder, X)
        store_table_models(folder, rng)
        store_cache(folder, rng)
        store_commands(folder, rng)
        outputs |= store_with_offsets(folder, X, y, labels) | store_pipeline(folder)
    np.savez_compressed(folder / "recorded.npz", X=X, y=y, labels=labels, **outputs)
