"""Compare the models that scikit-learn lacks with glum's and skglm's solutions of them.

    python tools/compare_peers.py PYTHON

`PYTHON` is an interpreter that has glum and skglm; `benchmarks/setup_peers.sh` makes one. It need
not have this package. Objectives are computed here, from the formulas in docs/models.md. The exit
code is 1 if a model differs, or if a peer's objective is lower than our duality gap allows.
"""

import json
import subprocess
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import mean_tweedie_deviance

GROUP_SIZE = 4
#: The largest difference in a coefficient or the intercept, and the rounding of an objective.
AGREEMENT, ROUNDING = 1e-5, 1e-13


class Case(NamedTuple):
    peer: str
    #: "poisson", "gamma", "tweedie", "sparse group" or "group logistic".
    model: str
    l1_ratio: float
    shape: tuple[int, int]
    alpha: float = 0.05

    @property
    def power(self) -> float | None:
        return {"poisson": 1.0, "tweedie": 1.5, "gamma": 2.0}.get(self.model)


def cases() -> Iterator[Case]:
    for shape in ((400, 40), (80, 120)):
        for l1_ratio in (0.5, 1.0):
            for model in ("poisson", "gamma", "tweedie"):
                yield Case("glum", model, l1_ratio, shape)
            yield Case("skglm", "poisson", l1_ratio, shape)
        for l1_ratio in (0.2, 0.8):
            yield Case("skglm", "sparse group", l1_ratio, shape)
        yield Case("skglm", "group logistic", 1.0, shape)


def data(case: Case) -> tuple[Any, Any]:
    # The legacy generator gives the same numbers in every version of NumPy.
    rng = np.random.RandomState(0)
    X = rng.normal(size=case.shape) + 0.5 * rng.normal(size=(case.shape[0], 1))
    z = 0.5 + X[:, :6] @ [0.5, -0.5, 0.3, 0.0, -0.4, 0.2]
    if case.model == "sparse group":
        return X, z + rng.normal(0, 0.5, len(z))
    if case.model == "group logistic":
        return X, np.sign(2 * z + rng.logistic(size=len(z)))
    if case.model == "gamma":
        return X, rng.gamma(2, np.exp(z) / 2)
    counts = rng.poisson(np.exp(z)).astype(float)
    return X, counts if case.model == "poisson" else counts * rng.gamma(4, 0.25, len(z))


def objective(case: Case, solution: Any) -> float:
    """The mean loss plus the penalty. `solution` is the coefficients and then the intercept."""
    (X, y), w, ratio = data(case), solution[:-1], case.l1_ratio
    z, norms = X @ w + solution[-1], np.linalg.norm(w.reshape(-1, GROUP_SIZE), axis=1).sum()
    if case.model == "group logistic":
        return float(np.logaddexp(0, -y * z).mean() + case.alpha * norms)
    if case.model == "sparse group":
        loss, rest = np.mean((y - z) ** 2) / 2, norms
    else:
        loss, rest = mean_tweedie_deviance(y, np.exp(z), power=case.power) / 2, w @ w / 2
    return float(loss + case.alpha * (ratio * np.abs(w).sum() + (1 - ratio) * rest))


def ours(case: Case) -> tuple[Any, float]:
    """The solution, and its gap on the scale of `objective`."""
    import dbcd_sklearn as dbcd

    (X, y), unit = data(case), 1.0
    shared = {"l1_ratio": case.l1_ratio, "tol": 1e-12, "random_state": 0}
    if case.model == "group logistic":
        model = dbcd.LogisticRegression(C=1 / (case.alpha * len(y)), groups=GROUP_SIZE, **shared)
        unit = case.alpha
    elif case.model == "sparse group":
        model = dbcd.GroupLasso(GROUP_SIZE, case.alpha, **shared)
    elif case.model == "tweedie":
        model = dbcd.TweedieRegressor(power=case.power, alpha=case.alpha, **shared)
    else:
        kind = dbcd.PoissonRegressor if case.model == "poisson" else dbcd.GammaRegressor
        model = kind(alpha=case.alpha, **shared)
    model.fit(X, y)
    return np.append(model.coef_, model.intercept_), unit * model.dual_gap_


def by_glum(case: Case) -> Any:
    import glum

    model = glum.GeneralizedLinearRegressor(
        family=glum.TweedieDistribution(case.power),
        link="log",
        alpha=case.alpha,
        l1_ratio=case.l1_ratio,
        gradient_tol=1e-9,
        max_iter=1000,
    ).fit(*data(case))
    return np.append(model.coef_, model.intercept_)


def by_skglm(case: Case) -> Any:
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    (X, y), ratio = data(case), case.l1_ratio
    members = np.arange(X.shape[1], dtype=np.int32)
    groups = np.arange(0, X.shape[1] + 1, GROUP_SIZE, dtype=np.int32), members
    each_group, each_feature = np.ones(len(groups[0]) - 1), np.ones(X.shape[1])
    shared = {"tol": 1e-10, "max_iter": 1000, "fit_intercept": True}
    if case.model == "poisson":
        loss, penalty = datafits.Poisson(), penalties.L1_plus_L2(case.alpha, ratio)
        solver = solvers.ProxNewton(**shared)
    elif case.model == "sparse group":
        loss, solver = datafits.QuadraticGroup(*groups), solvers.GroupBCD(**shared)
        # skglm's sparse-group penalty cannot take an intercept, so the data is centred for it.
        solver.ws_strategy, solver.fit_intercept = "fixpoint", False
        weights = (1 - ratio) * each_group, ratio * each_feature
        penalty = penalties.WeightedL1GroupL2(case.alpha, *weights, *groups)
        model = GeneralizedLinearEstimator(loss, penalty, solver)
        coef = model.fit(X - X.mean(axis=0), y - y.mean()).coef_
        return np.append(coef, np.mean(y - X @ coef))
    else:
        loss, solver = datafits.LogisticGroup(*groups), solvers.GroupBCD(**shared)
        penalty = penalties.WeightedGroupL2(case.alpha, each_group, *groups)
    model = GeneralizedLinearEstimator(loss, penalty, solver).fit(X, y)
    return np.append(model.coef_, model.intercept_)


def main(arguments: list[str]) -> int:
    if arguments == ["--as-peer"]:
        fits = [(by_glum if case.peer == "glum" else by_skglm)(case) for case in cases()]
        print(json.dumps([fit.tolist() for fit in fits]))
        return 0
    if len(arguments) != 1:
        print(__doc__, file=sys.stderr)
        return 2
    command = [arguments[0], __file__, "--as-peer"]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    print("peer  model          ratio shape      non-zeros  difference  ours - peer  our gap")
    n_failed = 0
    for case, theirs in zip(cases(), map(np.array, json.loads(output)), strict=True):
        solution, gap = ours(case)
        difference = np.abs(solution - theirs).max()
        excess = objective(case, solution) - objective(case, theirs)
        agrees = difference <= AGREEMENT and excess <= gap + ROUNDING
        n_failed += not agrees
        counts = f"{np.count_nonzero(solution[:-1])}, {np.count_nonzero(theirs[:-1])}"
        print(
            f"{case.peer:5} {case.model:14} {case.l1_ratio:5} {case.shape!s:10} {counts:>9} "
            f"{difference:11.1e} {excess:12.1e} {gap:8.1e}{'' if agrees else '  DIFFERS'}"
        )
    return int(n_failed > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
