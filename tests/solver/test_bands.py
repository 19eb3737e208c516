"""Threads that share every step, each on one band of the shared vector."""

import os
import subprocess
import sys

import numpy as np
import pytest
from solving import STORAGES, draw_data, overridden, store

import dbcd_sklearn as dbcd
from dbcd_sklearn.kernels.descent.bands import Bands
from dbcd_sklearn.kernels.storage import passes
from dbcd_sklearn.kernels.storage.matrix import Matrix

FORCED = {
    "bands_might_pay": lambda stored, n_columns, n_threads, sparse: n_threads > 1,
    "bands_pay": lambda work, span, *_: span < np.inf,
    "may_use_gram": lambda *_: False,
    "newton_cost": lambda *_: np.inf,
    "uses_tiers": lambda *_: False,
}
MODELS = [
    dbcd.Lasso(0.02),
    dbcd.GroupLasso(3, alpha=0.05, standardize=True),
    dbcd.SparseLogisticRegression(),
    dbcd.LinearSVC(C=0.02),
]


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_bands_take_the_steps_of_one_thread(model, storage):
    A, y, signs = draw_data(203, 90, 0.3)
    X, y = store(A, storage), y if hasattr(model, "alpha") else signs
    with overridden(**FORCED):
        one, three = (
            model.set_params(n_jobs=n_jobs, random_state=0).fit(X, y).history_ for n_jobs in (1, 3)
        )
    assert three["objective"] == pytest.approx(one["objective"], rel=1e-9)


def test_bands_are_even_and_need_increasing_indices():
    A = draw_data(50, 4000, 0.3)[0]
    lines = Matrix.of(store(A, "csr-float64-int32")).lines
    with pytest.raises(ValueError, match="indices increase"):
        Bands(lines, 2)
    lines.increasing = passes.inspect(lines, 1)[2]
    shares = Bands(lines, 4).spans / lines.sizes()
    assert (shares >= 0.25).all() and (shares < 0.31).all()


def test_unsorted_indices_are_swept_whole():
    A, _, signs = draw_data(203, 90, 0.3)
    X = store(A, "csr-float64-int32")[:, ::-1].tocsr()
    assert not passes.inspect(Matrix.of(X).lines, 1)[2]
    with overridden(**FORCED):
        found = dbcd.LinearSVC(C=0.02, tol=1e-10, n_jobs=2).fit(X, signs).coef_
    expected = dbcd.LinearSVC(C=0.02, tol=1e-10).fit(A[:, ::-1], signs).coef_
    assert found == pytest.approx(expected, abs=1e-4)


SCRIPT = """
import hashlib, os, sys
if sys.argv[1] == "one core":
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import numpy as np
from scipy import sparse
import dbcd_sklearn as dbcd
from dbcd_sklearn.solver.quadratic.rounds import step_rules
step_rules.bands_pay = lambda work, span, *_: span < np.inf
rng = np.random.default_rng(0)
X = sparse.random(1500, 20_000, 0.03, "csr", random_state=rng)
model = dbcd.LinearSVC(fit_intercept=False, n_jobs=3, random_state=0).fit(X, rng.random(1500) < 0.5)
print(hashlib.sha256(model.coef_.tobytes()).hexdigest())
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_the_result_does_not_depend_on_the_threads_that_get_a_core():
    def run(word, **variables):
        command, env = [sys.executable, "-c", SCRIPT, word], os.environ | variables
        return subprocess.run(command, env=env, capture_output=True, timeout=120, check=True).stdout

    assert run("all cores") == run("one core") == run("all cores", OMP_THREAD_LIMIT="2")
