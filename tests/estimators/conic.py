"""Every family of models as a conic program, which CVXPY evaluates and Clarabel solves."""

import warnings

import cvxpy as cp
import numpy as np
from scipy.special import xlogy


class Program:
    """The objective of an estimator on some data, with no code of the package.

    The columns are centred, so `level` is the prediction at their means and large means cost the
    solver no digits.
    """

    def __init__(self, model, X, y, sample_weight=None, offset=None):
        self.name, self.options = type(model).__name__, model.get_params()
        self.means = X.mean(axis=0).round()
        self.weight = np.ones(len(y)) if sample_weight is None else sample_weight
        n_outputs = y.shape[1] if self.name.startswith("MultiTask") else 1
        if self.name == "LogisticRegression" and y.max() > 1:
            n_outputs = y.max() + 1
        self.coef, self.level = cp.Variable((X.shape[1], n_outputs)), cp.Variable((1, n_outputs))
        z = (X - self.means) @ self.coef + np.ones((len(y), 1)) @ self.level
        z = z if n_outputs > 1 else z[:, 0] + (0 if offset is None else offset)
        loss, penalty = self._loss(z, y), self._penalty()
        if "C" in self.options:
            self.objective = self.options["C"] * loss + penalty
        else:
            self.objective = loss / self.weight.sum() + self.options["alpha"] * penalty

    def _loss(self, z, y):
        name, options, weight = self.name, self.options, self.weight
        if name == "CoxRegressor":
            events = np.flatnonzero(y["event"] & (weight > 0))
            total = 0
            for time in np.unique(y["time"][events]):
                now = events[y["time"][events] == time]
                risk = np.flatnonzero((y["time"] >= time) & (weight > 0))
                at_risk = cp.log_sum_exp(z[risk] + np.log(weight[risk]))
                total += weight[now].sum() * at_risk - weight[now] @ z[now]
            return total
        if name == "LogisticRegression" and z.ndim == 2:
            own = z[np.arange(len(y)), y][:, None]
            return weight @ cp.log_sum_exp(z - own @ np.ones((1, z.shape[1])), axis=1)
        if name == "LogisticRegression":
            return weight @ cp.logistic(cp.multiply(1 - 2 * y, z))
        if name in ("LinearSVC", "LinearSVR"):
            svr = name == "LinearSVR"
            over = cp.abs(y - z) - options["epsilon"] if svr else 1 - cp.multiply(2 * y - 1, z)
            return weight @ cp.pos(over) ** (2 if "squared" in options["loss"] else 1)
        if name == "QuantileRegressor":
            return weight @ (cp.abs(y - z) / 2 + (options["quantile"] - 0.5) * (y - z))
        if name == "PoissonRegressor":
            return weight @ (cp.exp(z) - cp.multiply(y, z) + xlogy(y, y) - y)
        if name == "GammaRegressor":
            return weight @ (cp.exp(np.log(y) - z) + z - np.log(y) - 1)
        if name == "TweedieRegressor":
            assert options["power"] == 1.5
            return weight @ (2 * cp.exp(z / 2) + cp.multiply(2 * y, cp.exp(-z / 2)) - 4 * y**0.5)
        return cp.sum(weight @ (y - z) ** 2) / 2

    def _penalty(self):
        name, options, coef = self.name, self.options, self.coef
        ratio = options.get("l1_ratio", float(options.get("penalty", name) in ("l1", "Lasso")))
        if name == "GroupLasso":
            groups = cp.reshape(coef, (-1, options["groups"]), order="C")
            return cp.sum(cp.norm(groups, 2, axis=1))
        if "intercept_scaling" in options and options.get("solver", "liblinear") == "liblinear":
            coef = cp.vstack([coef, self.level - self.means[None] @ coef])
        norm = cp.norm(coef, 2, axis=1) if name.startswith("MultiTask") else cp.abs(coef)
        return ratio * cp.sum(norm) + (1 - ratio) * cp.sum_squares(coef) / 2

    def at(self, model):
        """Return the objective of a fitted model."""
        coef = np.atleast_2d(model.coef_).T
        level = self.means.astype(np.longdouble) @ coef + getattr(model, "intercept_", 0.0)
        self.coef.value, self.level.value = coef, level[None].astype(float)
        return float(self.objective.value)

    def least(self):
        """Return the objective at Clarabel's solution, or infinity if it found none."""
        scale = max(self.options.get("C", 1), 1)
        program = cp.Problem(cp.Minimize(self.objective / scale**0.5))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                program.solve(cp.CLARABEL, accept_unknown=True)
            except cp.SolverError:
                return np.inf
        return np.inf if self.coef.value is None else float(self.objective.value)
