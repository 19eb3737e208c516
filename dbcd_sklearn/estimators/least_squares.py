"""What the ridge models and `LinearRegression` share: one problem for all targets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ..solver import driver, routes
from ..solver.blas import one_blas_thread
from ..solver.spec import Array, Problem, Settings, Solution, State, may_choose
from ..solver.spectrum import Spectrum, UnlikeScales
from .arguments import ARRAY, RULES, ArgumentError, Rule, either, one_of
from .base import LinearModel, with_inputs
from .data.inputs import read_weights
from .fitting.least_norm import with_least_norm
from .fitting.session import Session
from .fitting.statement import Statement
from .fitting.tasks import Task, solve_tasks

#: scikit-learn's solvers that are exact, and those that iterate until `tol`.
DIRECT, ITERATIVE = ("cholesky", "svd"), ("lsqr", "sparse_cg", "sag", "saga", "lbfgs")
#: A polished fit at this `tol` ends at its square, which leaves predictions seven digits.
_EXACT = 1e-7
#: A gap is the square of an error. This share of `tol` is about as strict as scikit-learn's test.
_GAP_SHARE = 1e-2


class LeastSquares(LinearModel):
    """Minimises `||y - X w - b||^2 + alpha * ||w||^2`. It precedes a regressor or classifier."""

    _rules: ClassVar[Mapping[str, Rule]] = {
        **RULES,
        "alpha": either(RULES["alpha"], ARRAY),
        "solver": one_of("auto", *DIRECT, *ITERATIVE),
    }

    def _problem(self, session: Session) -> Problem:
        return session.problem("sum_of_squares", l1_ratio=0.0)

    def _accuracy(self, session: Session) -> Settings:
        """Exact where scikit-learn solves directly, and else as `tol` asks."""
        solver, settings = session.arguments.get("solver", "auto"), session.settings
        tol = _GAP_SHARE * settings.tol
        if solver in DIRECT or (solver == "auto" and is_dense(session)) or tol <= _EXACT:
            return replace(settings, tol=_EXACT, polish=True)
        return replace(settings, tol=tol, polish=None)

    def _weighed(self, session: Session) -> Session:
        """Return the session with any class weights in its sample weights."""
        return session

    def _apart(self, session: Session) -> Statement:
        """Return the statement that has a problem for each target or class."""
        return (
            super()
            ._statement(self._weighed(session))
            ._replace(settings=self._accuracy(session), least_norm=True)
        )

    def _statement(self, session: Session, **options: Any) -> Statement:
        apart = self._apart(session)
        return apart if len(apart.problems) == 1 or apart.common.positive else joined(apart)

    def _solve(self, session: Session, **options: Any) -> dict[str, Any]:
        apart, alpha = self._apart(session), session.arguments.get("alpha", 0.0)
        count = len(apart.problems)
        alphas = np.full(count, np.ravel(alpha)[0]) if np.size(alpha) == 1 else alpha
        if np.shape(alphas) != (count,):
            raise ArgumentError(
                "Number of targets and number of penalties do not correspond: "
                f"{np.size(alpha)} != {count}. alpha has the shape {np.shape(alpha)}."
            )
        return self._solve_targets(session, apart, read_weights(alphas, "alpha", count, "target"))

    def _solve_targets(self, session: Session, apart: Statement, alphas: Array) -> dict[str, Any]:
        data, settings, whole = session.data, apart.settings, joined(apart)
        plain = may_choose(settings, data.comm.stale) and not apart.common.positive
        if plain and not alphas.any():
            if routes.decomposes(data.size, must=False):
                tol = session.arguments["tol"] if "alpha" not in session.arguments else 0.0
                spectrum = self._decompose(session, whole, alphas, tol=tol)
                return self._solve_by(session, spectrum, whole, alphas)
            tol = _GAP_SHARE * session.settings.tol
            settings = replace(settings, tol=tol, polish=None, least_norm=True, precompute=False)
            return self._solve_at(session, apart._replace(settings=settings), 0.0)
        # Only a weak penalty keeps wide coefficients in the span of the rows, which no gap shows.
        wide = data.n_samples <= data.n_features and routes.decomposes(data.size, must=True)
        if plain and wide and settings.polish:
            with suppress(UnlikeScales):
                spectrum = self._decompose(session, whole, alphas)
                return self._solve_by(session, spectrum, whole, alphas)
        if (alphas == alphas[0]).all():
            one = len(alphas) == 1 or apart.common.positive
            return self._solve_at(session, apart if one else whole, float(alphas[0]))
        solver, own = (
            partial(driver.solve_path, data),
            list(zip(apart.problems, alphas.tolist(), strict=True)),
        )
        tasks = [
            Task(label, problem, [alpha], None, solver)
            for label, (problem, alpha) in zip(apart.labels, own, strict=True)
        ]
        found = solve_tasks(
            session, tasks, settings, partial(with_inputs, session, apart.describe), 1
        )
        found = [
            with_least_norm(session, *each, solution)
            for each, solution in zip(own, found, strict=True)
        ]
        return self._attributes(session, apart, found)

    def _decompose(
        self, session: Session, whole: Statement, alphas: Array, **options: Any
    ) -> Spectrum:
        if session.progress is not None:
            session.progress.tell("", "Decomposing the Gram matrix of the shorter side.")
        with one_blas_thread, np.errstate(all="ignore"):
            return Spectrum(
                session.data, whole.common, session.settings.n_threads, alphas, **options
            )

    def _solve_by(
        self, session: Session, spectrum: Spectrum, whole: Statement, alphas: Array
    ) -> dict[str, Any]:
        """Return the fitted attributes at a strength for each target."""
        with one_blas_thread, np.errstate(all="ignore"):
            solution = spectrum.solve(alphas)
        task = Task("", whole.problems[0], [float(alphas[0])], None, lambda *_: iter([solution]))
        found = solve_tasks(
            replace(session, checkpoints=None, watched=False),
            [task],
            whole.settings,
            whole.describe,
            1,
        )
        return self._attributes(session, whole, found)

    def _report(self, session: Session, solutions: Sequence[Solution]) -> dict[str, Any]:
        return {"n_iter_": np.array([solution.n_iter for solution in solutions])}


def is_dense(session: Session) -> bool:
    """Whether every rank passed an array, or nothing. Collective."""
    X = session.X
    return all(session.data.comm.collect(isinstance(X, np.ndarray) or 0 in X.shape))


def joined(apart: Statement) -> Statement:
    """State problems that differ only in their targets as one, so that one factor serves all."""
    y = np.empty((len(apart.common.y), len(apart.problems)))
    for column, state in zip(y.T, apart.problems, strict=True):
        column[:] = (problem := state()).y
    problem = replace(problem, y=y)

    def describe(states: Sequence[State]) -> dict[str, Any]:
        ((coefs, intercepts, _),) = states
        return apart.describe([*map(State, coefs, np.broadcast_to(intercepts, len(coefs)))])

    def targets(rows: Array) -> Sequence[Array]:
        return [np.column_stack(apart.targets(rows))]

    return apart._replace(
        common=problem, problems=[lambda: problem], describe=describe, labels=("",), targets=targets
    )
