"""Every method solves every problem that it claims, and a bad first one costs a bounded multiple.

The oracle is each problem's optimality gap against the best of all methods, computed here.
"""

import warnings

import numpy as np
import pytest
from scipy import sparse
from scipy.special import logsumexp, xlogy
from sharing import own
from sklearn.base import clone
from solving import overridden

import dbcd_sklearn as dbcd
from dbcd_sklearn.solver.plan import Plan, forced

PRIMAL = ["gram", "coordinate_descent", "iterations"]
MANY = ["gram", "coordinate_descent"]
DUAL = ["semismooth_newton", "dual_coordinate_descent", "tiers"]
#: For each family: a model, the kind of its targets, and the methods that claim it.
FAMILIES = {
    "lasso": (dbcd.Lasso(0.01), "real", PRIMAL),
    "ridge": (dbcd.ElasticNet(0.1, l1_ratio=0), "real", PRIMAL),
    "groups": (dbcd.GroupLasso(4, alpha=0.02), "real", ["gram", "coordinate_descent"]),
    "tasks": (dbcd.MultiTaskLasso(0.02), "reals", MANY),
    "ridge-tasks": (dbcd.MultiTaskElasticNet(0.1, l1_ratio=0), "reals", PRIMAL),
    "poisson": (dbcd.PoissonRegressor(alpha=0.05), "count", PRIMAL),
    "logistic": (dbcd.LogisticRegression(), "binary", PRIMAL),
    "l1-logistic": (dbcd.LogisticRegression(l1_ratio=1), "binary", PRIMAL),
    "multinomial": (dbcd.LogisticRegression(), "class", PRIMAL),
    "l1-multinomial": (dbcd.LogisticRegression(l1_ratio=1), "class", PRIMAL),
    "l1-svc": (dbcd.LinearSVC("l1"), "binary", PRIMAL),
    "svc": (dbcd.LinearSVC(), "binary", [*PRIMAL, *DUAL, "interior_point"]),
    "hinge": (dbcd.LinearSVC(loss="hinge"), "binary", [*DUAL, "interior_point"]),
    "svr": (dbcd.LinearSVR(epsilon=0.1), "real", [*DUAL, "interior_point"]),
}
#: A fit that starts badly may take this multiple of the best method's effort, and `SPARE` more.
MULTIPLE = 12
#: A method is judged only after its first step of up to 100 passes, which may take this effort.
SPARE = 40e6


def draw(seed, kind, shape, spread=0.0):
    """Correlated columns, half zeros, whose scales span `10**spread`."""
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=shape) + rng.normal(size=(shape[0], 1))) * (rng.random(shape) < 0.5)
    z = X[:, :8] @ rng.normal(size=(8, 3)) / 2 + rng.normal(size=(len(X), 3))
    targets = {
        "real": z[:, 0],
        "reals": z,
        "count": rng.poisson(np.exp(z[:, 0].clip(-2, 2))),
        "binary": (z[:, 0] > 0) * 1,
        "class": z.argmax(axis=1),
    }
    return X * 10 ** rng.uniform(0, spread, shape[1]), targets[kind]


def objective(name, model, X, y):
    W, b = np.atleast_2d(model.coef_), model.intercept_
    z, both = X @ W.T + b, np.append(W, b)
    if name in ("lasso", "ridge", "groups", "tasks", "ridge-tasks"):
        norms = np.linalg.norm(W.T.reshape(-1, 4 if name == "groups" else len(W)), axis=1)
        penalty = (W**2).sum() / 2 if "ridge" in name else norms.sum()
        return ((y.reshape(z.shape) - z) ** 2).sum() / 2 / len(y) + model.alpha * penalty
    if name == "poisson":
        deviance = xlogy(y, y) - y * z[:, 0] - y + np.exp(z[:, 0])
        return deviance.mean() + model.alpha * (W**2).sum() / 2
    if name == "svr":
        return np.maximum(abs(y - z[:, 0]) - 0.1, 0).sum() + both @ both / 2
    if "svc" in name or name == "hinge":
        loss = np.maximum(1 - (2 * y - 1) * z[:, 0], 0) ** (1 + ("svc" in name))
        return loss.sum() + (abs(both).sum() if "l1" in name else both @ both / 2)
    z = z if len(W) > 1 else np.c_[0 * z, z]
    loss = logsumexp(z, axis=1) - z[np.arange(len(y)), y]
    return loss.sum() + (abs(W).sum() if "l1" in name else (W**2).sum() / 2)


def fit(model, X, y, method, hand_over=False):
    """The fitted model, the methods that ran, and the effort."""
    ran, meters, check = [], [], Plan.check

    def noted(self):
        ran.append(self.formulation.method)
        meters.append(self._meter)
        return check(self)

    tiers = overridden(uses_tiers=lambda *_: method == "tiers")
    with pytest.MonkeyPatch.context() as patch, forced(method, hand_over), tiers:
        patch.setattr(Plan, "check", noted)
        model = clone(model).set_params(random_state=0, n_jobs=1).fit(X, y)
    return model, set(ran) - {""}, meters[0].effort


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shape", [(150, 24), (40, 80)], ids=["tall", "wide"])
@pytest.mark.parametrize("name", FAMILIES)
def test_each_method_descends_to_the_same_optimum(name, shape, store):
    model, kind, methods = FAMILIES[name]
    X, y = draw(0, kind, shape)
    values, gaps = {}, {}
    for method in methods:
        fitted, ran, _ = fit(clone(model).set_params(tol=1e-6), store(X), y, method)
        history = fitted.history_["objective"]
        assert fitted.converged_ and ran == {method}
        assert (np.diff(history) <= 1e-12 * history[0]).all()
        values[method], gaps[method] = objective(name, fitted, X, y), fitted.dual_gap_
    for method, value in values.items():
        assert value - min(values.values()) <= gaps[method] + 1e-12 * value, method


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_bad_first_method_hands_over(name, seed):
    model, kind, methods = FAMILIES[name]
    X, y = draw(seed, kind, (400, 60), spread=3)
    X[:, 1::2] += X[:, ::2] * 10
    efforts, values = {}, []
    for method in methods:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            fitted, _, efforts[method] = fit(model, X, y, method, hand_over=True)
        values.append((objective(name, fitted, X, y), fitted.dual_gap_))
    assert all(value - gap <= min(values)[0] * (1 + 1e-12) for value, gap in values)
    assert max(efforts.values()) <= MULTIPLE * min(efforts.values()) + SPARE, efforts


@pytest.mark.parametrize(
    ("name", "method", "shape"),
    [
        ("hinge", "dual_coordinate_descent", (300, 20)),
        ("svr", "interior_point", (40, 90)),
        ("svc", "reduction", (40, 90)),
        ("multinomial", "reduction", (40, 90)),
        ("multinomial", "coordinate_descent", (300, 20)),
    ],
)
def test_ranks_hand_over_together(world, name, method, shape):
    model, kind, _ = FAMILIES[name]
    X, y = draw(3, kind, shape, spread=3)
    rows, alone = own(world, len(X)), clone(model).fit(X, y)
    model = clone(model).set_params(backend=dbcd.MPIBackend(world, "samples"))
    with overridden(HARD_SWEEPS=10):
        fitted, ran, effort = fit(model, X[rows], y[rows], method, hand_over=True)
    assert fitted.converged_ and (len(ran) > 1 or "descent" not in method)
    assert len(set(world.allgather((fitted.coef_.tobytes(), effort)))) == 1
    least = objective(name, alone, X, y)
    assert objective(name, fitted, X, y) - fitted.dual_gap_ <= least * (1 + 1e-12)


def test_verbose_gives_the_reason_for_each_choice(capsys):
    X, y = draw(1, "binary", (400, 60), spread=3)
    dbcd.LinearSVC(loss="hinge", dual=True, verbose=True, random_state=0).fit(X, y)
    first, second = [line for line in capsys.readouterr().err.splitlines() if "Using" in line][:2]
    assert first.endswith("Using dual coordinate descent in tiers, because dual=True asks for it.")
    assert second.endswith("because dual coordinate descent in tiers has spent its budget.")


def test_the_papers_method_never_hands_over():
    X, y = draw(1, "binary", (400, 60), spread=3)
    with pytest.warns(match="max_iter"):
        model = dbcd.LinearSVC(step="eso", tau=1.0, max_iter=2000, random_state=0).fit(X, y)
    assert model.solver_ == "eso"
