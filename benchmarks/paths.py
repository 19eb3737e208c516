"""Four regularisation paths and a quantile fit, beside the packages that are made for them.

Each solver runs on one thread, at the loosest power of ten as its tolerance that is accurate at
every strength. The peers need the environment of setup_peers.sh. Data and results are kept in
benchmarks/results/paths, so `--solvers dbcd` measures this package again and no other.
"""

from __future__ import annotations

import json
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import xlogy
from threadpoolctl import threadpool_limits

from benchmarks import output
from benchmarks.generators import clicks, correlated, genotypes
from benchmarks.path_solvers import QUANTILE, SOLVERS, Task, our_model, ours
from benchmarks.processes import call

RESULTS = Path(__file__).with_name("results")
PEERS = {
    "lasso": ["adelie", "glmnet"],
    "logistic": ["adelie", "glmnet"],
    "cox": ["adelie", "glmnet"],
    "poisson": ["adelie", "glum"],
    "quantile": ["scikit-learn"],
}
#: The reference optimum is our own fit, with a gap of this share.
REFERENCE_TOL = 1e-7
#: No tolerance is tried beyond these.
LOOSEST, TIGHTEST = 1e-1, 1e-14


def draw(name: str, small: bool) -> dict[str, Any]:
    rng, shrink = np.random.default_rng(1), 10 if small else 1
    if name == "quantile":
        X, y = correlated(50_000 // shrink, 100, 0.5)
        return {"covariates": X[:, :0], "values": X, "y": y, "offset": np.zeros(len(y))}
    if name == "poisson":
        X, _ = clicks(10**6 // shrink, scale=0.002)
        columns, exposure = X.indices.reshape(X.shape[0], -1), rng.uniform(0.05, 1, X.shape[0])
        effects = 0.3 * rng.normal(size=X.shape[1]) * (rng.random(X.shape[1]) < 0.1)
        y = rng.poisson(exposure * np.exp(X @ effects - 1)).astype(float)
        codes = (columns - columns.min(axis=0)).astype(np.int16)
        return {"covariates": codes[:, :0], "values": codes, "y": y, "offset": np.log(exposure)}
    X, y = genotypes(1000 if small else 4000, 50_000 // shrink)
    covariates = rng.normal(size=(len(y), 5))
    y = y + 0.1 * y.std() * covariates.sum(axis=1)
    if name == "logistic":
        y = (y > np.median(y)).astype(float)
    if name == "cox":
        times = rng.exponential(np.exp((y.mean() - y) / y.std()))
        y = np.c_[times.argsort().argsort() * 200 // len(y) + 1, rng.random(len(y)) > 0.3] * 1.0
    arrays = {"covariates": covariates, "values": X.astype(np.int8), "y": y}
    return arrays | {"offset": np.zeros(len(y))}


def prepare(name: str, folder: str, small: bool) -> None:
    """Store the problem, its strengths and its optima."""
    from dbcd_sklearn import fit_path

    arrays = draw(name, small)
    task, alphas = Task(name, folder, **arrays, alphas=None), np.array([0.001])
    if name != "quantile":
        model, X, arguments = our_model(task)
        (top,) = fit_path(model, X, task.y, 1, **arguments).strengths
        top = 1 / (top * len(task.y)) if name == "logistic" else top
        count, ratio = (30, 1000) if name == "poisson" else (100, 20)
        alphas = np.geomspace(top, top / ratio, count)
    task = task._replace(alphas=alphas)
    optima = objectives(task, *ours(task)(REFERENCE_TOL)())
    np.savez(Path(folder, "problem.npz"), **arrays, alphas=alphas, optima=optima)


def efron(y: Any, z: Any) -> Any:
    """Minus the log partial likelihood at each column of z."""
    (time, event), risks, total = y.T, np.exp(z - z.mean(axis=0)), 0.0
    later = np.zeros(z.shape[1])
    for now in np.unique(time)[::-1]:
        tied = (time == now) & (event == 1)
        later += risks[time == now].sum(axis=0)
        gone = np.arange(tied.sum())[:, None] / max(tied.sum(), 1) * risks[tied].sum(axis=0)
        total += np.log(later - gone).sum(axis=0) - np.log(risks[tied]).sum(axis=0)
    return total


def objectives(task: Task, coefs: Any, intercepts: Any) -> Any:
    n_free, y = task.covariates.shape[1], task.y[:, None]
    free, coefs = coefs[:, :n_free], coefs[:, n_free:]
    used = np.flatnonzero(coefs.any(axis=0))
    z = task.one_hot() @ coefs.T if task.name == "poisson" else task.values[:, used] @ coefs.T[used]
    z += task.covariates @ free.T + intercepts + task.offset[:, None]
    loss = {
        "lasso": lambda: ((z - y) ** 2).mean(axis=0) / 2,
        "logistic": lambda: (np.logaddexp(0, z) - y * z).mean(axis=0),
        "cox": lambda: efron(task.y, z) / len(y),
        "poisson": lambda: (np.exp(z) - y * z + (xlogy(y, y) - y)).mean(axis=0),
        "quantile": lambda: ((z - y) * ((z > y) - QUANTILE)).mean(axis=0),
    }[task.name]()
    ratio = task.l1_ratio
    return loss + task.alphas * (ratio * np.abs(coefs) + (1 - ratio) * coefs**2 / 2).sum(axis=1)


def race(name: str, folder: str, solver: str, limit: float) -> dict[str, float]:
    """The CPU seconds, tolerance and worst relative error of the quickest accurate fit.

    A solver that is still too inaccurate in a fit of `limit` seconds is not asked for more.
    """
    arrays = dict(np.load(Path(folder, "problem.npz")))
    optima, accuracy = arrays.pop("optima"), 1e-4 if name == "quantile" else 1e-6
    task, (make, tol) = Task(name, folder, **arrays), SOLVERS[solver]
    fit, runs = make(task), []
    while True:
        with threadpool_limits(1):
            start = time.process_time()
            read = fit(tol)
            seconds = time.process_time() - start
            error = float((objectives(task, *read()) / optima - 1).max())
        runs.append({"seconds": seconds, "tol": tol, "error": error})
        print(name, solver, runs[-1], flush=True)
        accurate = [run for run in runs if run["error"] <= accuracy]
        tol = float(f"{tol * (10 if error <= accuracy else 0.1):.0e}")
        hopeless = not accurate and seconds > limit
        if hopeless or 0 < len(accurate) < len(runs) or not TIGHTEST <= tol <= LOOSEST:
            return min(accurate, key=lambda run: run["seconds"], default=runs[-1])


def main() -> None:
    parser = output.script_parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--solvers", nargs="*", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument(
        "--patience", type=float, default=3, help="give up on a peer at this many times our time"
    )
    options, rows = parser.parse_args(), []
    python = str(Path(os.environ.get("DBCD_PEERS", RESULTS / "peers"), "bin", "python"))
    for name in options.problems:
        folder = RESULTS / "paths" / (name + "-small" * options.small)
        folder.mkdir(parents=True, exist_ok=True)
        if not (folder / "problem.npz").exists():
            call(prepare, name, str(folder), options.small)
        results = {}
        for solver in ["dbcd", *PEERS[name]]:
            file = folder / f"{solver}.json"
            if solver in options.solvers:
                own = {} if solver == "dbcd" else {"python": python}
                limit = options.patience * results["dbcd"]["seconds"] if "dbcd" in results else 1e9
                file.write_text(json.dumps(call(race, name, str(folder), solver, limit, **own)))
            if file.exists():
                results[solver] = json.loads(file.read_text())
        for solver, run in results.items():
            lead = run["seconds"] / results["dbcd"]["seconds"] if "dbcd" in results else ""
            rows.append([name, solver, run["seconds"], run["tol"], run["error"], lead])
    header = ["problem", "solver", "CPU seconds", "tolerance", "worst error", "over ours"]
    whole = not options.small and len(rows) == sum(len(peers) + 1 for peers in PEERS.values())
    output.publish(output.table(header, rows), "benchmarks.md", "peer-paths", whole)


if __name__ == "__main__":
    main()
