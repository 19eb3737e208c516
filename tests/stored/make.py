"""Store this release's models and a checkpoint, in a new folder named for its version.

Between releases, give the folder's name as an argument.

Run it once for each release, with the oldest dependencies: NumPy 1.26.0 cannot read NumPy 2's
pickles. `make test-oldest` leaves them in build/oldest/.venv.
"""

import os
import pickle
import sys
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
from sklearn.base import is_classifier

import dbcd_sklearn as dbcd
from dbcd_sklearn.checkpoint.archive import Archive

MODELS = [
    dbcd.Lasso(alpha=0.1),
    dbcd.ElasticNet(alpha=0.1, positive=True),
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
    dbcd.PoissonRegressor(alpha=0.1, l1_ratio=0.5),
    dbcd.GammaRegressor(alpha=0.1),
    dbcd.TweedieRegressor(power=1.5, alpha=0.1),
]


def store_models(folder, X, y, labels):
    """Pickle each model, and return what it predicts."""
    outputs = {}
    for model in MODELS:
        name = type(model).__name__
        target = labels if is_classifier(model) else y
        if "MultiTask" in name or hasattr(model, "power"):
            target = outputs[f"target of {name}"] = np.c_[y, -y] if "Multi" in name else np.abs(y)
        model.fit(X, target)
        if name == "Lasso":  # Store a backend too, as a fit under MPI does.
            model.set_params(backend=dbcd.MPIBackend(partition="samples"))
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(model, protocol=4))
        for method in ("predict", "decision_function", "predict_proba"):
            if hasattr(model, method):
                outputs[f"{name}.{method}"] = getattr(model, method)(X)
    return outputs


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


if __name__ == "__main__":
    folder = Path(__file__).parent / (sys.argv[1] if sys.argv[1:] else dbcd.__version__)
    folder.mkdir()  # What a release has stored is never replaced.
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 9))
    y = X[:, :3] @ [2.0, -1.0, 1.0] + 0.5 * rng.standard_normal(40) + 3
    labels = np.array(["a", "b", "c"])[X[:, :3].argmax(axis=1)]
    outputs = store_models(folder, X, y, labels) | store_checkpoint(folder, X, labels)
    outputs |= store_multinomial_checkpoint(folder, X, labels)
    np.savez_compressed(folder / "recorded.npz", X=X, y=y, labels=labels, **outputs)
