"""Choose the strength of any estimator by cross-validation along a path."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import rankdata
from sklearn import get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone, is_classifier
from sklearn.metrics import check_scoring, get_scorer
from sklearn.model_selection import StratifiedKFold, check_cv
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import (
    MetadataRequest,
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from ...distributed import connect, require_same
from ...matrices.missing import refuse_masked
from ...solver.spec import Array
from ..arguments import is_integer
from ..base import LinearModel
from ..data.inputs import read_sample_weight
from ..docstrings import documented
from ..fitting.session import Session
from ..fitting.statement import Statement
from .cox_folds import CoxFoldJudge, balanced_folds, per_event
from .cross_validation import (
    Variant,
    check_rule,
    choose,
    cross_validate,
    mean_of_folds,
    on_training_rows,
)
from .folds import DEFAULT_FOLDS, Split, check_weights, make_splits
from .following import Step
from .held_out import HeldOut
from .scoring import PREDICTING, Judge, ScorerJudge, call_scorer, check_scoring_name
from .strengths import (
    DEFAULT_COUNT,
    DEFAULT_EPS,
    ENTRIES,
    blank_copy,
    further_strengths,
    path_request,
    read_strengths,
)


def _delegated(name: str) -> Any:
    """Make a method that calls that of `best_estimator_`, and exists if the estimator's does."""

    def method(self: PathSearchCV, X: Any, **params: Any) -> Array:
        check_is_fitted(self)
        if params and get_config()["enable_metadata_routing"]:
            params = process_routing(self, name, **params).estimator[name]
        return getattr(self.best_estimator_, name)(X, **params)

    method.__name__, method.__qualname__ = name, f"PathSearchCV.{name}"
    method.__doc__ = f"""Call `{name}` of the chosen model. Under MPI this involves no other rank.

    Parameters
    ----------
    X : {{array-like, sparse matrix}} of shape (n_samples, n_features)
        Samples, with all the features of the model.
    **params : dict
        Further arguments of that method.

    Returns
    -------
    ndarray
        What that method returns.
    """
    return available_if(lambda self: hasattr(self.estimator, name))(method)


@documented(
    **ENTRIES,
    cv=(
        "int, splitter, iterable or None",
        "The folds. An integer asks for that many, and None for 5. They are balanced by class for "
        "a classifier, and by event and time for `CoxRegressor`. Under MPI, indices count the rows "
        "of all ranks in rank order.",
    ),
    rule=(
        '{"min", "1se"}',
        'Choose the strength of best mean score, or with "1se" the strongest penalty whose mean '
        "score is within one standard error of that.",
    ),
)
class PathSearchCV(MetaEstimatorMixin, BaseEstimator):
    """Choose an estimator's `alpha` or `C` by cross-validation, and fit it on all rows.

    It chooses as `GridSearchCV` would, but each fold fits a path, and no fold copies X.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    best_estimator_ : estimator
        A clone of the estimator with the chosen strength, fitted on all rows.
    best_params_ : dict
        The chosen `alpha` or `C`, under its name. The stronger penalty wins a tie.
    best_score_ : float
        Its mean score over the folds.
    best_index_ : int
        Its place in the arrays of `cv_results_`.
    cv_results_ : dict of ndarray
        As in `GridSearchCV`, from the strongest penalty to the weakest.
    n_splits_ : int
        The number of folds.
    scorer_ : callable
        What `score` uses: the scorer of `scoring`, or else the estimator's own `score`.
    refit_time_ : float
        The seconds that the fit on all rows took.
    multimetric_ : bool
        False, since there is one score.
    classes_ : ndarray of shape (n_classes,)
        A classifier's sorted labels.
    n_features_in_ : int
        Number of features, over all ranks.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string column names.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from dbcd_sklearn import LinearSVC, PathSearchCV
    >>> search = PathSearchCV(LinearSVC(standardize=True), [1e-6, 1e-2, 100])
    >>> search.fit(*load_breast_cancer(return_X_y=True)).best_params_
    {'C': 0.01}
    """

    __module__ = "dbcd_sklearn"

    best_estimator_: Any

    def __init__(
        self,
        estimator: Any,
        strengths: Any = DEFAULT_COUNT,
        *,
        eps: float = DEFAULT_EPS,
        cv: Any = None,
        scoring: Any = None,
        rule: str = "min",
    ) -> None:
        self.estimator = estimator
        self.strengths = strengths
        self.eps = eps
        self.cv = cv
        self.scoring = scoring
        self.rule = rule

    def fit(self, X: Any, y: Any, **params: Any) -> PathSearchCV:
        """Search, and fit the chosen model. Under MPI every rank calls this.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training data. It is never written to.
        y : array-like
            Targets or labels, as for the estimator's `fit`.
        **params : dict
            Arguments of the estimator's `fit`, and `groups` for the splitter. `sample_weight` also
            weighs the scores, and `offset` enters the held-out predictions. With metadata routing,
            each goes where it is requested.

        Returns
        -------
        self : object
            The fitted search.
        """
        owner = type(self).__name__
        blank = blank_copy(owner, self.estimator)
        own = {name: getattr(self, name) for name in ("strengths", "eps", "cv", "scoring", "rule")}
        with connect(blank.backend):  # An error on one rank is raised on all.
            for_fit, for_splitter, for_scorer = self._route(params)
            request, options = path_request(owner, blank, X, y, for_fit, **own)

        def work(session: Session) -> dict[str, Any]:
            check_scoring_name(self.scoring)

            def state(session: Session) -> Statement:
                return blank._statement(session, **options)

            whole = state(session)
            cv = self._splitter(session, whole)
            splits = make_splits(session, cv, for_splitter, (X, y), whole.as_passed)
            check_rule(self.rule, splits)
            judge_of, rescaled = self._judges(session, blank, whole, splits, for_scorer, (X, y))

            def read(_: int, fold: int, statement: Statement, steps: Iterator[Step]) -> Any:
                return _timed(partial(judge_of(statement, splits[fold]).along, ahead), steps)

            grid, parts, name = list[float](), [], blank._strength_name
            ahead = read_strengths(session, blank, whole).tolist()
            while ahead:
                variant = Variant("", partial(on_training_rows, state, session), ahead)
                (part,) = cross_validate(session, whole, splits, [variant], read)
                part[:, 0] = rescaled(part[:, 0])
                parts.append(session.data.comm.collect(part)[0])
                scores, fit_times, score_times = np.concatenate(parts, axis=2).swapaxes(0, 1)
                grid += ahead
                ahead = further_strengths(session, blank, grid, mean_of_folds(scores))
            index, started = choose(scores[None], self.rule)[1], time.perf_counter()
            best = clone(blank).set_params(**{name: grid[index]})
            chosen = replace(session, arguments={**session.arguments, name: grid[index]})
            best.__dict__.update(best._solve(chosen, **options))
            refit_time = session.data.comm.collect(time.perf_counter() - started)[0]
            results = _results(
                name, grid, fit_time=fit_times, score_time=score_times, test_score=scores
            )
            return {
                "best_estimator_": best,
                "best_params_": {name: grid[index]},
                "best_score_": float(results["mean_test_score"][index]),
                "best_index_": index,
                "cv_results_": results,
                "n_splits_": len(splits),
                "refit_time_": refit_time,
            }

        self.__dict__.update(blank._run(request, work, stacklevel=2))
        return self

    def _splitter(self, session: Session, whole: Statement) -> Any:
        """Return `cv`, or the splitter that a count of folds stands for. Collective."""
        if self.cv is None or is_integer(self.cv):
            if whole.common.loss == "cox":
                return balanced_folds(session, whole.common, self.cv or DEFAULT_FOLDS)
            if is_classifier(self.estimator) and session.y.ndim == 1:
                return StratifiedKFold(self.cv or DEFAULT_FOLDS)
        return self.cv

    def _judges(
        self,
        session: Session,
        blank: LinearModel,
        whole: Statement,
        splits: list[Split],
        metadata: dict[str, Any],
        passed: tuple[Any, Any],
    ) -> tuple[Callable[[Statement, Split], Judge], Callable[[Array], Array]]:
        """Return what makes a fold's judge, and what scales all folds' scores. Collective."""
        data = session.data
        fitted: Any = session.sample_weight
        weight: Any = read_sample_weight(metadata.get("sample_weight"), len(session.y))
        metadata = metadata | ({} if weight is None else {"sample_weight": weight})
        shared = weight is not None if data.partition == "samples" else weight
        require_same(data.comm, {"sample_weight of the scores": shared})
        as_fitted = all(data.comm.collect(np.array_equal(weight, fitted)))
        if not as_fitted:
            check_weights(session, splits, weight)
        by_events = self.scoring is None and whole.common.loss == "cox"

        def judge_of(statement: Statement, split: Split) -> Judge:
            if by_events:
                return CoxFoldJudge(session, statement, split, weight)
            held_out = HeldOut.of_fold(replace(session, sample_weight=weight), split.test, passed)
            if self.scoring is None:
                return Judge(statement, held_out, measured=as_fitted)
            return ScorerJudge(statement, held_out, blank, self.scoring, metadata)

        if by_events:
            return judge_of, partial(per_event, session, whole.common, splits, weight)
        return judge_of, np.asarray

    def _weight_request(self) -> Any:
        """Return what the estimator's `score` says of `sample_weight`; None if it says nothing."""
        return get_routing_for_object(self.estimator).score.requests.get("sample_weight")

    def _route(self, params: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        """Return the metadata of the estimator's `fit`, of the splitter and of the scorer."""
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", **params)
            if self.scoring is not None:
                for_scorer = routed.scorer.score
            elif self._weight_request() is not None:
                for_scorer = routed.loss.score
            else:
                for_scorer = {"sample_weight": routed.estimator.fit.get("sample_weight")}
            return dict(routed.estimator.fit), dict(routed.splitter.split), dict(for_scorer)
        given = {name: value for name, value in params.items() if value is not None}
        for_splitter = {"groups": given.pop("groups")} if "groups" in given else {}
        return given, for_splitter, {name: given[name] for name in given.keys() & {"sample_weight"}}

    predict = _delegated("predict")
    predict_proba = _delegated("predict_proba")
    predict_log_proba = _delegated("predict_log_proba")
    decision_function = _delegated("decision_function")

    def score(self, X: Any, y: Any, **params: Any) -> float:
        """Score the chosen model by `scoring`, or else by its own `score`.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Samples, with all the features of the model.
        y : array-like
            Their targets or labels.
        **params : dict
            Further arguments of the scorer, such as `sample_weight`, and the model's `offset`.

        Returns
        -------
        float
            The score, of which more is better. Under MPI it involves no other rank.
        """
        check_is_fitted(self)
        refuse_masked(y=y, **params)
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "score", **params)
            params = dict((routed.estimator if self.scoring is None else routed.scorer).score)
            if self.scoring is not None and "offset" in self.best_estimator_._per_row:
                params |= routed.model.score
        model = self.best_estimator_
        if self.scoring is None:
            return model.score(X, y, **params)
        offset = params.pop("offset", None)
        return call_scorer(self.scorer_, model, X, y, offset, params)

    @property
    def scorer_(self) -> Any:
        """What `score` uses: the scorer of `scoring`, or else the estimator's own `score`."""
        return check_scoring(self.best_estimator_, self.scoring)

    @property
    def multimetric_(self) -> bool:
        """False, since there is one score."""
        check_is_fitted(self)
        return False

    @property
    def classes_(self) -> Array:
        """A classifier's sorted labels."""
        return self.best_estimator_.classes_

    @property
    def n_features_in_(self) -> int:
        """Number of features, over all ranks."""
        return self.best_estimator_.n_features_in_

    @property
    def feature_names_in_(self) -> Array:
        """Their names, if X had string column names."""
        return self.best_estimator_.feature_names_in_

    def get_metadata_routing(self) -> MetadataRouter:
        """Describe where the methods send their metadata.

        Returns
        -------
        MetadataRouter
            The requests of the estimator, the splitter and any scorer.
        """
        # Explicit splits take no metadata, and wrapping a generator of them would exhaust it.
        splitter = check_cv(self.cv if hasattr(self.cv, "split") else None)
        router, own = MetadataRouter(owner=type(self).__name__), MethodMapping()
        for method in ("fit", *PREDICTING):
            own.add(caller=method, callee=method)
        if self.scoring is None:
            own.add(caller="score", callee="score")
            if (alias := self._weight_request()) is not None:
                request = self._request_of_score("sample_weight", alias)
                router.add(
                    loss=request, method_mapping=MethodMapping().add(caller="fit", callee="score")
                )
        else:
            scores = MethodMapping().add(caller="fit", callee="score")
            scores.add(caller="score", callee="score")
            router.add(scorer=get_scorer(self.scoring), method_mapping=scores)
            # No scorer hands an offset to the model, so the search does.
            wanted = get_routing_for_object(self.estimator).score.requests
            if "offset" in wanted:
                request = self._request_of_score("offset", wanted["offset"])
                scores = MethodMapping().add(caller="score", callee="score")
                router.add(model=request, method_mapping=scores)
        router.add(
            splitter=splitter, method_mapping=MethodMapping().add(caller="fit", callee="split")
        )
        return router.add(estimator=self.estimator, method_mapping=own)

    def _request_of_score(self, name: str, alias: Any) -> MetadataRequest:
        request = MetadataRequest(owner=type(self.estimator).__name__)
        request.score.add_request(param=name, alias=alias)
        return request

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self.estimator)


def _timed(score: Callable[[Iterator[Step]], list[float]], steps: Iterator[Step]) -> Array:
    """Return rows of the scores, the seconds of each fit, and an equal share of the others."""
    fit_times, started = [], time.perf_counter()

    def noted() -> Iterator[Step]:
        before = time.perf_counter()
        for step in steps:
            fit_times.append(time.perf_counter() - before)
            yield step
            before = time.perf_counter()

    scores = score(noted())
    share = (time.perf_counter() - started - sum(fit_times)) / len(scores)
    return np.array([scores, fit_times, [share] * len(scores)])


def _results(name: str, grid: list[float], **by_fold: Array) -> dict[str, Any]:
    """Lay out arrays of shape (n_folds, n_strengths) as `GridSearchCV` does."""
    results: dict[str, Any] = {
        f"param_{name}": np.ma.masked_array(grid, mask=False),
        "params": [{name: strength} for strength in grid],
    }
    results |= {f"split{k}_test_score": row for k, row in enumerate(by_fold["test_score"])}
    with np.errstate(invalid="ignore"):
        for key, values in by_fold.items():
            results[f"mean_{key}"], results[f"std_{key}"] = (
                mean_of_folds(values),
                values.std(axis=0),
            )
    means = results["mean_test_score"]
    ranks = rankdata(np.where(np.isnan(means), np.inf, -means), method="min")
    return {**results, "rank_test_score": ranks.astype(np.int32)}
