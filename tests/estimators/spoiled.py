"""Seeded problems whose columns are spoiled as real tables' are, judged in extended precision.

A new model is one row of `MODELS`, with its loss in `LOSSES` and its penalty as a function.
To judge many draws:  python tests/estimators/spoiled.py 5000
Those of `SPECIAL`:   python tests/estimators/spoiled.py 1000000 1002000
"""

import sys
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import dbcd_sklearn as dbcd

try:
    from partial_likelihood import partial_likelihood, survival_times
except ImportError:  # Tests in other folders import this file through its package.
    from .partial_likelihood import partial_likelihood, survival_times

WIDE = np.longdouble


def real_targets(rng, scores):
    return scores + rng.normal(1, 0.5, len(scores))


def labels(rng, scores):
    noisy = scores + rng.normal(0, 1.5, len(scores))
    return np.where(noisy > np.quantile(noisy, 0.4), 1.0, -1.0)


def hinge(y, z):
    return np.maximum(1 - y * z, 0)


def counts(rng, scores):
    return rng.poisson(np.exp(np.clip(scores / 2, -3, 3))).astype(float)


def amounts(rng, scores):
    return 1000 * rng.gamma(2, np.exp(np.clip(scores / 2, -3, 3)))


def tweedie(power):
    """Half the deviance as textbooks write it. Exponents are cut where even these floats end."""

    def loss(y, z):
        y, mu = y.astype(WIDE), np.exp(np.clip(z, -5000, 5000))
        if power == 1:
            values = y * (np.log(np.where(y > 0, y, 1)) - z) - y + mu
        elif power == 2:
            values = z - np.log(y) + y / mu - 1
        else:
            a, b = 2 - WIDE(power), 1 - WIDE(power)
            values = y**a / (a * b) - y * mu**b / b + mu**a / a
        return values, (mu - y) * mu ** (1 - WIDE(power))

    return loss


def tube(squared):
    def loss(y, z):
        excess = np.maximum(np.abs(z - y) - 0.2, 0)
        rate = 2 * excess if squared else excess > 0
        return excess ** (1 + squared), rate * np.sign(z - y)

    return loss


def three_targets(rng, scores):
    return np.outer(scores, [1, -0.5, 0]) + rng.normal(1, 0.5, (len(scores), 3))


def three_classes(rng, scores):
    noisy = scores + rng.normal(0, 1.5, len(scores))
    return np.digitize(noisy, np.quantile(noisy, [0.3, 0.7]))


def softmax(y, z):
    z, marks = z - z.max(axis=1, keepdims=True), np.eye(3)[y]
    totals = np.exp(z).sum(axis=1)
    return np.log(totals) - (z * marks).sum(axis=1), np.exp(z) / totals[:, None] - marks


def pinball(quantile):
    return lambda y, z: ((z - y) * ((z > y) - WIDE(quantile)), (z > y) - quantile)


def cox(ties):
    """The loss is no sum over samples, so it is given their weights, and they share it evenly."""

    def loss(y, z, weight):
        value, slope = partial_likelihood(y, z, weight, ties)
        return np.full(len(z), value / weight.sum()), slope / np.where(weight > 0, weight, 1)

    return loss


#: How to draw targets; and one sample's loss, with its slope in the prediction.
LOSSES = {
    "squared": (real_targets, lambda y, z: ((z - y) ** 2 / 2, z - y)),
    "logistic": (labels, lambda y, z: (np.logaddexp(0, -y * z), -y * (1 - np.tanh(y * z / 2)) / 2)),
    "hinge": (labels, lambda y, z: (hinge(y, z), -y * (y * z < 1))),
    "squared_hinge": (labels, lambda y, z: (hinge(y, z) ** 2, -2 * y * hinge(y, z))),
    "poisson": (counts, tweedie(1)),
    "tweedie-1.3": (counts, tweedie(1.3)),
    "tweedie-1.7": (counts, tweedie(1.7)),
    "gamma": (amounts, tweedie(2)),
    "tube": (real_targets, tube(False)),
    "squared_tube": (real_targets, tube(True)),
    "squares": (three_targets, lambda y, z: (((z - y) ** 2).sum(axis=1) / 2, z - y)),
    "multinomial": (three_classes, softmax),
    "pinball-0.5": (real_targets, pinball(0.5)),
    "pinball-0.9": (real_targets, pinball(0.9)),
    "efron": (survival_times, cox("efron")),
    "breslow": (survival_times, cox("breslow")),
}


def net(ratio):
    """A penalty maps coefficients and the blocks' weights to its value and its slope."""
    return lambda w, v: (
        np.sum(v @ (ratio * np.abs(w) + (1 - ratio) * w * w / 2)),
        (v * (ratio * np.sign(w) + (1 - ratio) * w).T).T,
    )


def pairs(w, v):
    norms = np.hypot(w[::2], w[1::2])
    return v @ norms, w * np.repeat(v / np.where(norms > 0, norms, 1), 2)


def blocks(ratio):
    """The net of each block's norm, over all outputs."""

    def penalty(w, v):
        rows = w.reshape(len(v), -1)
        norms = np.sqrt((rows * rows).sum(axis=1))
        rates = v * (ratio / np.where(norms > 0, norms, 1) + 1 - ratio)
        value = v @ (ratio * norms + (1 - ratio) * norms**2 / 2)
        return value, (rows * rates[:, None]).reshape(w.shape)

    return penalty


def sparse_pairs(w, v):
    value, slope = pairs(w, v)
    return 0.6 * value + 0.4 * np.abs(w).sum(), 0.6 * slope + 0.4 * np.sign(w)


class Model(NamedTuple):
    estimator: Any
    loss: str
    penalty: Any
    #: The features that one penalty weight covers; 0 if the model takes no such weights.
    block: int = 1
    #: The strength that turns the penalty off, if the model has one.
    off: float | None = None
    penalises_intercept: bool = False
    #: Whether its draws get an offset, and bounds.
    offset: bool = False
    bounded: bool = False


MODELS = {
    "lasso": Model(dbcd.Lasso(), "squared", net(1), off=0.0),
    "positive": Model(dbcd.Lasso(positive=True), "squared", net(1), off=0.0),
    "elastic-net": Model(dbcd.ElasticNet(), "squared", net(0.5)),
    "ridge": Model(dbcd.ElasticNet(l1_ratio=0), "squared", net(0)),
    "group-lasso": Model(dbcd.GroupLasso(2), "squared", pairs, block=2),
    "l1-logistic": Model(dbcd.SparseLogisticRegression(), "logistic", net(1), off=np.inf),
    "net-logistic": Model(dbcd.SparseLogisticRegression(l1_ratio=0.5), "logistic", net(0.5)),
    "hinge": Model(dbcd.LinearSVC(loss="hinge"), "hinge", net(0), 0, None, True),
    "squared-hinge": Model(dbcd.LinearSVC(), "squared_hinge", net(0), 0, None, True),
    "l1-svc": Model(dbcd.LinearSVC("l1"), "squared_hinge", net(1), 1, None, True),
    "sparse-group": Model(dbcd.GroupLasso(2, l1_ratio=0.4), "squared", sparse_pairs, block=2),
    "poisson": Model(dbcd.PoissonRegressor(), "poisson", net(0), off=0.0),
    "gamma": Model(dbcd.GammaRegressor(l1_ratio=1), "gamma", net(1), off=0.0),
    "tweedie-1.3": Model(dbcd.TweedieRegressor(power=1.3, l1_ratio=0.5), "tweedie-1.3", net(0.5)),
    "tweedie-1.7": Model(dbcd.TweedieRegressor(power=1.7, l1_ratio=1), "tweedie-1.7", net(1)),
    "svr": Model(dbcd.LinearSVR(epsilon=0.2), "tube", net(0), 0, None, True),
    "squared-svr": Model(
        dbcd.LinearSVR(epsilon=0.2, loss="squared_epsilon_insensitive"),
        "squared_tube",
        net(0),
        0,
        None,
        True,
    ),
    "multi-task": Model(dbcd.MultiTaskLasso(), "squares", blocks(1), off=0.0),
    "multi-task-net": Model(dbcd.MultiTaskElasticNet(), "squares", blocks(0.5)),
    "multinomial": Model(dbcd.LogisticRegression(), "multinomial", net(0), off=np.inf),
    "l1-multinomial": Model(dbcd.LogisticRegression(l1_ratio=1), "multinomial", net(1)),
    "group-multinomial": Model(
        dbcd.LogisticRegression(l1_ratio=0.8, groups=2), "multinomial", blocks(0.8), block=2
    ),
    "group-logistic": Model(
        dbcd.LogisticRegression(l1_ratio=0.8, groups=2), "logistic", blocks(0.8), block=2
    ),
    "liblinear": Model(
        dbcd.LogisticRegression(solver="liblinear"), "logistic", net(0), 1, None, True
    ),
}
#: Models with options or losses of their own, which have their own seeds.
SPECIAL = {
    **{
        f"{name}-offset": MODELS[name]._replace(offset=True)
        for name in ("poisson", "gamma", "tweedie-1.3", "l1-logistic")
    },
    **{
        f"{name}-bounds": MODELS[name]._replace(bounded=True, offset=name == "poisson")
        for name in ("lasso", "elastic-net", "ridge", "poisson", "l1-logistic", "liblinear")
    },
    "median": Model(dbcd.QuantileRegressor(), "pinball-0.5", net(1), off=0.0),
    "quantile": Model(dbcd.QuantileRegressor(quantile=0.9), "pinball-0.9", net(1), off=0.0),
    "quantile-net": Model(
        dbcd.QuantileRegressor(quantile=0.9, l1_ratio=0.5), "pinball-0.9", net(0.5)
    ),
    "efron": Model(dbcd.CoxRegressor(), "efron", net(1), off=0.0),
    "efron-ridge": Model(dbcd.CoxRegressor(l1_ratio=0), "efron", net(0), offset=True),
    "breslow": Model(dbcd.CoxRegressor(l1_ratio=0.5, ties="breslow"), "breslow", net(0.5), off=0.0),
}
#: Seeds from this one on draw from those.
FIRST_SPECIAL = 1_000_000


def with_outlier(rng, column, other):
    column = column.copy()
    column[rng.integers(len(column))] = 99999999
    return column


#: Each makes a new column from a well-behaved one and its neighbour.
SPOILERS = {
    "offset": lambda rng, column, other: column + 10 ** rng.uniform(3, 12),
    "times": lambda rng, column, other: 1.7e12 + np.round(1000 * column),
    "huge": lambda rng, column, other: column * 10 ** rng.uniform(4, 20),
    "tiny": lambda rng, column, other: column * 10 ** -rng.uniform(4, 20),
    "total of shares": lambda rng, column, other: rng.dirichlet(np.ones(5), len(column)).sum(1),
    "nearly constant": lambda rng, column, other: 1 + column * 10 ** -rng.uniform(4, 12),
    "nearly equal": lambda rng, column, other: other + column * 10 ** -rng.uniform(3, 12),
    "outlier": with_outlier,
}
STORAGES = [np.ascontiguousarray, np.asfortranarray, sparse.csr_array, sparse.csc_array]
#: Settings that take the choice of method from the solver.
METHODS = [{"tau": 0.5, "n_jobs": 2}, {"tau": 1.0}, {"step": "eso"}, {"working_set": False}]


class Draw:
    """One spoiled problem, with the objective written out from the documentation."""

    def __init__(self, seed, shape=None, **options):
        rng = np.random.default_rng(seed)
        models = MODELS if seed < FIRST_SPECIAL else SPECIAL
        self.name = list(models)[seed % len(models)]
        self.model = model = models[self.name]
        n, p = rng.integers(40, 200) * rng.choice([1, 1, 1, 8]), 2 * rng.integers(2, 6)
        n, p = shape or (n, p)
        X = rng.normal(0.3, 1, (n, p)) * (rng.random((n, p)) < 0.7)
        self.y = LOSSES[model.loss][0](rng, X[:, :3] @ rng.normal(0, 1, 3))
        self.spoiler, j = rng.choice(list(SPOILERS)), rng.integers(p)
        X[:, j] = SPOILERS[self.spoiler](rng, X[:, j], X[:, j - 1])
        self.X, self.store = X, STORAGES[rng.integers(len(STORAGES))]
        self.weight = rng.integers(0, 4, n) / 1.5 if rng.random() < 0.5 else None

        self.by_mean = "alpha" in model.estimator.get_params()
        self.strength = 10 ** rng.uniform(-3, -0.5) if self.by_mean else 10 ** rng.uniform(-1.5, 1)
        if model.off is not None and rng.random() < 0.15:
            self.strength = model.off
        self.factors = np.ones(p // (model.block or 1))
        drawn = {
            "alpha" if self.by_mean else "C": self.strength,
            "fit_intercept": rng.random() < 0.8,
            "standardize": rng.random() < 0.3,
            "tol": rng.choice([1e-4, 1e-4, 1e-6]),
            "random_state": 0,
        }
        if model.block and rng.random() < 0.2:
            self.factors = drawn["penalty_weights"] = rng.uniform(0.5, 2, len(self.factors))
            self.factors[rng.integers(len(self.factors))] = 0
        self.per_row = {"sample_weight": self.weight}
        if model.offset:
            self.per_row["offset"] = rng.normal(rng.normal(0, 2), rng.choice([0.3, 2]), n)
        if model.bounded:
            # In units of each column's spread, a box may hold zero or not, and be open.
            box = np.sort(rng.normal(0, 0.4, (2, p)), axis=0) / np.maximum(X.std(axis=0), 1)
            box = np.where(rng.random((2, p)) < 0.3, [[-np.inf], [np.inf]], box)
            box[:, j] = np.clip(0, -np.inf, box[0, j]), np.clip(0, box[1, j], np.inf)
            drawn["lower_bounds"], drawn["upper_bounds"] = box
        self._is_cox = model.loss in ("efron", "breslow")
        if self._is_cox:
            del drawn["fit_intercept"]
        self.estimator = clone(model.estimator).set_params(**drawn | options)
        self._write_out()

    def __str__(self):
        return f"{self.spoiler}, {self.store.__name__}{self.X.shape}, {self.estimator!r}"

    def _write_out(self):
        """A point is the coefficients of the centred, scaled columns, and then their intercept."""
        estimator, X = self.estimator, self.X.astype(WIDE)
        weight = np.ones(len(X), WIDE) if self.weight is None else self.weight.astype(WIDE)
        mean = np.average(X, 0, weight)
        spread = np.sqrt(np.average((X - mean) ** 2, 0, weight))
        constant = spread <= 1e-15 * np.abs(mean)
        self._scale = np.where(constant | (not estimator.standardize), 1, spread)
        centres = estimator.standardize or not self.model.penalises_intercept
        fit_intercept = not self._is_cox and estimator.fit_intercept
        self._mean = mean * (self._is_cox or (fit_intercept and centres))
        self._A = np.c_[(X - self._mean) / self._scale, np.full(len(X), fit_intercept)]
        if self.by_mean:
            self._cost, self._price = weight / weight.sum(), self.strength
        elif self.strength < np.inf:
            self._cost, self._price = weight * self.strength, 1.0
        else:
            self._cost, self._price = weight, 0.0

    def point(self, fitted):
        coef = np.atleast_2d(fitted.coef_).astype(WIDE)
        return np.c_[coef * self._scale, fitted.intercept_ + coef @ self._mean].T.squeeze()

    def objective(self, point):
        """Its value and its slope."""
        z = self._A @ point + self.per_row.get("offset", 0)
        losses, slopes = LOSSES[self.model.loss][1](self.y, z, *[self._cost] * self._is_cox)
        if self.model.penalises_intercept:
            penalty, pull = self.model.penalty(point, np.r_[self.factors, 1])
        else:
            penalty, pull = self.model.penalty(point[:-1], self.factors)
            pull = np.r_[pull, 0 * pull[:1]]
        value = self._cost @ losses + self._price * penalty
        return value, self._A.T @ (self._cost * slopes.T).T + self._price * pull

    def fit(self, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            fitted = clone(self.estimator).set_params(**options)
            fitted.fit(self.store(self.X), self.y, **self.per_row)
        # Without a penalty, classes that can be separated have infinite coefficients.
        caught = [each for each in caught if self._price or "no optimum" not in str(each.message)]
        assert fitted.converged_ == (not caught)
        return fitted

    def independent_rival(self, shape):
        """BFGS, in a basis that makes the columns and their penalties orthonormal."""
        n = self._A.shape[1]
        stiffness = np.diag(np.r_[np.full(n - 1, np.sqrt(self._price)), 1e-3])
        columns, basis = np.r_[self._A * np.sqrt(self._cost)[:, None], stiffness].T, np.eye(n)
        columns, basis = columns[::-1].copy(), basis[::-1].astype(WIDE)
        sizes = np.sqrt((columns**2).sum(axis=1))
        for j in range(n):
            norm = np.sqrt(columns[j] @ columns[j])
            norm = norm if norm > 1e-13 * sizes[j] else np.inf
            columns[j], basis[j] = columns[j] / norm, basis[j] / norm
            overlap = (columns[j + 1 :] @ columns[j])[:, None]
            columns[j + 1 :] -= overlap * columns[j]
            basis[j + 1 :] -= overlap * basis[j]

        def in_basis(u):
            value, slope = self.objective(basis.T @ u.reshape(shape))
            return float(min(value, 1e300)), (basis @ slope).clip(-1e150, 1e150).astype(
                float
            ).ravel()

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            start = np.zeros(shape).ravel()
            u = optimize.minimize(in_basis, start, jac=True, options={"maxiter": 30}).x
        return self._feasible(basis.T @ u.reshape(shape))

    def _feasible(self, point):
        if self.model.bounded:
            box = self.estimator.lower_bounds, self.estimator.upper_bounds
            point[:-1] = np.clip(point[:-1], *(box * self._scale))
        if getattr(self.estimator, "positive", False):
            point[:-1] = np.maximum(point[:-1], 0)
        return point

    def judge(self, fitted):
        """Return what is wrong with a fit, "unconverged", or "good"."""
        point = self.point(fitted)
        value, at_zero = self.objective(point)[0], self.objective(self._feasible(0 * point))[0]
        if not value <= at_zero + 1e-12 * abs(at_zero):
            return "diverged"
        if not np.allclose(point, self._feasible(point.copy()), rtol=1e-15, atol=0):
            return "out of bounds"
        tight = self.fit(tol=1e-11, max_iter=300, **PLAIN)
        rivals = self.independent_rival(point.shape), self.point(tight)
        best = min(
            self.objective(point + share * (rival - point))[0]
            for rival in rivals
            for share in (1, 0.5, 0.05)
        )
        # The second term is the rounding of this test's own intercept.
        slack = 1e-12 * abs(at_zero) + 1e-18 * np.abs(fitted.intercept_).max() * value
        if fitted.dual_gap_ < 0 or value - best > fitted.dual_gap_ * (1 + 1e-6) + slack:
            return "false certificate"
        return "good" if fitted.converged_ else "unconverged"


PLAIN = {"tau": "auto", "step": "search", "working_set": True, "n_jobs": 1, "backend": None}


def verdicts(seeds, **options):
    """Yield each draw and its verdict."""
    for seed in seeds:
        draw = Draw(seed, **{"n_jobs": 1} | options)
        try:
            fitted = draw.fit()
        except ValueError as error:
            yield seed, draw, f"refused: {error}"
        else:
            yield seed, draw, draw.judge(fitted)


if __name__ == "__main__":
    counts = Counter()
    for seed, draw, verdict in verdicts(range(*map(int, sys.argv[1:]))):
        counts[verdict] += 1
        if verdict != "good":
            print(f"seed {seed}: {verdict}:", *str(draw).split(), flush=True)
    print(dict(counts))
    allowed = counts["good"] + min(counts["unconverged"], counts.total() // 100)
    sys.exit(allowed < counts.total())
