"""Race the multinomial, multi-task, Poisson and support vector regressions against their peers.

Each solver runs in a process of its own, at the loosest tolerance that is accurate.
"""

from __future__ import annotations

import json
import math
import signal
import subprocess
import sys
import time
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp, xlogy

from benchmarks import output, race
from benchmarks.data import load_data
from benchmarks.generators import clicks
from benchmarks.processes import ROOT, plain_environment
from benchmarks.solvers import OURS
from benchmarks.worker import interpreter

LOOSEST = 1.0
MANY = 10**6


class Case(NamedTuple):
    #: The class in scikit-learn, and its arguments.
    model: str
    arguments: dict[str, Any]
    data: str
    #: The least objective, from a fit whose gap was under a hundredth of the accuracy.
    optimum: float
    #: Seconds after which a fit is given up.
    limit: float
    #: Where the search for our tolerance starts, and for each peer's. That only saves time.
    first_tol: float
    peers: dict[str, float]
    accuracy: float = 1e-6


_LOGISTIC = partial(Case, "LogisticRegression")
# The L1 strengths are 100 times weaker than those at which the first coefficient appears.
CASES = {
    "multinomial-l2-news20": _LOGISTIC(
        {"C": 1.0}, "news20_bigram", 25081.1676, 20, 1e-5, {"sag": 1e-2, "glmnet": 1e-4}
    ),
    "multinomial-l2-mnist": _LOGISTIC(
        {"C": 1.0}, "mnist10k", 485.030527, 35, 1e-5, {"newton-cg": 3e-6, "lbfgs": 1e-5}
    ),
    "multinomial-l1-news20": _LOGISTIC(
        {"C": 2.797803949409331, "l1_ratio": 1.0},
        *("news20_bigram", 43756.9738555, 20, 3e-2, {"glmnet": 1e-5, "saga": 1.0}),
    ),
    "multinomial-l1-mnist": _LOGISTIC(
        {"C": 0.06099709561909579, "l1_ratio": 1.0},
        *("mnist10k", 261.590701763, 15, 3e-2, {"glmnet": 1e-6, "saga": 1e-2}),
    ),
    "multi-task-mnist": Case(
        "MultiTaskLasso",
        {"alpha": 0.03639367376640799},
        *("halves", 128.161652609, 15, 1e-5, {"glmnet": 1e-5, "sklearn": 0.1, "skglm": 0.1}),
    ),
    "poisson-clicks": Case(
        "PoissonRegressor",
        {"alpha": 1e-5},
        *("counts", 0.427141364, 15, 1e-5, {"sklearn": 3e-6, "glum": 1e-4, "glmnet": 1e-7}),
    ),
    "svr-imdb": Case(
        "LinearSVR",
        {"C": 1.0, "epsilon": 0.5},
        *("imdb_bigram", 27209.5247, 10, 3e-4, {"sklearn": 0.03}, 1e-4),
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
    if solver == OURS:
        import dbcd_sklearn

        return getattr(dbcd_sklearn, case.model)(tol=tol, max_iter=MANY, random_state=0, **given)
    if solver == "glmnet":
        import glmnet
        from glmnet.paths.fastnet import FastNetControl

        control = FastNetControl(fdev=0, devmax=1, thresh=tol, maxit=MANY)
        strengths = np.array([given.get("alpha") or 1 / (given["C"] * n_samples)])
        kinds = {"MultiTaskLasso": glmnet.MultiGaussNet, "PoissonRegressor": glmnet.FishNet}
        ratio = given.get("l1_ratio", float(case.model == "MultiTaskLasso"))
        return kinds.get(case.model, glmnet.MultiClassNet)(
            lambda_values=strengths, alpha=ratio, standardize=False, control=control
        )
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


def climb(name: str, solver: str, tol: float) -> None:
    """Print the tolerance and time of each fit, until the loosest accurate one is known.

    It starts at `tol`, and goes looser or tighter. A fit over the time limit ends the process.
    """
    warnings.simplefilter("ignore")
    case = CASES[name]
    X, y = load(case.data)
    outcomes = set()
    while len(outcomes) < 2 and 1e-13 < tol < 20:
        model = estimator(case, solver, tol, len(y))
        signal.setitimer(signal.ITIMER_REAL, case.limit)
        started = time.perf_counter()
        if solver == "glmnet":
            target = y.astype(int) if case.model == "LogisticRegression" else y
            model.fit(X.tocsc() if sp.issparse(X) else X, target)
            model.coef_, model.intercept_ = model.coefs_[-1].T, model.intercepts_[-1]
        else:
            model.fit(X, y)
        seconds = time.perf_counter() - started
        signal.setitimer(signal.ITIMER_REAL, 0)
        error = objective(case, X, y, model.coef_, model.intercept_) / case.optimum - 1
        print(name, solver, f"tol {tol:.0e}: {seconds:.2f} s, error {error:.1e}", file=sys.stderr)
        if error < -case.accuracy / 10:
            raise ValueError(f"{name}: the stored optimum is beaten by {-error:.1e}")
        accurate = bool(error <= case.accuracy)
        print(json.dumps({"tol": tol, "seconds": seconds, "accurate": accurate}), flush=True)
        outcomes.add(accurate)
        tol *= math.sqrt(10) ** (1 if accurate else -1)


def _measure(name: str, solver: str, tol: float) -> race.Result:
    """The quickest accurate fit. Without one, a looser fit has shown that the limit is at fault."""
    command = [interpreter(solver), "-m", "benchmarks.models", json.dumps([name, solver, tol])]
    done = subprocess.run(
        command, cwd=ROOT, env=plain_environment(), stdout=subprocess.PIPE, text=True
    )
    if done.returncode != -signal.SIGALRM:
        done.check_returncode()
    fits = [json.loads(line) for line in done.stdout.splitlines() if line.startswith("{")]
    if not fits and tol < LOOSEST:
        return _measure(name, solver, min(30 * tol, LOOSEST))
    failure = "never accurate" if done.returncode == 0 else f"over {CASES[name].limit:g} s"
    accurate = [fit for fit in fits if fit["accurate"]]
    return min(accurate, key=lambda fit: fit["seconds"], default={"failure": failure})


def _read(name: str, solver: str) -> race.Result:
    return race.read("models", name, solver, 0) or {"failure": "not run"}


def measure(names: list[str], run: str, only: str | None = None) -> None:
    """Time and store the problems that this run has not finished yet."""
    for name in names:
        case = CASES[name]
        sides = {"ours": {OURS: case.first_tol}, "peers": case.peers}
        solvers = sides[only] if only else sides["ours"] | sides["peers"]
        if not all(_read(name, solver).get("run") == run for solver in solvers):
            for solver, tol in solvers.items():
                race.write("models", name, solver, 0, _measure(name, solver, tol) | {"run": run})


def summary(names: list[str]) -> str:
    """A peer that was stopped counts as if it had finished at the limit."""
    rows, leads = [], []
    for name in names:
        case, ours = CASES[name], _read(name, OURS).get("seconds", math.nan)
        peers = {peer: _read(name, peer) for peer in case.peers}
        times = {peer: result.get("seconds", math.inf) for peer, result in peers.items()}
        cells = [
            f"{peer} {peers[peer].get('failure') or output.cell(times[peer])}"
            for peer in sorted(times, key=times.__getitem__)
        ]
        best = min(times.values())
        leads.append(min(best, case.limit) / ours)
        rows.append(
            [name, ours, "; ".join(cells), "over " * math.isinf(best) + f"{leads[-1]:.1f}x"]
        )
    table = output.table(["problem", "ours", "peers", "lead"], rows)
    mean = math.exp(np.log(leads).mean())
    return f"{table}\n\nGeometric mean of the lead: at least **{mean:.1f}x**."


if __name__ == "__main__":
    climb(*json.loads(sys.argv[1]))
