"""Objectives and optimality conditions in plain NumPy, sharing no code with the package."""

import numpy as np
from scipy import sparse
from scipy.optimize import lsq_linear
from scipy.special import expit
from sklearn.base import is_classifier
from sklearn.preprocessing import StandardScaler


class Fitted:
    """A fitted binary or single-target model, restated on explicit columns.

    The columns are standardised if the model was. An intercept is one more column.
    """

    def __init__(self, model, X, y, sample_weight=None):
        options = model.get_params()
        X = np.array(X.toarray() if sparse.issparse(X) else X, dtype=float)
        weight = np.ones(len(y)) if sample_weight is None else np.array(sample_weight, float)
        coef = np.ravel(model.coef_).astype(float)
        intercept = float(np.ravel(model.intercept_)[0])
        if model.standardize:
            scaler = StandardScaler(with_mean=model.fit_intercept).fit(X, sample_weight=weight)
            intercept += scaler.mean_ @ coef if model.fit_intercept else 0
            X, coef = scaler.transform(X), coef * scaler.scale_
            # Changing units leaves rounding errors where there were exact zeros.
            X[np.abs(X) < 1e-14], intercept = 0, intercept * (abs(intercept) > 1e-14)

        groups = options.get("groups", 1)
        groups = np.arange(len(coef)) // groups if np.ndim(groups) == 0 else groups
        groups = np.unique(groups, return_inverse=True)[1]
        factors = np.ones(groups.max() + 1)
        if model.penalty_weights is not None:
            factors = np.array(model.penalty_weights, float)
        ratio = getattr(model, "l1_ratio_", options.get("l1_ratio", options.get("penalty") != "l2"))
        if "groups" in options and not is_classifier(model):
            assert not ratio, "Only plain group norms are restated here."
            ratio = 1.0
        self.positive = np.full(len(coef), options.get("positive", False))

        if is_classifier(model):
            self.loss = options.get("loss", "logistic")
            self.y = np.where(y == model.classes_[1], 1.0, -1.0)
            for label in model.classes_:
                if model.class_weight == "balanced":
                    given = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight)
                    weight[y == label] *= given.sum() / (2 * given[y == label].sum())
                elif model.class_weight:
                    weight[y == label] *= model.class_weight.get(label, 1)
            self.weight, strength = model.C * weight, 1.0
        else:
            self.loss, self.y, self.weight = "squared", np.asarray(y, float), weight / weight.sum()
            strength = getattr(model, "alpha_", options.get("alpha"))

        if model.fit_intercept:
            value = options.get("intercept_scaling", 1.0)
            X, coef = np.c_[X, np.full(len(X), value)], np.r_[coef, intercept / value]
            groups = np.r_[groups, groups.max() + 1]
            factors = np.r_[factors, "intercept_scaling" in options]
            self.positive = np.r_[self.positive, False]
        self.X, self.coef, self.groups = X, coef, groups
        self.l1, self.l2 = strength * ratio * factors, strength * (1 - ratio) * factors

    def objective(self):
        scores = self.X @ self.coef
        slack = np.maximum(1 - self.y * scores, 0)
        losses = {
            "squared": (self.y - scores) ** 2 / 2,
            "logistic": np.logaddexp(0, -self.y * scores),
            "hinge": slack,
            "squared_hinge": slack**2,
        }
        squares = np.bincount(self.groups, self.coef**2)
        return self.weight @ losses[self.loss] + self.l1 @ np.sqrt(squares) + self.l2 @ squares / 2

    def violation(self):
        """Return how far zero is from the subdifferential, relative to the size of its terms."""
        if (self.coef[self.positive] < 0).any():
            return np.inf
        gradient = self.X.T @ (self.weight * self._slopes()) + self.l2[self.groups] * self.coef
        blocked = self.positive & (self.coef == 0)
        gradient[blocked] = np.minimum(gradient[blocked], 0)
        spread = np.sqrt(self.weight @ self.y**2)
        worst = 0.0
        for group, l1 in enumerate(self.l1):
            members = self.groups == group
            norm = np.linalg.norm(self.coef[members])
            if norm:
                excess = np.linalg.norm(gradient[members] + l1 * self.coef[members] / norm)
            else:
                excess = np.linalg.norm(gradient[members]) - l1
            size = spread * np.sqrt(self.weight @ (self.X[:, members] ** 2).sum(axis=1)) + l1
            worst = max(worst, excess / (size or 1))
        return worst

    def _slopes(self):
        scores = self.X @ self.coef
        margins = self.y * scores
        if self.loss == "squared":
            return scores - self.y
        if self.loss == "logistic":
            return -self.y * expit(-margins)
        if self.loss == "squared_hinge":
            return -2 * self.y * np.maximum(1 - margins, 0)
        # At the hinge's kink any slope from 0 to 1 will do, so look for the best.
        kink = (np.abs(margins - 1) < 1e-4) & (self.weight > 0)
        share = 1.0 * ((margins < 1) & ~kink)
        pull = self.X.T * (self.weight * self.y)
        if kink.any():
            rest = self.coef - pull @ share
            share[kink] = lsq_linear(pull[:, kink], rest, (0, 1), method="bvls", tol=1e-14).x
        return -self.y * share
