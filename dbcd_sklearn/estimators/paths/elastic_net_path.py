"""Solutions along a grid of strengths."""

from __future__ import annotations

import math
import mmap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils import check_scalar

from ...solver import largest_strength
from ...solver.spec import Array, Problem, Settings, State
from ..arguments import RULES, ArgumentError, is_integer
from ..data.inputs import read_floats, read_targets
from ..data.precomputed import check_correlations
from ..docstrings import documented
from ..fitting.progress import warn_of
from ..fitting.session import FitRequest, Session, open_session
from ..fitting.statement import Statement
from ..regressor import narrow, squared_settings
from .following import Route, Step, follow

_DEFAULT_COUNT = 100
_LARGE_BYTES = 2**25
_TARGETS = (
    "array-like of shape (n_samples,) or (n_samples, n_targets)",
    "Targets. Several columns are fitted together, as by `MultiTaskElasticNet`.",
)
_START = (
    "array-like of shape (n_features,) or (n_targets, n_features), or None",
    "Where the first fit starts.",
)
_NO_MORE = ("dict", "Refused with a `ValueError`, as in scikit-learn.")


@documented(y=_TARGETS, coef_init=_START, params=_NO_MORE)
def enet_path(
    X: Any,
    y: Any,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    n_alphas: int | None = None,
    alphas: Any = 100,
    precompute: Any = "auto",
    Xy: Any = None,
    copy_X: bool = True,
    coef_init: Any = None,
    return_n_iter: bool = False,
    positive: bool = False,
    check_input: bool = True,
    sample_weight: Any = None,
    tol: float = 1e-4,
    max_iter: int | None = 10000,
    random_state: Any = None,
    selection: str = "cyclic",
    penalty_weights: Any = None,
    standardize: bool = False,
    tau: str | float = "auto",
    step: str = "search",
    working_set: bool = True,
    n_jobs: int | None = None,
    backend: Any = None,
    checkpoint_dir: Any = None,
    verbose: int = 0,
    **params: Any,
) -> tuple[Any, ...]:
    """Fit `ElasticNet` without an intercept at each strength of a grid.

    Each fit starts from the one before. Under MPI every rank calls this, and gets the whole path.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    alphas : ndarray of shape (n_alphas,)
        The strengths, from the largest down.
    coefs : ndarray of shape (n_features, n_alphas)
        The coefficients at each; with a leading axis of targets if y has two dimensions.
    dual_gaps : ndarray of shape (n_alphas,)
        The duality gap at each.
    n_iters : list of int
        Passes' worth of work at each, if `return_n_iter` is set.
    """
    return _path("enet_path", dict(locals()))


@documented(y=_TARGETS, coef_init=_START, params=_NO_MORE)
def lasso_path(
    X: Any,
    y: Any,
    *,
    eps: float = 1e-3,
    n_alphas: int | None = None,
    alphas: Any = 100,
    precompute: Any = "auto",
    Xy: Any = None,
    copy_X: bool = True,
    coef_init: Any = None,
    return_n_iter: bool = False,
    positive: bool = False,
    check_input: bool = True,
    sample_weight: Any = None,
    tol: float = 1e-4,
    max_iter: int | None = 10000,
    random_state: Any = None,
    selection: str = "cyclic",
    penalty_weights: Any = None,
    standardize: bool = False,
    tau: str | float = "auto",
    step: str = "search",
    working_set: bool = True,
    n_jobs: int | None = None,
    backend: Any = None,
    checkpoint_dir: Any = None,
    verbose: int = 0,
    **params: Any,
) -> tuple[Any, ...]:
    """Fit `Lasso` without an intercept at each strength of a grid.

    Each fit starts from the one before. Under MPI every rank calls this, and gets the whole path.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    alphas : ndarray of shape (n_alphas,)
        The strengths, from the largest down.
    coefs : ndarray of shape (n_features, n_alphas)
        The coefficients at each; with a leading axis of targets if y has two dimensions.
    dual_gaps : ndarray of shape (n_alphas,)
        The duality gap at each.
    n_iters : list of int
        Passes' worth of work at each, if `return_n_iter` is set.
    """
    return _path("lasso_path", dict(locals(), l1_ratio=1.0))


def alpha_grids(
    session: Session, problem: Problem, settings: Settings, l1_ratios: Sequence[float]
) -> tuple[Array, bool]:
    """Return a falling row of strengths per ratio, and whether they came from the data."""
    alphas, count = session.arguments["alphas"], session.arguments["n_alphas"]
    if count is not None:
        if not (alphas is None or (is_integer(alphas) and alphas in (count, _DEFAULT_COUNT))):
            raise ArgumentError("Give either n_alphas or alphas, not both.")
    elif alphas is None or is_integer(alphas):
        count = alphas or _DEFAULT_COUNT
    else:
        return np.tile(_read_alphas(alphas), (len(l1_ratios), 1)), False

    if min(l1_ratios) == 0:
        raise ArgumentError(
            "With l1_ratio=0 no alpha zeroes the coefficients, so there is no automatic grid. "
            "Pass the strengths as alphas."
        )
    top = largest_strength(session.data, replace(problem, l1_ratio=1.0), settings)
    # scikit-learn's grid for a y that no feature explains.
    floor = np.finfo(np.float64).resolution
    grids = np.full((len(l1_ratios), count), floor)
    for grid, ratio in zip(grids, l1_ratios, strict=True):
        if top / ratio > floor:
            grid[:] = np.geomspace(top / ratio, top / ratio * session.arguments["eps"], count)
    return grids, True


def _read_alphas(alphas: Any) -> Array:
    values = np.asarray(alphas, dtype=object)
    if values.ndim != 1 or not len(values):
        raise ArgumentError(f"alphas must be a non-empty vector; its shape is {values.shape}.")
    for index, alpha in enumerate(values):
        check_scalar(alpha, f"alphas[{index}]", Real, min_val=0.0)
    return np.sort(read_floats(values, "alphas"))[::-1]


def _untouched_zeros(shape: tuple[int, int], dtype: type) -> Array:
    """Allocate zeros that cost memory and time only in the rows that are written.

    NumPy asks for huge pages for a large array, so a few scattered writes would touch all of it.
    """
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    if size < _LARGE_BYTES:
        return np.zeros(shape, dtype)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype).reshape(shape)


def _path(owner: str, arguments: dict[str, Any]) -> tuple[Any, ...]:
    X, y, weight = arguments.pop("X"), arguments.pop("y"), arguments.pop("sample_weight")
    backend, unknown = arguments.pop("backend"), arguments.pop("params")
    request = FitRequest(owner, arguments, RULES, backend, X, y, weight, read_targets)
    with open_session(request) as session:
        if unknown:
            raise ArgumentError(f"Unexpected parameters in params of {owner}: {sorted(unknown)}.")
        problem = session.problem("squared")
        settings = squared_settings(session, problem, arguments["check_input"])
        outputs = session.y.shape[1:] if session.y.shape[1:] > (1,) else ()
        if outputs:
            if problem.positive:
                raise ValueError("positive=True is not allowed for multi-output (y.ndim != 1).")
            problem = replace(problem, y=session.y)
        if arguments["Xy"] is not None:
            check_correlations(session, arguments["Xy"], arguments["check_input"])
        alphas = alpha_grids(session, problem, settings, [problem.l1_ratio])[0][0]
        shape = *outputs, session.data.n_features
        start = None
        if arguments["coef_init"] is not None:
            coef, n_coefs = read_floats(arguments["coef_init"], "coef_init"), math.prod(shape)
            if coef.size != n_coefs:
                raise ValueError(f"coef_init must have {n_coefs} entries, not {coef.size}.")
            start = State(coef.reshape(shape).copy(), np.zeros(outputs) if outputs else 0.0)
        coefs = _untouched_zeros((math.prod(shape), len(alphas)), session.dtype)

        def read(statement: Statement, steps: Iterator[Step]) -> list[tuple[float, int]]:
            kept = []
            for index, (solution,) in enumerate(steps):
                coef = solution.state.coef.ravel()
                support = np.flatnonzero(coef != 0)
                if len(support):
                    coefs[support, index] = narrow(coef[support], session.dtype)
                kept.append((solution.gap, solution.n_iter))
            return kept

        statement = Statement(problem, [lambda: problem], settings, lambda states: {})
        route = Route("", lambda: statement, alphas.tolist(), read, starts=[start])
        gaps, n_iters = zip(*follow(session, statement, [route])[0], strict=True)
    warn_of(owner, session.shortfalls, stacklevel=3)
    result = (alphas, coefs.reshape(*session.y.shape[1:], -1, len(alphas)), np.array(gaps))
    return (*result, list(n_iters)) if arguments["return_n_iter"] else result
