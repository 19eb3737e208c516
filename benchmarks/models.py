"""Race the multinomial, multi-task, Poisson and support vector regressions against their peers.

Each solver runs in a process of its own, and tightens its tolerance until it is accurate.
"""

from __future__ import annotations

import json
import math
import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp, xlogy

from benchmarks import output
from benchmarks.data import load_data
from benchmarks.generators import clicks

PEERS = Path(os.environ.get("DBCD_PEERS", Path(__file__).with_name("results") / "peers"))
MANY = 10**6


class Case(NamedTuple):
    #: The class in scikit-learn, and its arguments.
    model: str
    arguments: dict[str, Any]
    data: str
    #: The least objective, from a fit whose gap was under a hundredth of the accuracy.
    optimum: float
    #: The peers that could be fastest, each with the first tolerance to try.
    peers: dict[str, float]
    accuracy: float = 1e-6


# The L1 strengths are 100 times weaker than those at which the first coefficient appears.
CASES = {
    "multinomial L2, news20": Case(
        "LogisticRegression", {"C": 1.0}, "news20_bigram", 25081.1676, {"sag": 3e-3, "lbfgs": 1e-5}
    ),
    "multinomial L2, mnist": Case(
        "LogisticRegression", {"C": 1.0}, "mnist10k", 485.030527, {"newton-cg": 1e-6, "lbfgs": 1e-6}
    ),
    "multinomial L1, news20": Case(
        "LogisticRegression",
        {"C": 2.797803949409331, "l1_ratio": 1.0},
        "news20_bigram",
        43756.9738555,
        {"glmnet": 1e-7, "saga": 1e-3},
    ),
    "multinomial L1, mnist": Case(
        "LogisticRegression",
        {"C": 0.06099709561909579, "l1_ratio": 1.0},
        "mnist10k",
        261.590701763,
        {"glmnet": 1e-7, "saga": 1e-3},
    ),
    "multi-task, mnist's halves": Case(
        "MultiTaskLasso",
        {"alpha": 0.03639367376640799},
        "halves",
        128.161652609,
        {"sklearn": 1e-3, "skglm": 1e-3},
    ),
    "Poisson, click counts": Case(
        "PoissonRegressor", {"alpha": 1e-5}, "counts", 0.427141364, {"sklearn": 1e-6, "glum": 1e-4}
    ),
    "SVR, imdb's stars": Case(
        "LinearSVR", {"C": 1.0, "epsilon": 0.5}, "imdb_bigram", 27209.5247, {"sklearn": 0.01}, 1e-4
    ),
}


def load(name: str) -> tuple[Any, np.ndarray]:
    if name == "halves":
        X = load_data("mnist10k")[0]
        return X[:, :392].copy(), X[:, 392:].copy()
    if name == "counts":
        X, rng = clicks(250_000, scale=0.25)[0], np.random.default_rng(0)
        effects = 0.25 * rng.normal(size=X.shape[1]) * (rng.random(X.shape[1]) < 0.3)
        return X, rng.poisson(np.exp(X @ effects - 0.5)).astype(np.float64)
    return load_data(name)


def objective(case: Case, X: Any, y: np.ndarray, coef: np.ndarray, intercept: Any) -> float:
    z, given = X @ coef.T + intercept, case.arguments
    if case.model == "LogisticRegression":
        loss = (logsumexp(z, axis=1) - z[np.arange(len(y)), y.astype(int)]).sum()
        return given["C"] * loss + (np.abs(coef) if "l1_ratio" in given else coef**2 / 2).sum()
    if case.model == "MultiTaskLasso":
        return ((y - z) ** 2).sum() / (2 * len(y)) + given["alpha"] * np.linalg.norm(
            coef, axis=0
        ).sum()
    if case.model == "PoissonRegressor":
        return np.mean(xlogy(y, y) - y * z - y + np.exp(z)) + given["alpha"] * coef @ coef / 2
    loss = np.maximum(np.abs(y - z) - given["epsilon"], 0).sum()
    return given["C"] * loss + (coef @ coef + np.sum(intercept) ** 2) / 2


def estimator(case: Case, solver: str, tol: float, n_samples: int) -> Any:
    given = case.arguments
    if solver == "ours":
        import dbcd_sklearn

        return getattr(dbcd_sklearn, case.model)(tol=tol, max_iter=MANY, random_state=0, **given)
    if solver == "glmnet":
        from glmnet import MultiClassNet
        from glmnet.paths.fastnet import FastNetControl

        control = FastNetControl(fdev=0, devmax=1, thresh=tol, maxit=MANY)
        strengths = np.array([1 / (given["C"] * n_samples)])
        return MultiClassNet(lambda_values=strengths, standardize=False, control=control)
    if solver == "glum":
        from glum import GeneralizedLinearRegressor

        return GeneralizedLinearRegressor(
            family="poisson", l1_ratio=0, gradient_tol=tol, solver="lbfgs", max_iter=MANY, **given
        )
    if solver == "skglm":
        from skglm import MultiTaskLasso

        model = MultiTaskLasso(tol=tol, **given)
        return model.fit(np.eye(9), np.eye(9))  # Compiles it.
    from sklearn import linear_model, svm

    kind = getattr(svm if case.model == "LinearSVR" else linear_model, case.model)
    return kind(
        tol=tol, max_iter=MANY, **given, **({} if solver == "sklearn" else {"solver": solver})
    )


def climb(name: str, solver: str, tol: float, limit: float) -> None:
    """Print the time of the first accurate fit. One that exceeds the limit ends the process."""
    warnings.simplefilter("ignore")
    case = CASES[name]
    X, y = load(case.data)
    for _ in range(12):
        model = estimator(case, solver, tol, len(y))
        signal.setitimer(signal.ITIMER_REAL, limit)
        started = time.perf_counter()
        if solver == "glmnet":
            model.fit(X.tocsc() if sp.issparse(X) else X, y.astype(int))
            model.coef_, model.intercept_ = model.coefs_[-1].T, model.intercepts_[-1]
        else:
            model.fit(X, y)
        seconds = time.perf_counter() - started
        signal.setitimer(signal.ITIMER_REAL, 0)
        error = objective(case, X, y, model.coef_, model.intercept_) / case.optimum - 1
        print(name, solver, f"tol {tol:.0e}: {seconds:.2f} s, error {error:.1e}", file=sys.stderr)
        if error < -case.accuracy / 10:
            raise ValueError(f"{name}: the stored optimum is beaten by {-error:.1e}")
        if error <= case.accuracy:
            print(seconds)
            return
        tol /= math.sqrt(10)
    print("nan")


def seconds_of(name: str, solver: str, tol: float, limit: float) -> float:
    """Infinite if a fit took over `limit`, and NaN if none was accurate."""
    python = sys.executable if solver == "ours" else PEERS / "bin" / "python"
    command = [python, "-m", "benchmarks.models", "--climb", json.dumps([name, solver, tol, limit])]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    if done.returncode == -signal.SIGALRM:
        return math.inf
    done.check_returncode()
    return float(done.stdout.split()[-1])


def main() -> None:
    parser = output.script_parser(__doc__)
    parser.add_argument("words", nargs="*", help="parts of the problems' names")
    parser.add_argument("--patience", type=float, default=10, help="a peer's time, over ours")
    parser.add_argument("--climb", help="for this script's own processes")
    options = parser.parse_args()
    if options.climb:
        return climb(*json.loads(options.climb))
    rows = []
    for name in [name for name in CASES if all(word in name for word in options.words)]:
        first = 1e-2 if "L1" in name else 3 * CASES[name].accuracy
        ours = seconds_of(name, "ours", first, 600)
        limit = options.patience * ours
        times = {
            peer: seconds_of(name, peer, tol, limit) for peer, tol in CASES[name].peers.items()
        }
        done = {peer: seconds for peer, seconds in times.items() if math.isfinite(seconds)}
        if done:
            best = min(done, key=done.__getitem__)
            rows.append([name, ours, f"{best} {done[best]:.3g}", done[best] / ours])
        else:
            rows.append(
                [
                    name,
                    ours,
                    f"none of {', '.join(times)} in {limit:.3g}",
                    f"over {options.patience:g}",
                ]
            )
    text = output.table(["problem", "ours, seconds", "fastest peer", "lead"], rows)
    output.publish(text, "benchmarks.md", "models", write=not (options.small or options.words))


if __name__ == "__main__":
    main()
