"""Steps that are checked on a few columns alone."""

from unittest import mock

import numpy as np
from logs import click_log
from solving import overridden

from dbcd_sklearn import SparseLogisticRegression, fit_path
from dbcd_sklearn.solver.newton.proximal_newton import Primal


def test_a_column_outside_the_scope_does_not_keep_its_steps_going():
    """The scope is made too narrow, so that it misses columns at each strength."""
    X, y = click_log()
    model, step = SparseLogisticRegression(n_jobs=1), Primal._newton_step
    with (
        overridden(LEAST_SCOPED=0, NEAR_THE_LEVEL=1.3),
        mock.patch.object(Primal, "_newton_step", autospec=True) as spy,
    ):
        spy.side_effect = step
        fit_path(model, X, y, strengths=2.0 ** np.arange(-10, -2))
    assert spy.call_count <= 75
