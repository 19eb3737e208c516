"""Choose, for each working set, how to minimise the quadratic model."""

from __future__ import annotations

import numpy as np

from ..costs import BLAS_SPEED
from ..data.dataset import Dataset
from ..methods.goal import Goal
from ..spec import Array, Settings, may_choose
from .conjugate import ConjugateGradients
from .gram import JointGram, SharedGram
from .model import Model
from .rounds import Rounds
from .sample_space import SampleSpace

#: A ridge can precondition columns whose squared norm is up to this many times it.
STIFFEST_COLUMN = 1e9
#: What Python adds to a sweep or to a Gram matrix, in values of a one-output sweep.
_OVERHEAD = 100_000
#: Sweeps that an ordinary step takes. A matrix that costs less is built at once.
_TYPICAL_SWEEPS = 10


class Methods:
    """A Gram matrix if it pays; else conjugate gradients or the rounds.

    How long those will take is not known beforehand. So they get the benefit of the doubt until
    one step has spent what the matrix would have cost.
    """

    def __init__(self, data: Dataset, settings: Settings) -> None:
        self._data, self._settings = data, settings
        self._rounds, self._conjugate = Rounds(settings, data.comm), ConjugateGradients(data)
        self._shared, self._joint = SharedGram(settings), JointGram()
        self._spent = 0.0
        self._squares = np.empty(0)

    def solve(self, model: Model, goal: Goal) -> Array:
        data, meter = self._data, model.columns.meter
        if not may_choose(self._settings, data.comm.stale):
            return self._rounds.solve(model, goal)
        gram = self._shared if model.loss.quadratic else self._joint
        side, cost = gram.plan(model)
        # Four outputs take about as long as one, in a sweep that is bound by memory.
        per_pass = meter.pass_size * model.x.shape[1] / 3
        asked = not isinstance(self._settings.precompute, str)
        if self._settings.precompute is not False and (asked or side <= data.size.widest_gram):
            sweep = per_pass * model.columns.nnz / meter.pass_size + _OVERHEAD
            asked |= data.size.tall and data.comm.size > 1 and model.loss.quadratic
            cost += side**3 / 6 / BLAS_SPEED
            if asked or cost <= max(_TYPICAL_SWEEPS * sweep, self._spent):
                return gram.solve(model, goal)
            goal = goal._replace(budget=min(goal.budget, 1.1 * cost / (per_pass + _OVERHEAD)))
        before, smooth = meter.passes, not np.any(model.terms.l1)
        # Conjugate gradients keep several vectors and send one, so they take the shorter side.
        if smooth and len(model.x) <= data.n_samples:
            x = self._conjugate.solve(model, goal)
        elif smooth and self._ridge_preconditions(model):
            x = SampleSpace(model, *self._rounds.share(model)).solve(goal)
        else:
            x = self._rounds.solve(model, goal)
        spent = (meter.passes - before) * (per_pass + _OVERHEAD)
        self._spent = spent + self._spent * model.loss.quadratic
        return x

    def _ridge_preconditions(self, model: Model) -> bool:
        ridge = model.terms.per_row(model.terms.l2)
        if not ridge.min() > 0:
            return False
        if len(self._squares) != len(ridge):
            weights = model.loss.weighted(np.ones((len(model.loss.z), 4)))
            self._squares = model.columns.adjoint(weights, squared=True)[:, 0].copy()
        return bool((self._squares <= STIFFEST_COLUMN * ridge).all())
