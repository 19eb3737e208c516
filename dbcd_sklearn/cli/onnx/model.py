"""A linear model as an ONNX graph in float64, with an output for each of its methods."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import is_classifier
from sklearn.multiclass import OneVsRestClassifier

from ..linear import Linear
from .graph import Graph


def onnx_model(linear: Linear) -> tuple[bytes, list[str]]:
    """Return the file's content, and what its user should know."""
    estimator = linear.estimator
    # This also refuses a model that needs an offset for which there is no column.
    plain = estimator.to_sklearn(**({} if linear.exposure is None else {"offset": 0}))
    graph, scores, remarks = _scores(linear)
    if is_classifier(estimator):
        _classify(
            graph, scores, estimator, len(linear.coef), isinstance(plain, OneVsRestClassifier)
        )
    else:
        means = graph.apply("Exp", scores) if linear.has_log_link else scores
        _output(graph, "predict", means, estimator.coef_.shape[:-1])
    return graph.serialized(type(estimator).__name__), remarks


def _scores(linear: Linear) -> tuple[Graph, str, list[str]]:
    """Start a graph, and go from its inputs to a matrix of scores."""
    if linear.encoder is None:
        if (names := getattr(linear.estimator, "feature_names_in_", None)) is None:
            graph = Graph(["features"])
            matrix = graph.input("features", float, linear.coef.shape[1])
        else:
            graph = Graph(names)
            matrix = graph.side_by_side([graph.input(name, float) for name in names])
        used = np.flatnonzero(linear.coef.any(axis=0))
        if 0 < len(used) < linear.coef.shape[1]:
            matrix, weights = graph.apply("Gather", matrix, used, axis=1), linear.coef.T[used]
        else:
            weights = linear.coef.T
        return (
            graph,
            graph.apply("Add", graph.apply("MatMul", matrix, weights), linear.intercept),
            [],
        )
    # This needs the extra `tables`, which a model of svmlight files does not.
    from .columns import remarks_on, table_inputs, table_terms

    graph = Graph(inputs := table_inputs(linear))
    first, *_ = (graph.input(name, dtype) for name, dtype in inputs.items())
    # The intercept gets a row for each sample, since there may be no other term.
    shape = graph.apply("Concat", graph.apply("Shape", first), [len(linear.coef)], axis=0)
    scores = graph.apply("Expand", linear.intercept, shape)
    for term in table_terms(graph, linear):
        scores = graph.apply("Add", scores, term)
    return graph, scores, remarks_on(linear.encoder)


def _output(graph: Graph, name: str, matrix: str, widths: tuple[int, ...]) -> None:
    """Without `widths`, the matrix has one column, and the output is a vector."""
    graph.output(name, matrix if widths else graph.apply("Squeeze", matrix, [1]), float, *widths)


def _classify(graph: Graph, scores: str, estimator: Any, n_scores: int, against_rest: bool) -> None:
    barred = graph.apply("Add", scores, estimator._barriers().astype(float))
    if estimator._label_matrix:
        marks = graph.apply("Where", graph.apply("Greater", barred, 0.0), 1, 0)
        graph.output("predict", marks, np.int64, n_scores)
    else:
        if n_scores == 1:
            # The first of two classes has a score of zero, and wins a tie.
            barred = graph.apply("Pad", barred, [0, 1, 0, 0])
        classes = _labels(estimator.classes_)
        best = graph.apply("ArgMax", barred, axis=1, keepdims=0)
        graph.output("predict", graph.apply("Gather", classes, best), classes.dtype)
    _output(graph, "decision_function", scores, (n_scores,) * (n_scores > 1))
    if hasattr(estimator, "predict_proba"):
        logs = _log_sigmoid(graph, barred) if against_rest else barred
        chances = graph.apply("Exp" if estimator._label_matrix else "Softmax", logs)
        graph.output("predict_proba", chances, float, len(estimator.classes_))


def _labels(classes: NDArray[Any]) -> NDArray[Any]:
    """Keep the classes' type if ONNX has it, and otherwise make text of them."""
    if classes.dtype.kind in "biuf":
        return classes
    return np.array(list(map(str, classes.tolist())), object)


def _log_sigmoid(graph: Graph, x: str) -> str:
    """Compute `min(x, 0) - log(1 + exp(-|x|))`, which does not underflow."""
    small = graph.apply("Exp", graph.apply("Neg", graph.apply("Abs", x)))
    log = graph.apply("Log", graph.apply("Add", small, 1.0))
    return graph.apply("Sub", graph.apply("Min", x, 0.0), log)
