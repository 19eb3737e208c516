"""What changing the import brings: default settings on both sides, one fit in a fresh process."""

from __future__ import annotations

import importlib
import signal
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold

from benchmarks import output, race
from benchmarks.data import load_data, load_raw
from benchmarks.generators import clicks, correlated, embeddings
from benchmarks.processes import call, timed
from benchmarks.solvers import OURS, scikit_learn

#: How far our objective may lie above scikit-learn's, relatively.
SLACK = 1e-3
SIDES = ("sklearn", OURS)
HEADER = ("fit", "data", "ours, s", "scikit-learn, s", "lead", "F ours / theirs - 1", "notes")
SHUFFLED = partial(KFold, shuffle=True, random_state=0)

Data = tuple[Any, np.ndarray]


def _real(name: str, rule: Callable[[np.ndarray], np.ndarray] = np.asarray) -> Data:
    X, y = load_data(name)
    return X, rule(y).astype(np.float64)


def _imdb_counts() -> Data:
    X, y = load_raw("imdb_bigram")
    return X, y > 5


def _mnist_pixels() -> Data:
    X, y = load_raw("mnist10k")
    return X / 255, y


def _mnist_halves() -> Data:
    X, _ = load_data("mnist10k")
    return X[:, :392].copy(), X[:, 392:492].copy()


DATA: dict[str, Callable[[], Data]] = {
    "clicks": partial(clicks, 10**6),
    "embeddings": partial(embeddings, 100_000, 768, 2),
    "correlated-small": partial(correlated, 500, 60, 0.5),
    "correlated-wide": partial(correlated, 600, 2000, 0.7),
    "correlated-large": partial(correlated, 8000, 5000, 0.5),
    "covtype": partial(_real, "covtype", lambda y: y == 2),
    "gordon": partial(_real, "gordon", lambda y: y == 1),
    "imdb": partial(_real, "imdb_bigram", lambda y: y > 5),
    "imdb-stars": partial(_real, "imdb_bigram"),
    "imdb-counts": _imdb_counts,
    "mnist": partial(_real, "mnist10k"),
    "mnist-pixels": _mnist_pixels,
    "mnist-halves": _mnist_halves,
    "news20": partial(_real, "news20_bigram"),
}


class Fit(NamedTuple):
    #: One of lasso, lassocv, l1logistic, l2logistic and svc.
    model: str
    data: str
    #: `level` stands for an `alpha` of `alpha_max / level`.
    arguments: dict[str, Any]
    #: Seconds after which the fit is given up.
    limit: float = 60

    @property
    def title(self) -> str:
        names = {"l1logistic": "L1 logistic", "l2logistic": "L2 logistic", "svc": "`LinearSVC`"}
        words = [(names | {"lasso": "`Lasso`", "lassocv": "`LassoCV`"})[self.model]]
        for name, value in self.arguments.items():
            if name == "cv":
                words.append(f"{value.n_splits} shuffled folds")
            else:
                words.append(f"`alpha_max / {value}`" if name == "level" else f"`{name}={value}`")
        return ", ".join(words)


FITS = {
    f"{fit.model}-{fit.data}": fit
    for fit in [
        Fit("lasso", "clicks", {"alpha": 2e-6}),
        Fit("lasso", "correlated-large", {"level": 500}),
        Fit("lasso", "mnist-halves", {"alpha": 0.01}),
        Fit("lassocv", "correlated-small", {}),
        Fit("lassocv", "correlated-wide", {"n_jobs": 2}),
        Fit("lassocv", "mnist", {"n_jobs": 2}),
        Fit("lassocv", "covtype", {"n_jobs": 2}),
        Fit("lassocv", "gordon", {"n_jobs": 2, "eps": 0.01, "cv": SHUFFLED(5)}),
        Fit(
            "lassocv", "imdb-stars", {"n_jobs": 2, "eps": 0.1, "alphas": 10, "cv": SHUFFLED(3)}, 20
        ),
        Fit("l1logistic", "clicks", {"C": 0.5}),
        Fit("l1logistic", "imdb-counts", {"C": 1}),
        Fit("l2logistic", "clicks", {"C": 0.2}),
        Fit("l2logistic", "embeddings", {"C": 1}),
        Fit("l2logistic", "imdb", {"C": 10}),
        Fit("svc", "clicks", {"C": 0.05}),
        Fit("svc", "mnist-pixels", {}),
        Fit("svc", "news20", {}),
    ]
}


def _estimator(fit: Fit, side: str, X: Any, y: np.ndarray) -> Any:
    package = importlib.import_module("dbcd_sklearn") if side == OURS else scikit_learn()
    arguments = dict(fit.arguments)
    if "level" in arguments:
        arguments["alpha"] = np.abs(X.T @ (y - y.mean())).max() / len(y) / arguments.pop("level")
    if fit.model == "l2logistic":
        kind = package.SparseLogisticRegression if side == OURS else LogisticRegression
        return kind(l1_ratio=0.0, **arguments)
    names = {"lasso": "Lasso", "lassocv": "LassoCV", "svc": "LinearSVC"}
    return getattr(package, names.get(fit.model, "SparseLogisticRegression"))(**arguments)


def _objective(kind: str, model: Any, X: Any, y: np.ndarray, alpha: float | None) -> float:
    """Summed over targets or classes. Only `LinearSVC` penalises its intercept."""
    coef = np.atleast_2d(model.coef_).astype(np.float64)
    scores = X @ coef.T + model.intercept_
    if alpha is not None:
        residuals = y.reshape(scores.shape) - scores
        return float((residuals**2).sum() / len(y) / 2 + alpha * np.abs(coef).sum())
    margins = np.where(y[:, None] == model.classes_[-len(coef) :], scores, -scores)
    if kind == "svc":
        losses = np.maximum(1 - margins, 0) ** 2
        return float(model.C * losses.sum() + ((coef**2).sum() + (model.intercept_**2).sum()) / 2)
    penalty = np.abs(coef).sum() if kind == "l1logistic" else (coef**2).sum() / 2
    return float(model.C * np.logaddexp(0, -margins).sum() + penalty)


def fit_once(name: str, side: str, alpha: float | None) -> race.Result:
    """Time one fit; the time limit ends this process. A Lasso is judged at `alpha` if given."""
    fit = FITS[name]
    X, y = DATA[fit.data]()
    model = _estimator(fit, side, X, y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        signal.setitimer(signal.ITIMER_REAL, fit.limit)
        seconds = timed(partial(model.fit, X, y))
        signal.setitimer(signal.ITIMER_REAL, 0)
    alpha = alpha or getattr(model, "alpha_", getattr(model, "alpha", None))
    return {
        "seconds": seconds,
        "converged": not any(each.category is ConvergenceWarning for each in caught),
        "alpha": alpha,
        "F": _objective(fit.model, model, X, y, alpha),
        "held_out": model.mse_path_.mean(axis=1) if fit.model == "lassocv" else None,
    }


def _read(name: str, side: str) -> race.Result | None:
    return race.read("everyday", name, side, 0)


def measure(names: list[str], run: str, sides: tuple[str, ...] = SIDES) -> None:
    """Time and store the fits that this run has not finished yet."""
    for name in names:
        if all((_read(name, side) or {}).get("run") == run for side in sides):
            continue
        for side in sides:
            alpha = (_read(name, "sklearn") or {}).get("alpha") if side == OURS else None
            try:
                result = call(fit_once, name, side, alpha)
            except subprocess.CalledProcessError as error:
                if error.returncode != -signal.SIGALRM:
                    raise
                result = {"failure": f"over {FITS[name].limit:g}"}
            print(name, f"{side}:", _time(result), "s", file=sys.stderr)
            race.write("everyday", name, side, 0, result | {"run": run})


def _time(result: race.Result | None) -> str:
    return (result.get("failure") or output.cell(result["seconds"])) if result else "not run"


def _row(name: str) -> list[str]:
    fit, theirs, ours = FITS[name], *(_read(name, side) or {} for side in SIDES)
    lead = excess = ""
    notes = [
        f"{who} did not converge"
        for who, result in (("we", ours), ("scikit-learn", theirs))
        if not result.get("converged", True)
    ]
    if "seconds" in ours and "failure" in theirs:
        lead = f"over {fit.limit / ours['seconds']:.1f}x"
    elif "seconds" in ours and "seconds" in theirs:
        ratio, above = theirs["seconds"] / ours["seconds"], ours["F"] / theirs["F"] - 1
        lead = f"**{ratio:.2f}x, a loss**" if ratio < 1 else f"{ratio:.1f}x"
        excess = f"**{above:.0e}, too high**" if above > SLACK else f"{above:.0e}"
        if ours["held_out"]:
            apart = np.abs(np.divide(ours["held_out"], theirs["held_out"]) - 1).max()
            notes.append(f"held-out errors within {apart:.0e}")
    if lead and ours["run"] != theirs["run"]:
        lead += " (across runs)"
    return [fit.title, fit.data, _time(ours), _time(theirs), lead, excess, "; ".join(notes)]


def summary(names: list[str]) -> str:
    return output.table(HEADER, map(_row, names))
