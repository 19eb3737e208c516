"""Among the optima of a model with no penalty, the one whose coefficients are smallest."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import qr
from scipy.linalg.lapack import dpstrf

from ...solver.blas import one_blas_thread
from ...solver.data.size import LARGEST_GRAM
from ...solver.data.units import Units
from ...solver.spec import Array, Problem, Solution, State, pick
from .session import Session

#: A column depends on others if they explain all but this share of its squared norm.
_DEPENDENT = 1e-12
#: How far the predictions may move, beside their spread, and still count as the same.
_SAME = 1e-11


def with_least_norm(
    session: Session, problem: Callable[[], Problem], strength: float, solution: Solution
) -> Solution:
    """Return the solution, or the optimum of least norm if this strength means no penalty."""
    if 0 < strength < math.inf or session.data.n_features > LARGEST_GRAM:
        return solution
    with one_blas_thread, np.errstate(all="ignore"):
        return replace(solution, state=_shortened(session, problem(), solution.state))


def _shortened(session: Session, problem: Problem, state: State) -> State:
    """Take off the part of the coefficients that changes no weighted row's prediction."""
    if problem.intercept_scaling is not None or problem.bounds is not None:
        return state
    data, comm = session.data, session.data.comm
    shard = data.by_samples()
    units = Units(data, shard, problem, session.settings.n_threads)
    layout, weight = units.layout(), pick(problem.sample_weight, shard.samples)
    basis = _row_space(layout.gram(np.arange(data.n_features), weight))
    # One rank decides, so that ranks on different processors cannot drift apart.
    if comm.collect(basis is None)[0]:
        return state
    states = []
    for coef, intercept in zip(np.atleast_2d(state.coef), np.ravel(state.intercept), strict=True):
        x, level = units.to_solver(State(coef, float(intercept)))
        shorter = comm.broadcast(x.copy() if basis is None else basis @ (x @ basis))
        change, z = layout.apply(shorter - x), layout.apply(x)
        step = layout.intercept_for(change, weight)
        change += step
        z += layout.intercept_for(z, weight)
        # The gap describes the predictions, so it holds only while they stay as they are.
        moved, spread = (layout.entry_sum(values**2, weight) for values in (change, z))
        rounded = units.intercept_error(shorter, level, step, negligible=_SAME) or 0.0
        if not all(comm.collect(moved <= _SAME**2 * spread and abs(rounded) <= _SAME)):
            return state
        states.append(units.to_user(shorter, level, step))
    if state.coef.ndim == 1:
        return states[0]
    return State(*(np.array([each[part] for each in states]) for part in (0, 1)))


def _row_space(gram: Array) -> Array | None:
    """Return an orthonormal basis of a Gram matrix's range, or None if that is everything."""
    norms = np.sqrt(gram.diagonal())
    used = np.flatnonzero(norms > 0)
    if not len(used):
        return None
    scaled = gram[np.ix_(used, used)] / norms[used] / norms[used, None]
    factor, order, rank, _ = dpstrf(scaled, tol=_DEPENDENT, lower=True)
    if rank == len(used):
        return None
    order = used[order - 1]
    span = np.zeros((len(gram), rank))
    span[order] = np.tril(factor[:, :rank]) * norms[order, None]
    basis = qr(span, mode="economic")[0]
    basis[norms == 0] = 0
    return basis
