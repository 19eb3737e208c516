"""scikit-learn's metrics of all rows, from one batch at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import config_context, metrics
from sklearn.base import is_classifier

from .. import CoxRegressor, GammaRegressor, PoissonRegressor, TweedieRegressor
from ..distributed import Communicator
from ..estimators.data.survival import concordance, read_survival
from .files import parts_of, warn
from .ranking import Ranking
from .rows import Sample, offset_of
from .sources import OtherLabels

Array = NDArray[Any]


class _Means:
    """Joins the means of batches."""

    def __init__(self) -> None:
        self._sums: dict[str, Any] = defaultdict(float)

    def add(self, weight: float, means: dict[str, Any]) -> None:
        for name, mean in (means | {"": 1.0}).items():
            self._sums[name] += weight * mean

    def result(self, comm: Communicator) -> dict[str, Any]:
        shares = comm.collect(self._sums)
        sums = {name: sum(each[name] for each in shares) for name in set().union(*shares)}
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
        model, X, offset = self._model, sample.X, offset_of(sample.per_row)
        self._others.add(sample.y)
        if not (weight := (weights := _weights_of(sample)).sum()):
            return
        is_class = np.column_stack([sample.y == label for label in self._classes.tolist()])
        shares, is_right = weights / weight, model.predict(X, **offset) == sample.y
        means = {"rows": shares @ is_class, "right": (shares * is_right) @ is_class}
        if hasattr(model, "predict_proba"):
            # `metrics.log_loss` takes ten times as long, and refuses unknown labels.
            chances = model.predict_proba(X, **offset)
            tiny = np.finfo(chances.dtype).eps
            own = np.clip((chances * is_class).sum(axis=1), tiny, 1 - tiny)
            means["log_loss"] = -shares @ np.log(own, dtype=np.float64)
        self._means.add(weight, means)
        if len(self._classes) == 2:
            # As scikit-learn's scorers do, since large scores all have a probability of 1.
            decides = hasattr(model, "decision_function")
            scores = model.decision_function(X, **offset) if decides else chances[:, 1]
            self._ranking.add(scores, is_class[:, 1], sample.per_row.get("sample_weight"))

    def result(self, comm: Communicator) -> dict[str, float]:
        means, found = self._means.result(comm), {}
        accuracy = means["right"].sum()
        if self._others.warn(comm):
            # No probability is given to such a label.
            return {"accuracy": accuracy}
        present = means["rows"] > 0
        if "log_loss" in means:
            found["log_loss"] = means["log_loss"]
        if len(self._classes) == 2 and present.all():
            found["roc_auc"], found["average_precision"] = self._ranking.result(comm)
        elif len(self._classes) == 2:
            warn("The rows are all of one class, so they have no roc_auc.")
        recalls = means["right"][present] / means["rows"][present]
        return found | {"accuracy": accuracy, "balanced_accuracy": recalls.mean()}


class NumberMetrics:
    def __init__(self, model: Any) -> None:
        self._model, self._means, final = model, _Means(), parts_of(model)[1]
        self._name, self._power = _deviance_of(final)
        self._quantile = getattr(final, "quantile", None)
        #: For each batch its weight, the mean of its targets and their sum of squares about that.
        self._spreads: list[tuple[float, Any, Any]] = []
        self._n_outside = self._n_rows = 0

    @config_context(assume_finite=True)  # A prediction that overflows has an infinite error.
    def add(self, sample: Sample) -> None:
        weights, y = _weights_of(sample), sample.y.reshape(len(sample.y), -1).astype(np.float64)
        if not (weight := weights.sum()):
            return
        predicted = self._model.predict(sample.X, **offset_of(sample.per_row))
        pair = y, predicted.reshape(y.shape).astype(np.float64)
        given = {"sample_weight": weights}
        means = {
            "squared": metrics.mean_squared_error(*pair, **given, multioutput="raw_values"),
            "absolute": metrics.mean_absolute_error(*pair, **given),
        }
        if self._quantile is not None:
            means["pinball"] = metrics.mean_pinball_loss(*pair, **given, alpha=self._quantile)
        if self._power:
            inside = (pair[1] > 0) & ((y > 0) if self._power >= 2 else (y >= 0))
            self._n_outside += int(np.count_nonzero(~inside))
            if inside.all():
                means["deviance"] = metrics.mean_tweedie_deviance(*pair, **given, power=self._power)
        self._means.add(weight, means)
        self._n_rows += int(np.count_nonzero(weights))
        mean = y[0] + weights @ (y - y[0]) / weight
        self._spreads.append((weight, mean, weights @ (y - mean) ** 2))

    def result(self, comm: Communicator) -> dict[str, float]:
        means, found = self._means.result(comm), {}
        if n_outside := sum(comm.collect(self._n_outside)):
            warn(f"There is no {self._name}, since {n_outside:,} targets are outside its range.")
        elif self._power:
            found[self._name] = means["deviance"]
        if self._quantile is not None:
            found["mean_pinball_loss"] = means["pinball"]
        if sum(comm.collect(self._n_rows)) > 1:
            found["r2"] = self._r2(means["squared"], comm)
        else:
            warn("One row has no r2.")
        return found | {
            "mean_squared_error": means["squared"].mean(),
            "root_mean_squared_error": np.sqrt(means["squared"]).mean(),
            "mean_absolute_error": means["absolute"],
        }

    def _r2(self, squared: Array, comm: Communicator) -> float:
        spreads = [spread for share in comm.collect(self._spreads) for spread in share]
        weights, centres, squares = map(np.array, zip(*spreads, strict=True))
        mean = centres[0] + weights @ (centres - centres[0]) / weights.sum()
        variance = (squares.sum(axis=0) + weights @ (centres - mean) ** 2) / weights.sum()
        # As in scikit-learn, a constant target scores 1 if it is predicted exactly, and else 0.
        unexplained = np.divide(squared, variance, out=np.sign(squared), where=variance > 0)
        return float(1 - unexplained.mean())


def _deviance_of(model: Any) -> tuple[str, float]:
    if isinstance(model, PoissonRegressor):
        return "mean_poisson_deviance", 1
    if isinstance(model, GammaRegressor):
        return "mean_gamma_deviance", 2
    return "mean_tweedie_deviance", model.power if isinstance(model, TweedieRegressor) else 0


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


def metrics_of(model: Any, samples: Iterable[Sample], comm: Communicator) -> dict[str, float]:
    """Measure a model on the rows of all ranks. Collective."""
    final = parts_of(model)[1]
    kind: Any = ClassMetrics if is_classifier(final) else NumberMetrics
    measures = (SurvivalMetrics if isinstance(final, CoxRegressor) else kind)(model)
    for sample in samples:
        if len(sample.y):
            measures.add(sample)
    return {name: float(value) for name, value in measures.result(comm).items()}
