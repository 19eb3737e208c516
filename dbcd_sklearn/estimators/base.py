"""What all the estimators share: the frame of `fit`, fitted state, scoring and pickling."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ..distributed import require_same
from ..matrices.conversion import check_matrix, read_matrix
from ..matrices.fields import field_levels, require_same_levels
from ..solver.newton.separation import infinite_coefficients, may_be_infinite
from ..solver.spec import Array, Problem, Record, Solution, State
from ..upgrades import PICKLE_FORMAT, upgraded
from .arguments import DEFAULTS, RULES, Rule
from .data.inputs import read_floats, read_sample_weight
from .data.products import has_float_product, multiply
from .fitting.callbacks import CallbackSupportMixin, Hooks, has_callbacks, run_with_hooks
from .fitting.least_norm import with_least_norm
from .fitting.progress import Shortfall, warn_of
from .fitting.session import FitRequest, Session, open_session
from .fitting.sharing import fit_solvers
from .fitting.statement import Describe, Statement
from .fitting.tasks import Task, solve_tasks

T = TypeVar("T")
#: Fitted attributes that the next fit may not have.
_OPTIONAL = (
    *("feature_names_in_", "rank_", "singular_", "cv_results_"),
    *("_duals", "_needs_offset", "_field_levels"),
)


class NamedPenalty:
    """For a model with an `l1_ratio` that scikit-learn does not know by the name of its class."""

    l1_ratio: float

    @property
    def penalty(self) -> str:
        """The penalty's name, by which `SelectFromModel` knows to keep the non-zero features."""
        return "l1" if self.l1_ratio == 1 else "l2" if self.l1_ratio == 0 else "elasticnet"


class LinearModel(CallbackSupportMixin, BaseEstimator):
    """A linear model fitted by the solver. A subclass names its loss and its penalty."""

    _rules: ClassVar[Mapping[str, Rule]] = RULES

    #: The `name` of a `Loss`, and of a `Penalty` if that is not the elastic net or the group norm.
    _loss: ClassVar[str]
    _penalty: ClassVar[str | None] = None

    #: The arguments of `fit` that have an entry for each row, each with the function that checks
    #: it for so many rows. `_request` takes them by name, and `Problem` has a field of that name.
    _per_row: ClassVar[Mapping[str, Callable[[Any, int], Array | None]]] = {
        "sample_weight": read_sample_weight
    }

    backend: Any = None
    coef_: Any
    intercept_: Any
    #: Whether the model was fitted with an offset, so that it predicts only with one.
    _needs_offset = False
    #: The sizes of the one-hot fields that it was fitted on.
    _field_levels: tuple[int, ...] = ()

    @staticmethod
    def _read_y(y: Any) -> Array:
        """Check and convert this rank's y."""
        raise NotImplementedError

    def _statement(self, session: Session, **options: Any) -> Statement:
        """State the model on the session's rows and weights. `options` are those of `fit`."""
        raise NotImplementedError

    def _report(self, session: Session, solutions: Sequence[Solution]) -> dict[str, Any]:
        """Return `n_iter_`, and any other attributes of the solutions that are this class's own."""
        n_iter = [solution.n_iter for solution in solutions]
        return {"n_iter_": n_iter if len(n_iter) > 1 else n_iter[0]}

    def _problem(self, session: Session) -> Problem:
        """State the model. Override this to set further fields, such as `groups`."""
        return session.problem(self._loss, penalty=self._penalty)

    @property
    def _strength_name(self) -> str:
        return "C" if "C" in vars(self) else "alpha"

    @property
    def _strength(self) -> float:
        return float(getattr(self, self._strength_name))

    def _first_problem(self, session: Session) -> tuple[Problem, float]:
        """Return the problem of the first target or class, and its strength."""
        return self._statement(session).problems[0](), self._strength

    def _request(self, X: Any, y: Any, sample_weight: Any, offset: Any = None) -> FitRequest:
        rules = self._rules
        arguments = DEFAULTS | {name: value for name, value in vars(self).items() if name in rules}
        owner = type(self).__name__
        data = X, y, sample_weight, self._read_y
        return FitRequest(owner, arguments, rules, self.backend, *data, offset=offset)

    def _fit(self, X: Any, y: Any, sample_weight: Any, offset: Any = None, **options: Any) -> None:
        request = self._request(X, y, sample_weight, offset)

        def keep(fitted: dict[str, Any]) -> None:
            # Only now, so that a failed or interrupted fit leaves the previous model whole.
            state = self.__dict__
            for name in _OPTIONAL:
                state.pop(name, None)
            state.update(fitted)

        work = partial(self._solve, **options)
        self._run(request, work, 3, keep, options.get("params", {}))

    def _run(
        self,
        request: FitRequest,
        work: Callable[[Session], T],
        stacklevel: int,
        keep: Callable[[T], None] | None = None,
        params: Mapping[str, Any] | None = None,
    ) -> T:
        """Do `work` in a session, within this estimator's callbacks, and warn of shortfalls.

        `keep` is given the result before the callbacks end, and they are shown `params`.
        """
        outcomes = []

        def run(hooks: Hooks | None) -> None:
            request.hooks = hooks
            with open_session(request) as session:
                self._check_callers(request)
                result = work(session)
            if keep is not None:
                keep(result)
            outcomes.append((result, session.shortfalls))

        if has_callbacks(self):
            metadata = {"sample_weight": request.sample_weight, **(params or {})}
            if request.offset is not None:
                metadata["offset"] = request.offset
            run_with_hooks(self, run, request.X, request.y, metadata)
        else:
            run(None)
        ((result, shortfalls),) = outcomes
        if shortfalls:
            warn_of(request.owner, shortfalls, stacklevel + 1, getattr(self, "solver", None))
        return result

    def _check_callers(self, request: FitRequest) -> None:
        """Refuse a fit that the code around it would misuse."""

    def _solve(self, session: Session, **options: Any) -> dict[str, Any]:
        """Return the fitted attributes."""
        return self._solve_at(session, self._statement(session, **options), self._strength)

    def _solve_at(
        self, session: Session, statement: Statement, strength: float, start: State | None = None
    ) -> dict[str, Any]:
        """Return those of one strength. A `start` is for a lone problem."""
        problems, starts = statement.problems, [start]
        if start is None and statement.common.has_many_outputs:
            starts = [self._joint_warm_start(session, statement.n_outputs)]
        elif start is None:
            starts = list(self._warm_starts(session, len(problems)))
        solvers = fit_solvers(session, statement, strength, starts)
        tasks = [
            Task(statement.labels[k], problem, [strength], starts[k], solvers.pick(None, k, k))
            for k, problem in enumerate(problems)
        ]
        describe = partial(with_inputs, session, statement.describe)
        solutions = solve_tasks(session, tasks, statement.settings, describe, solvers.n_together)
        note_infinite(session, statement, strength, solutions)
        if statement.least_norm:
            pairs = zip(problems, solutions, strict=True)
            solutions = [with_least_norm(session, each, strength, found) for each, found in pairs]
        return self._attributes(session, statement, solutions)

    def _attributes(
        self, session: Session, statement: Statement, solutions: Sequence[Solution]
    ) -> dict[str, Any]:
        """Return the fitted attributes of these solutions, which are one for each problem."""
        fitted = with_inputs(session, statement.describe, [each.state for each in solutions])
        last = solutions[-1]
        if len(solutions) == 1:
            fitted["dual_gap_"], fitted["history_"] = float(last.gap), _tabulate(last.history)
        else:
            fitted["dual_gap_"] = np.array([solution.gap for solution in solutions])
            fitted["history_"] = [_tabulate(solution.history) for solution in solutions]
        fitted["converged_"] = all(solution.status == "converged" for solution in solutions)
        fitted["solver_"], fitted["tau_"], fitted["beta_"] = last.method, last.tau, last.beta
        return fitted | self._report(session, solutions)

    def _warm_starts(self, session: Session, n_models: int) -> Sequence[State | None]:
        """Return the previous fit as one starting point per model, if it is to be used."""
        if not session.arguments.get("warm_start"):
            return [None] * n_models
        coef = intercept = None
        if hasattr(self, "coef_"):
            coef = self.coef_.toarray() if sparse.issparse(self.coef_) else self.coef_
            coef = np.atleast_2d(read_floats(coef, "coef_"))
            shape = (n_models, session.data.n_features)
            if coef.shape != shape:
                raise ValueError(
                    f"warm_start needs coef_ of shape {shape} for this data, but the previous fit "
                    f"left {coef.shape}. Clone the estimator, or set warm_start=False."
                )
            previous = getattr(self, "intercept_", 0.0) if session.arguments["fit_intercept"] else 0
            intercept = np.broadcast_to(read_floats(np.ravel(previous), "intercept_"), n_models)
        comm = session.data.comm
        if comm.size > 1:
            require_same(comm, {"coef_ (the warm start)": coef, "intercept_": intercept})
        if coef is None or intercept is None:
            return [None] * n_models
        duals = getattr(self, "_duals", [None] * n_models)
        fits = [dual is not None and len(dual) == len(session.y) for dual in duals]
        if len(duals) != n_models:
            fits = [False] * n_models
        usable = np.all(comm.collect(fits), axis=0)
        return [
            State(coef[k].copy(), float(intercept[k]), duals[k].copy() if usable[k] else None)
            for k in range(n_models)
        ]

    def _joint_warm_start(self, session: Session, n_outputs: int) -> State | None:
        """Return the previous fit as the start of one model with many outputs."""
        starts = [start for start in self._warm_starts(session, n_outputs) if start is not None]
        if not starts:
            return None
        return State(*(np.array([start[part] for start in starts]) for part in (0, 1)))

    def _export(self) -> Any:
        """Return what `to_sklearn` does."""
        raise NotImplementedError

    def _exportable(self) -> LinearModel:
        """Return a model that predicts as this one does, by its coefficients and intercept only."""
        return self

    def _shifted(self, shift: Any) -> LinearModel:
        """Return a shallow copy that has this added to its intercept."""
        twin = copy(self)
        twin.intercept_ = self.intercept_ + shift
        return twin

    def to_sklearn(self) -> Any:
        """Make a fitted scikit-learn estimator that predicts as this one does.

        It can be pickled, served or converted where this package is absent. It shares no memory
        with this one, and fitting it again would not use the arguments that scikit-learn lacks.

        Returns
        -------
        estimator : object
            scikit-learn's estimator of the same name, or the nearest that it has.
        """
        check_is_fitted(self)
        return self._exportable()._export()

    def _scores(self, X: Any) -> Array:
        """Return `X @ coef_.T + intercept_` summed in float64, as float32 if both factors are."""
        if not hasattr(self, "coef_"):
            check_is_fitted(self)
        matrix = read_matrix(X, may_be_empty=self.backend is not None)
        if (
            matrix is not X
            or hasattr(self, "feature_names_in_")
            or matrix.shape[1] != getattr(self, "n_features_in_", None)
        ):
            validate_data(self, X, reset=False, skip_check_array=True)
        check_matrix(matrix)
        if self._field_levels:
            require_same_levels(field_levels(matrix), self._field_levels, "in fit")
        if sparse.issparse(self.coef_) and has_float_product(matrix):
            scores = matrix @ self.coef_.T
            return (scores.toarray() if sparse.issparse(scores) else scores) + self.intercept_
        coef = self.coef_.toarray() if sparse.issparse(self.coef_) else np.asarray(self.coef_)
        scores = multiply(matrix, coef.T) + self.intercept_
        return scores.astype(np.float32) if matrix.dtype == coef.dtype == np.float32 else scores

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format": PICKLE_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded(self, state))


def with_inputs(session: Session, describe: Describe, states: Sequence[State]) -> dict[str, Any]:
    """Return the attributes that `predict` needs, with those that record what `fit` was given."""
    fitted = describe(states)
    if session.offset is not None:
        fitted["_needs_offset"] = True
    if levels := field_levels(session.X):
        fitted["_field_levels"] = levels
    fitted["n_features_in_"] = session.data.n_features
    if session.feature_names is not None:
        fitted["feature_names_in_"] = session.feature_names
    return fitted


def note_infinite(
    session: Session, statement: Statement, strength: float, solutions: Sequence[Solution]
) -> None:
    """Have the fit warn of the coefficients of these solutions that are infinite. Collective."""
    if not may_be_infinite(statement.common, strength):
        return
    data, names = session.data, session.feature_names
    for label, problem, found in zip(statement.labels, statement.problems, solutions, strict=True):
        if found.status == "stopped":
            continue
        ids = infinite_coefficients(
            data, problem(), strength, found.state, statement.settings.n_threads
        )
        if len(ids):
            features = (ids if names is None else names[ids]).tolist()
            ending = found.gap, found.threshold, found.n_iter
            session.shortfalls.append(Shortfall(label, False, *ending, infinite=features))


def _tabulate(history: Sequence[Record]) -> dict[str, Array]:
    return dict(zip(Record._fields, map(np.array, zip(*history, strict=True)), strict=True))
