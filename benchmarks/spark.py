"""Two ranks against Spark MLlib on two cores, on the click log, to an error of 1e-6."""

from __future__ import annotations

import json
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import dump_svmlight_file

from benchmarks import output
from benchmarks.data import cache_folder
from benchmarks.processes import ROOT, call, plain_environment, timed
from benchmarks.rank_fits import CLICK_FITS, FITS, PART_ROWS, click_rows, on_ranks, own_rows
from benchmarks.worker import interpreter

ACCURACY, MOST_ITERATIONS = 1e-6, 80
MODELS = {name: FITS[name][1] for name in CLICK_FITS[:2]}
TOLERANCES = [float(f"{digit}e{power}") for power in range(-1, -5, -1) for digit in (3, 1)]


def mean_penalty(model: Any, n_rows: int) -> float:
    """The strength beside the mean loss, which is Spark's `regParam`."""
    return 1 / (model.C * n_rows) if hasattr(model, "C") else model.alpha


def objective(model: Any, X: Any, y: np.ndarray, fit: dict[str, Any]) -> float:
    scores = X @ np.array(fit["coef"]) + fit["intercept"]
    losses = np.logaddexp(0, scores) - y * scores if hasattr(model, "C") else (y - scores) ** 2 / 2
    return losses.mean() + mean_penalty(model, len(y)) * np.abs(fit["coef"]).sum()


def fit_ours(name: str, tol: float, repeats: int) -> dict[str, Any]:
    model = on_ranks(MODELS[name], tol=tol)
    seconds = timed(partial(model.fit, *own_rows("clicks", False)), repeats, ranks=True)
    coef, intercept = model.coef_.ravel(), np.ravel(model.intercept_)[0]
    return {"seconds": seconds, "coef": coef, "intercept": intercept}


def fit_spark(X: Any, y: np.ndarray, iterations: list[int]) -> list[dict[str, Any]]:
    rows = cache_folder() / "clicks.svm"
    if not rows.exists():
        dump_svmlight_file(X, y, str(rows.with_suffix(".part")), zero_based=False)
        rows.with_suffix(".part").replace(rows)
    jobs = [
        {"logistic": hasattr(model, "C"), "penalty": mean_penalty(model, len(y)), "iterations": n}
        for model, n in zip(MODELS.values(), iterations, strict=True)
    ]
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder) / "answer.json"
        job = json.dumps([str(rows), X.shape[1], jobs, str(answer)])
        command = [interpreter("spark"), "-m", "benchmarks.spark_fits", job]
        subprocess.run(command, cwd=ROOT, env=plain_environment(), check=True)
        return json.loads(answer.read_text())


def spark_iterations(X: Any, y: np.ndarray, optima: list[float]) -> list[int]:
    """The fewest that are accurate, from one long run. No `tol` could stop Spark sooner."""
    saved = cache_folder() / "spark-iterations.json"
    if not saved.exists():
        fits, counts = fit_spark(X, y, [MOST_ITERATIONS] * len(MODELS)), []
        for model, fit, optimum in zip(MODELS.values(), fits, optima, strict=True):
            values = np.array(fit["history"]) / fit["history"][-1] * objective(model, X, y, fit)
            counts.append(int(np.flatnonzero(values <= optimum * (1 + ACCURACY))[0]))
        saved.write_text(json.dumps(counts))
    return json.loads(saved.read_text())


def main() -> None:
    small = output.script_parser(__doc__).parse_args().small
    X, y = click_rows(0, 16 * PART_ROWS)
    optima = [
        objective(model, X, y, call(fit_ours, name, 1e-6, 1, ranks=2))
        for name, model in MODELS.items()
    ]
    iterations = spark_iterations(X, y, optima)
    if small:
        print("Spark's iterations:", iterations)
        return
    rows = []
    for (name, model), optimum, n, theirs in zip(
        MODELS.items(), optima, iterations, fit_spark(X, y, iterations), strict=True
    ):
        for tol in TOLERANCES:
            ours = call(fit_ours, name, tol, 3, ranks=2)
            errors = [objective(model, X, y, fit) / optimum - 1 for fit in (ours, theirs)]
            if errors[0] <= ACCURACY:
                break
        default = call(fit_ours, name, 1e-4, 3, ranks=2)
        cells = [f"{theirs['seconds']:.1f} ({n} iterations, {errors[1]:.0e})"]
        cells.append(f"{ours['seconds']:.2f} (`tol={tol:g}`, {errors[0]:.0e})")
        leads = [f"{theirs['seconds'] / fit['seconds']:.0f}x" for fit in (ours, default)]
        rows.append([name, *cells, *leads])
    header = [
        "fit",
        "Spark, s (error)",
        "two ranks, s (error)",
        "lead",
        "lead at our default `tol`",
    ]
    output.publish(output.table(header, rows), "benchmarks.md", "spark")


if __name__ == "__main__":
    main()
