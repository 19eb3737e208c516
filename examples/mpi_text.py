"""From files of text to a tuned classifier, on several ranks.

    mpirun -n 3 python -m mpi4py examples/mpi_text.py [FILE ...]

The files are tables with the columns `text` and `label`. Without any, it writes SciPy's docstrings
to the folder `docstrings`, labelled by subpackage. The model goes to `text.joblib`.
"""

import inspect
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from mpi4py import MPI
from scipy import linalg, ndimage, signal, stats
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold, train_test_split
from sklearn.pipeline import Pipeline

from dbcd_sklearn import MPIBackend, SparseLogisticRegression
from dbcd_sklearn.datasets import load_table
from dbcd_sklearn.preprocessing import TfidfVectorizer
from dbcd_sklearn.tuning import global_scorer


def write_docstrings(folder):
    """One file for each label, so that no rank's share is typical."""
    folder.mkdir(exist_ok=True)
    for module in (linalg, ndimage, signal, stats):
        functions = inspect.getmembers(module, inspect.isfunction)
        # The examples would give the answer away, since they import the subpackage.
        texts = [(function.__doc__ or "").split("Examples\n")[0] for _, function in functions]
        table = pd.DataFrame({"text": texts, "label": module.__name__})
        table.to_csv(folder / f"{module.__name__}.csv.gz", index=False)


world, backend = MPI.COMM_WORLD, MPIBackend(partition="samples")
if not sys.argv[1:] and world.rank == 0:
    write_docstrings(Path("docstrings"))
world.Barrier()

X, y = load_table(sys.argv[1:] or "docstrings", "label", ["text"], backend)  # This rank's rows.
X_train, X_test, y_train, y_test = train_test_split(X.fillna(""), y, random_state=0)

vectorizer = TfidfVectorizer(stop_words="english", sublinear_tf=True, backend=backend)
pipeline = Pipeline(
    [
        ("columns", make_column_transformer((vectorizer, "text"), verbose_feature_names_out=False)),
        ("model", SparseLogisticRegression(random_state=0, backend=backend)),
    ]
)
search = GridSearchCV(
    pipeline,
    {"columns__tfidfvectorizer__min_df": [1, 3], "model__C": [3, 30]},
    scoring=global_scorer("accuracy"),  # Over all ranks' rows, so that all pick the same.
    cv=KFold(3, shuffle=True, random_state=0),
).fit(X_train, y_train)
accuracy = search.score(X_test, y_test)

if world.rank == 0:
    best = search.best_estimator_
    print(f"On {world.size} ranks, the best is {search.best_params_}")
    print(f"Accuracy on held-out documents: {accuracy:.2f}")
    words = best["columns"].get_feature_names_out()
    coefs = best["model"].coef_  # Of two classes, only the second has a row.
    for label, coef in zip(best.classes_[-len(coefs) :], coefs, strict=True):
        print(f"{label}: {', '.join(words[np.argsort(-coef)[:5]])}")
    joblib.dump(best, "text.joblib")  # It predicts where there is no MPI.
