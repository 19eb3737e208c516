"""Ordinary fits that defeat a method chosen by size alone, timed beside scikit-learn's.

usage: python -m benchmarks.hard_cases [--small]
The tests assert the counted work of the same fits. Times are CPU seconds on one thread.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn import linear_model, svm
from threadpoolctl import threadpool_limits

import dbcd_sklearn
from benchmarks import output
from benchmarks.generators import correlated


class Case(NamedTuple):
    estimator: str
    arguments: dict[str, Any]
    data: Callable[[], tuple[Any, Any]]
    #: The most passes that a test allows.
    passes: int

    def model(self, package: Any) -> Any:
        return getattr(package, self.estimator)(**self.arguments)


def one_hot_fields(rng: np.random.Generator, n: int, levels: list[int]) -> Any:
    """A field for each count of levels, whose first levels are the most frequent."""
    starts = np.cumsum([0, *levels])
    codes = (rng.random((n, len(levels))) ** 2 * levels).astype(int) + starts[:-1]
    pointers = np.arange(n + 1, dtype=np.int32) * len(levels)
    parts = np.ones(codes.size), codes.ravel().astype(np.int32), pointers
    return sparse.csr_matrix(parts, (n, starts[-1]))


def survey(n: int, n_columns: int, n_classes: int = 2) -> tuple[Any, Any]:
    """One-hot fields beside a raw age and raw hours. With no classes, the target is a score."""
    rng = np.random.default_rng(0)
    levels = [5, 12, 40, n_columns - 59]
    fields, raw = one_hot_fields(rng, n, levels), rng.normal([40, 38], [13, 11], (n, 2)).round()
    width = n_classes if n_classes > 2 else 1
    scores = fields @ rng.normal(size=(n_columns - 2, width)) + rng.logistic(size=(n, width))
    scores += (raw - 39) @ rng.normal(0, 0.05, (2, width))
    y = scores.argmax(axis=1) if width > 1 else scores[:, 0] > 0 if n_classes else 10 * scores[:, 0]
    return sparse.hstack([fields, raw], format="csr"), y


def areas() -> tuple[Any, Any]:
    """Counts, from one-hot fields beside raw areas and years."""
    rng = np.random.default_rng(0)
    fields, area = one_hot_fields(rng, 2500, [8, 25, 80, 200]), rng.lognormal(8, 1, (2500, 4))
    X = sparse.hstack([fields, area, rng.integers(1950, 2010, (2500, 3))], format="csr")
    return X, rng.poisson(np.exp(4 + fields @ rng.normal(0, 0.2, 313) + area[:, 0] / 1e5))


def policies(n: int) -> tuple[Any, Any]:
    """Claim counts of insurance policies in one-hot fields."""
    rng = np.random.default_rng(0)
    X = one_hot_fields(rng, n, [3, 8, 20, 60])
    return X, rng.poisson(0.1 * np.exp(X @ rng.normal(0, 0.4, X.shape[1])))


def wide_counts() -> tuple[Any, Any]:
    X, y = correlated(200, 4000, 0.9)
    return np.c_[X, np.ones(200)], np.random.default_rng(0).poisson(np.exp(y / y.std()))


def wide_labels() -> tuple[Any, Any]:
    X, y = correlated(100, 5000, 0.9)
    return 10 * X, y > 0


def prices() -> tuple[Any, Any]:
    """Two large targets, on one-hot fields whose levels add up to a constant."""
    rng = np.random.default_rng(0)
    X = one_hot_fields(rng, 800, [2, 3, 5, 6]).toarray()
    return X, X @ rng.normal(0, [5000, 300], (16, 2)) + rng.normal(2e4, [3000, 8000], (800, 2))


def many_classes() -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    y = rng.integers(500, size=10_000)
    return rng.normal(size=(10_000, 30)) + 0.5 * rng.normal(size=(500, 30))[y], y


CASES = {
    "svc-3001": Case("LinearSVC", {}, partial(survey, 10_000, 3001), 500),
    "svc-3000": Case("LinearSVC", {}, partial(survey, 10_000, 3000), 500),
    "svc-weak": Case("LinearSVC", {"C": 100}, partial(survey, 10_000, 5000), 1500),
    "svc-wide": Case("LinearSVC", {"dual": False}, wide_labels, 300),
    "hinge-raw": Case("LinearSVC", {"loss": "hinge", "C": 10}, partial(survey, 3000, 130), 600),
    "hinge-5000": Case("LinearSVC", {"loss": "hinge"}, partial(survey, 10_000, 5000), 4000),
    "svr-raw": Case("LinearSVR", {"C": 100}, partial(survey, 3600, 900, 0), 1500),
    "logistic-raw": Case("LogisticRegression", {"C": 10}, partial(survey, 5000, 500, 10), 800),
    "poisson-raw": Case("PoissonRegressor", {"alpha": 0.1}, areas, 500),
    "poisson-ones": Case("PoissonRegressor", {}, wide_counts, 200),
    "tasks": Case("MultiTaskLasso", {"alpha": 0.1}, prices, 30),
    "500-classes": Case("LogisticRegression", {}, many_classes, 150),
}


def main() -> None:
    parser = output.script_parser(__doc__)
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for name in ["tasks"] if options.small else CASES:
        case = CASES[name]
        X, y = case.data()
        ours = case.model(dbcd_sklearn).set_params(n_jobs=1, random_state=0)
        theirs, seconds = case.model(svm if "SV" in case.estimator else linear_model), []
        for model in (ours, theirs):
            with threadpool_limits(1):
                started = time.process_time()
                model.fit(X, y)
                seconds.append(time.process_time() - started)
        work = int(np.max(ours.n_iter_)), bool(ours.converged_)
        rows.append([name, seconds[0], *work, seconds[1], int(np.max(theirs.n_iter_))])
    header = "fit", "ours, s", "passes", "converged", "scikit-learn, s", "its iterations"
    output.publish(output.table(header, rows), "benchmarks.md", "hard-cases", not options.small)


if __name__ == "__main__":
    main()
