"""Displays of convergence, cross-validation and paths. Drawing needs matplotlib."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .estimators.paths.fit_path import fit_path
from .estimators.paths.path_search_cv import PathSearchCV

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["ConvergenceDisplay", "CrossValidationDisplay", "PathDisplay"]

_CROSS_VALIDATED = "a LassoCV, a PathSearchCV or another model with CV in its name"
_COSTS = {
    "passes": "passes over the data",
    "time": "seconds",
    "exchanges": "exchanges",
    "bytes": "bytes sent",
}
_MEASURES = {"gap": "duality gap", "objective": "objective"}
#: matplotlib's colours repeat after this many lines, so a longer legend would mislead.
_LONGEST_LEGEND = 10


class ConvergenceDisplay:
    """The duality gap or the objective at each check of a fit.

    Parameters
    ----------
    histories : list of dict
        A `history_` for each curve.
    names : list of str, default=None
        A legend entry for each curve.

    Attributes
    ----------
    ax_ : matplotlib Axes
        Where it was drawn.
    figure_ : matplotlib Figure
        The figure of `ax_`.
    lines_ : list of matplotlib Line2D
        A line for each history.
    """

    def __init__(
        self, histories: Sequence[Mapping[str, Any]], *, names: Sequence[str] | None = None
    ) -> None:
        self.histories = histories
        self.names = names

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        x: str = "passes",
        y: str = "gap",
        name: str | None = None,
        ax: Axes | None = None,
        **line_kw: Any,
    ) -> ConvergenceDisplay:
        """Draw a fitted estimator's `history_`, with a curve for each class or target.

        Parameters
        ----------
        estimator : estimator or Pipeline
            A fitted model of this package, or a pipeline that ends in one.
        x : {"passes", "time", "exchanges", "bytes"}, default="passes"
            The cost along the horizontal axis.
        y : {"gap", "objective"}, default="gap"
            What to draw against it.
        name : str, default=None
            Names this fit in the legend, for when several share the axes.
        ax : matplotlib Axes, default=None
            Where to draw; by default in a new figure.
        **line_kw : dict
            Properties of the lines, as for matplotlib's `plot`.

        Returns
        -------
        ConvergenceDisplay
            The display, drawn.
        """
        estimator = getattr(_last_step(estimator), "best_estimator_", estimator)
        model = _fitted(estimator, "history_", "an estimator of dbcd_sklearn")
        histories, names = model.history_, None if name is None else [name]
        if isinstance(histories, Mapping):
            histories = [histories]
        else:
            kind = "class" if hasattr(model, "classes_") else "target"
            prefix = "" if name is None else f"{name}, "
            labels = getattr(model, "classes_", range(len(histories)))
            names = [f"{prefix}{kind} {label}" for label in labels]
        return cls(histories, names=names).plot(ax, x=x, y=y, **line_kw)

    def plot(
        self, ax: Axes | None = None, *, x: str = "passes", y: str = "gap", **line_kw: Any
    ) -> ConvergenceDisplay:
        """Draw the curves.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; by default in a new figure.
        x : {"passes", "time", "exchanges", "bytes"}, default="passes"
            The cost along the horizontal axis.
        y : {"gap", "objective"}, default="gap"
            What to draw against it. A gap of zero runs off the bottom of the logarithmic axis.
        **line_kw : dict
            Properties of the lines, as for matplotlib's `plot`.

        Returns
        -------
        self : object
            This display.
        """
        for argument, value, choices in (("x", x, tuple(_COSTS)), ("y", y, tuple(_MEASURES))):
            if value not in choices:
                raise ValueError(f"{argument} must be one of {choices}; got {value!r}.")
        names = _names(self.names, len(self.histories), "history")
        values = np.concatenate([history[y] for history in self.histories])
        if np.isnan(values).all():
            raise ValueError("This fit has no duality gap (dual_gap_ is NaN); use y='objective'.")
        ax = _axes(ax)
        self.lines_ = [
            _line(ax, history[x], history[y], line_kw, label=name, marker=".")
            for history, name in zip(self.histories, names, strict=True)
        ]
        ax.set(xlabel=_COSTS[x], ylabel=_MEASURES[y])
        if y == "gap" and (values > 0).any():
            ax.set_yscale("log")
        _legend(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self


class CrossValidationDisplay:
    """The held-out error or score at each strength: the folds' mean, and one standard error.

    Parameters
    ----------
    alphas : array-like of shape (n_curves, n_alphas)
        The strengths of each curve.
    errors : array-like of shape (n_curves, n_alphas, n_folds)
        The error or score on each fold.
    chosen : float, default=None
        A strength to mark.
    names : list of str, default=None
        A legend entry for each curve.
    strength_name : str, default="alpha"
        The label of the horizontal axis.
    error_name : str, default="mean squared error"
        What `errors` holds, for the label of the vertical axis.

    Attributes
    ----------
    ax_ : matplotlib Axes
        Where it was drawn.
    figure_ : matplotlib Figure
        The figure of `ax_`.
    lines_ : list of matplotlib Line2D
        The mean error of each curve.
    bands_ : list of matplotlib PolyCollection
        One standard error around each line. Empty if there is one fold.
    chosen_line_ : matplotlib Line2D or None
        The mark at `chosen`.
    """

    def __init__(
        self,
        alphas: ArrayLike,
        errors: ArrayLike,
        *,
        chosen: float | None = None,
        names: Sequence[str] | None = None,
        strength_name: str = "alpha",
        error_name: str = "mean squared error",
    ) -> None:
        self.strength_name = strength_name
        self.error_name = error_name
        self.alphas = alphas
        self.errors = errors
        self.chosen = chosen
        self.names = names

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, ax: Axes | None = None, **line_kw: Any
    ) -> CrossValidationDisplay:
        """Draw a fitted estimator's held-out errors or scores, with a curve for each `l1_ratio`.

        Parameters
        ----------
        estimator : estimator or Pipeline
            A fitted `PathSearchCV` or a model such as `LassoCV`, or a pipeline that ends in one.
        ax : matplotlib Axes, default=None
            Where to draw; by default in a new figure.
        **line_kw : dict
            Properties of the lines, as for matplotlib's `plot`.

        Returns
        -------
        CrossValidationDisplay
            The display, drawn.
        """
        if isinstance(search := _last_step(estimator), PathSearchCV):
            check_is_fitted(search)
            ((name, chosen),), results = search.best_params_.items(), search.cv_results_
            folds = [results[f"split{k}_test_score"] for k in range(search.n_splits_)]
            return cls(
                np.array([results[f"param_{name}"]]),
                np.transpose(folds)[None],
                chosen=chosen,
                strength_name=name,
                error_name=search.scoring if isinstance(search.scoring, str) else "score",
            ).plot(ax, **line_kw)
        model = _fitted(estimator, "coef_", _CROSS_VALIDATED)
        if hasattr(model, "_score_grid"):
            scores, ratios = model._score_grid.transpose(1, 2, 0), model.l1_ratios_
            scoring = "accuracy" if model.scoring in (None, "warn") else model.scoring
            return cls(
                np.tile(model.Cs_, (len(ratios), 1)),
                scores,
                chosen=model._choice[0],
                names=_ratio_names(ratios),
                strength_name="C",
                error_name=scoring if isinstance(scoring, str) else "score",
            ).plot(ax, **line_kw)
        model = _fitted(model, "mse_path_", _CROSS_VALIDATED)
        ratios = np.atleast_1d(getattr(model, "l1_ratio", 1.0))
        # The fitted arrays drop axes of length 1, and ratios may share one grid.
        alphas = np.broadcast_to(model.alphas_, (len(ratios), model.alphas_.shape[-1]))
        errors = model.mse_path_.reshape(*alphas.shape, -1)
        names = _ratio_names(ratios)
        return cls(alphas, errors, chosen=model.alpha_, names=names).plot(ax, **line_kw)

    @classmethod
    def from_path(
        cls, path: Any, *, ax: Axes | None = None, **line_kw: Any
    ) -> CrossValidationDisplay:
        """Draw a path's scores on its validation rows.

        Parameters
        ----------
        path : object
            What `fit_path` returned, when it was given `validation`.
        ax : matplotlib Axes, default=None
            Where to draw; by default in a new figure.
        **line_kw : dict
            Properties of the line, as for matplotlib's `plot`.

        Returns
        -------
        CrossValidationDisplay
            The display, drawn.
        """
        if path.scores is None:
            raise ValueError("This path has no scores; pass validation=(X, y) to fit_path.")
        return cls(
            path.strengths[None],
            path.scores[None, :, None],
            chosen=float(path.strengths[path.best_index]),
            strength_name=path.model(0)._strength_name,
            error_name="score",
        ).plot(ax, **line_kw)

    def plot(self, ax: Axes | None = None, **line_kw: Any) -> CrossValidationDisplay:
        """Draw the curves.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; by default in a new figure.
        **line_kw : dict
            Properties of the lines, as for matplotlib's `plot`.

        Returns
        -------
        self : object
            This display.
        """
        alphas, errors = np.asarray(self.alphas), np.asarray(self.errors)
        if errors.ndim != 3 or errors.shape[:2] != alphas.shape:
            raise ValueError(
                "alphas must have shape (n_curves, n_alphas), and errors (n_curves, n_alphas, "
                f"n_folds); got {alphas.shape} and {errors.shape}."
            )
        names, n_folds = _names(self.names, len(alphas), "curve"), errors.shape[2]
        ax = _axes(ax)
        self.lines_, self.bands_, self.chosen_line_ = [], [], None
        for grid, folds, name in zip(alphas, errors, names, strict=True):
            mean = folds.mean(axis=1)
            self.lines_.append(_line(ax, grid, mean, line_kw, label=name))
            if n_folds > 1:
                spread = folds.std(axis=1, ddof=1) / np.sqrt(n_folds)
                style = {"color": self.lines_[-1].get_color(), "alpha": 0.2, "linewidth": 0}
                self.bands_.append(ax.fill_between(grid, mean - spread, mean + spread, **style))
        if self.chosen is not None:
            label = f"chosen: {self.chosen:.3g}"
            self.chosen_line_ = ax.axvline(self.chosen, color="black", linestyle=":", label=label)
        _strength_axis(ax, alphas, self.strength_name)
        ax.set_ylabel(f"held-out {self.error_name}")
        _legend(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self


class PathDisplay:
    """Each coefficient against the strength of the penalty.

    `PathDisplay(alphas, coefs).plot()` draws the result of `lasso_path` or `enet_path`.

    Parameters
    ----------
    strengths : array-like of shape (n_strengths,)
        The values of `alpha` or `C`.
    coefs : array-like of shape (n_features, n_strengths)
        The coefficients at each.
    feature_names : list of str, default=None
        A name for each feature. A legend shows them if at most ten lines are drawn.
    strength_name : str, default="alpha"
        The label of the horizontal axis.

    Attributes
    ----------
    ax_ : matplotlib Axes
        Where it was drawn.
    figure_ : matplotlib Figure
        The figure of `ax_`.
    features_ : ndarray of int
        The features that were drawn: those that are not zero all along the path.
    lines_ : list of matplotlib Line2D
        A line for each of `features_`.
    """

    def __init__(
        self,
        strengths: ArrayLike,
        coefs: ArrayLike,
        *,
        feature_names: Sequence[str] | None = None,
        strength_name: str = "alpha",
    ) -> None:
        self.strengths = strengths
        self.coefs = coefs
        self.feature_names = feature_names
        self.strength_name = strength_name

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        strengths: ArrayLike,
        sample_weight: Any = None,
        feature_names: Sequence[str] | None = None,
        ax: Axes | None = None,
        **line_kw: Any,
    ) -> PathDisplay:
        """Fit a clone of an estimator at each strength, warm-started, and draw its coefficients.

        Parameters
        ----------
        estimator : estimator
            A model of this package that takes `alpha` or `C`. It is left as it is.
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training data.
        y : array-like of shape (n_samples,)
            One target, or labels of two classes.
        strengths : array-like of shape (n_strengths,)
            The values of `alpha` or `C`, in any order.
        sample_weight : array-like of shape (n_samples,), default=None
            Passed to `fit`.
        feature_names : list of str, default=None
            A name for each feature; by default the columns of a data frame.
        ax : matplotlib Axes, default=None
            Where to draw; by default in a new figure.
        **line_kw : dict
            Properties of the lines, as for matplotlib's `plot`.

        Returns
        -------
        PathDisplay
            The display, drawn. Its `strengths` start at the strongest penalty.
        """
        _pyplot()  # Fail before the fits, which may be long.
        if np.ndim(strengths) != 1:
            raise ValueError(f"strengths must be a list of values; got {strengths!r}.")
        path = fit_path(estimator, X, y, strengths, sample_weight=sample_weight)
        return cls.from_path(path, feature_names=feature_names, ax=ax, **line_kw)

    @classmethod
    def from_path(
        cls,
        path: Any,
        *,
        feature_names: Sequence[str] | None = None,
        ax: Axes | None = None,
        **line_kw: Any,
    ) -> PathDisplay:
        """Draw the coefficients of a fitted path.

        Parameters
        ----------
        path : object
            What `fit_path` returned, for one target or two classes.
        feature_names : list of str, default=None
            A name for each feature; by default the columns of a data frame.
        ax : matplotlib Axes, default=None
            Where to draw; by default in a new figure.
        **line_kw : dict
            Properties of the lines, as for matplotlib's `plot`.

        Returns
        -------
        PathDisplay
            The display, drawn.
        """
        first = path.model(0)
        if first.coef_.size != first.n_features_in_:
            raise ValueError(
                f"A path shows one model, but this y needs {len(first.coef_)}. Pass one target, or "
                "one class against the rest, as in y == label."
            )
        if feature_names is None:
            feature_names = getattr(first, "feature_names_in_", None)
        coefs = np.column_stack([path.model(i).coef_.ravel() for i in range(len(path.strengths))])
        name = first._strength_name
        display = cls(path.strengths, coefs, feature_names=feature_names, strength_name=name)
        return display.plot(ax, **line_kw)

    def plot(self, ax: Axes | None = None, **line_kw: Any) -> PathDisplay:
        """Draw the path.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; by default in a new figure.
        **line_kw : dict
            Properties of the lines, as for matplotlib's `plot`.

        Returns
        -------
        self : object
            This display.
        """
        strengths, coefs = np.asarray(self.strengths), np.asarray(self.coefs)
        if coefs.ndim != 2 or coefs.shape[1:] != strengths.shape:
            raise ValueError(
                "strengths must have shape (n_strengths,), and coefs (n_features, n_strengths); "
                f"got {strengths.shape} and {coefs.shape}."
            )
        names = _names(self.feature_names, len(coefs), "feature")
        ax = _axes(ax)
        self.features_ = np.flatnonzero(coefs.any(axis=1))
        self.lines_ = [
            _line(ax, strengths, coefs[j], line_kw, label=names[j]) for j in self.features_
        ]
        _strength_axis(ax, strengths, self.strength_name)
        ax.set_ylabel("coefficient")
        _legend(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as pyplot
    except ImportError as error:
        raise ImportError(
            "dbcd_sklearn.plotting needs matplotlib to draw: run `pip install matplotlib`."
        ) from error
    return pyplot


def _axes(ax: Axes | None) -> Axes:
    return _pyplot().subplots()[1] if ax is None else ax


def _last_step(estimator: Any) -> Any:
    while isinstance(estimator, Pipeline):
        estimator = estimator[-1]
    return estimator


def _fitted(estimator: Any, attribute: str, expected: str) -> Any:
    """Return the fitted model at the end of any pipelines."""
    estimator = _last_step(estimator)
    check_is_fitted(estimator)
    if not hasattr(estimator, attribute):
        raise ValueError(f"{type(estimator).__name__} has no {attribute}; pass {expected}.")
    return estimator


def _ratio_names(ratios: NDArray[Any]) -> list[str] | None:
    return [f"l1_ratio {ratio:g}" for ratio in ratios] if len(ratios) > 1 else None


def _names(names: Sequence[str] | None, count: int, what: str) -> list[str | None]:
    if names is not None and len(names) != count:
        raise ValueError(f"Expected {count} names, one for each {what}; got {len(names)}.")
    return [None] * count if names is None else list(names)


def _line(ax: Axes, x: ArrayLike, y: ArrayLike, line_kw: dict[str, Any], **defaults: Any) -> Any:
    return ax.plot(x, y, **{**defaults, **line_kw})[0]


def _strength_axis(ax: Axes, strengths: NDArray[Any], name: str) -> None:
    ax.set_xlabel(name)
    if (strengths > 0).all():
        ax.set_xscale("log")
    elif (strengths > 0).any():
        ax.set_xscale("symlog", linthresh=strengths[strengths > 0].min())


def _legend(ax: Axes) -> None:
    n_entries = len(ax.get_legend_handles_labels()[1])
    if 0 < n_entries <= _LONGEST_LEGEND:
        ax.legend(fontsize="small", ncols=1 if n_entries <= 5 else 2)
    elif (stale := ax.get_legend()) is not None:
        stale.remove()
