"""Metrics that are summed batch by batch, and equal scikit-learn's on all rows."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy
from sklearn.base import is_classifier

from .. import CoxRegressor, GammaRegressor, PoissonRegressor, TweedieRegressor
from ..distributed import Communicator
from ..estimators.data.survival import concordance, read_survival
from .files import warn
from .ranking import Ranking
from .rows import Sample, offset_of
from .sources import OtherLabels

Array = NDArray[Any]


class _Means:
    """Weighted means of named terms."""

    def __init__(self) -> None:
        self._sums: dict[str, Any] = defaultdict(float)

    def add(self, weights: Array, **terms: Array) -> None:
        self._sums[""] += weights.sum()
        for name, values in terms.items():
            self._sums[name] += weights @ values

    def result(self, comm: Communicator) -> dict[str, Any]:
        sums: dict[str, Any] = defaultdict(float)
        for share in comm.collect(dict(self._sums)):
            for name, value in share.items():
                sums[name] += value
        if not (weight := sums.pop("", 0.0)):
            raise ValueError("Every row to evaluate on has a weight of zero.")
        return {name: value / weight for name, value in sums.items()}


def _weights_of(sample: Sample) -> Array:
    return sample.per_row.get("sample_weight", np.ones(len(sample.y)))


class ClassMetrics:
    def __init__(self, model: Any) -> None:
        self._model, self._classes = model, np.asarray(model.classes_)
        self._means, self._ranking = _Means(), Ranking()
        self._others = OtherLabels(self._classes)

    def add(self, sample: Sample) -> None:
        model, X, offset, weights = (
            self._model,
            sample.X,
            offset_of(sample.per_row),
            _weights_of(sample),
        )
        self._others.add(sample.y)
        is_class = np.column_stack([sample.y == label for label in self._classes.tolist()])
        is_right = model.predict(X, **offset) == sample.y
        terms = {"accuracy": is_right, "rows": is_class, "right": is_class & is_right[:, None]}
        if hasattr(model, "predict_proba"):
            chances = model.predict_proba(X, **offset)
            tiny, scores = np.finfo(chances.dtype).eps, chances[:, -1]
            own = np.clip((chances * is_class).sum(axis=1), tiny, 1 - tiny)
            terms["log_loss"] = -np.log(own.astype(np.float64))
        else:
            scores = model.decision_function(X, **offset)
        self._means.add(weights, **terms)
        if len(self._classes) == 2:
            self._ranking.add(scores, is_class[:, 1], sample.per_row.get("sample_weight"))

    def result(self, comm: Communicator) -> dict[str, float]:
        means, found = self._means.result(comm), {}
        if self._others.warn(comm):
            # No probability is given to such a label.
            return {"accuracy": means["accuracy"]}
        present = means["rows"] > 0
        if "log_loss" in means:
            found["log_loss"] = means["log_loss"]
        if len(self._classes) == 2 and present.all():
            found["roc_auc"], found["average_precision"] = self._ranking.result(comm)
        elif len(self._classes) == 2:
            warn("The rows are all of one class, so they have no roc_auc.")
        recalls = means["right"][present] / means["rows"][present]
        return found | {"accuracy": means["accuracy"], "balanced_accuracy": recalls.mean()}


class NumberMetrics:
    def __init__(self, model: Any, final: Any) -> None:
        self._model, self._means = model, _Means()
        self._name, self._power = _deviance_of(final)
        self._quantile = getattr(final, "quantile", None)
        #: For each batch its weight, the mean of its targets and their sum of squares about that.
        self._spreads: list[tuple[float, Any, Any]] = []
        self._n_outside = 0

    def add(self, sample: Sample) -> None:
        weights, y = _weights_of(sample), sample.y.reshape(len(sample.y), -1).astype(np.float64)
        predicted = self._model.predict(sample.X, **offset_of(sample.per_row))
        predicted = predicted.reshape(y.shape).astype(np.float64)
        errors = y - predicted
        terms = {"squared": errors**2, "absolute": np.abs(errors)}
        if self._quantile is not None:
            terms["pinball"] = np.maximum(self._quantile * errors, (self._quantile - 1) * errors)
        if self._power:
            inside = (predicted > 0) & ((y > 0) if self._power == 2 else (y >= 0))
            self._n_outside += int(np.count_nonzero(~inside))
            if inside.all():
                terms["deviance"] = _deviances(y, predicted, self._power)
        self._means.add(weights, **terms)
        if weight := weights.sum():
            mean = y[0] + weights @ (y - y[0]) / weight
            self._spreads.append((weight, mean, weights @ (y - mean) ** 2))

    def result(self, comm: Communicator) -> dict[str, float]:
        means, found = self._means.result(comm), {}
        if n_outside := sum(comm.collect(self._n_outside)):
            warn(f"There is no {self._name}, since {n_outside:,} targets are outside its range.")
        elif self._power:
            found[self._name] = means["deviance"].mean()
        if self._quantile is not None:
            found["mean_pinball_loss"] = means["pinball"].mean()
        spreads = [spread for share in comm.collect(self._spreads) for spread in share]
        weights, centres, squares = map(np.array, zip(*spreads, strict=True))
        mean = centres[0] + weights @ (centres - centres[0]) / weights.sum()
        variance = (squares.sum(axis=0) + weights @ (centres - mean) ** 2) / weights.sum()
        # As in scikit-learn, a constant target scores 1 if it is predicted exactly, and else 0.
        unexplained = np.divide(
            means["squared"], variance, out=np.sign(means["squared"]), where=variance > 0
        )
        return found | {
            "r2": 1 - unexplained.mean(),
            "mean_squared_error": means["squared"].mean(),
            "root_mean_squared_error": np.sqrt(means["squared"]).mean(),
            "mean_absolute_error": means["absolute"].mean(),
        }


def _deviance_of(model: Any) -> tuple[str, float]:
    if isinstance(model, PoissonRegressor):
        return "mean_poisson_deviance", 1
    if isinstance(model, GammaRegressor):
        return "mean_gamma_deviance", 2
    return "mean_tweedie_deviance", model.power if isinstance(model, TweedieRegressor) else 0


def _deviances(y: Array, mean: Array, power: float) -> Array:
    if power == 1:
        return np.asarray(2 * (xlogy(y, y / mean) - y + mean))
    if power == 2:
        return np.asarray(2 * (np.log(mean / y) + y / mean - 1))
    one, two = 1 - power, 2 - power
    return np.asarray(2 * (y**two / (one * two) - y * mean**one / one + mean**two / two))


class SurvivalMetrics:
    """The concordance compares all pairs of rows, so every row's time and risk are kept."""

    def __init__(self, model: Any) -> None:
        self._model, self._rows = model, [np.empty((0, 4))]

    def add(self, sample: Sample) -> None:
        risk = self._model.predict(sample.X, **offset_of(sample.per_row))
        self._rows.append(np.column_stack([sample.y, risk, _weights_of(sample)]))

    def result(self, comm: Communicator) -> dict[str, float]:
        rows = comm.concatenate(np.concatenate(self._rows).ravel()).reshape(-1, 4)
        y, risk, weights = map(np.ascontiguousarray, (rows[:, :2], rows[:, 2], rows[:, 3]))
        return {"concordance": concordance(read_survival(y), risk, weights)}


def metrics_for(model: Any, final: Any) -> ClassMetrics | NumberMetrics | SurvivalMetrics:
    """`final` is the last step of `model`, or the model itself."""
    if isinstance(final, CoxRegressor):
        return SurvivalMetrics(model)
    return ClassMetrics(model) if is_classifier(final) else NumberMetrics(model, final)
