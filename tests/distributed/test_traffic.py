"""What a fit sends, seen at the wire."""

from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sharing import make_data, share, strategy_backend
from solving import overridden

from dbcd_sklearn import Lasso, LassoCV, LinearSVC, MPIBackend, SparseLogisticRegression
from dbcd_sklearn.distributed.wire import Wire
from dbcd_sklearn.solver.quadratic.rounds.step_rules import Search


@contextmanager
def message_lengths():
    """List the length of every array that this rank gives to MPI."""
    lengths = []

    def recording(method):
        def record(wire, values, *rest):
            lengths.append(values.size)
            return method(wire, values, *rest)

        return record

    with ExitStack() as stack:
        for name in ("reduce_all", "sum_to_first", "broadcast", "shift"):
            stack.enter_context(mock.patch.object(Wire, name, recording(getattr(Wire, name))))
        yield lengths


@pytest.mark.parametrize("strategy", ["allreduce", "ring", "torus-overlap"])
def test_rounds_send_only_the_shared_entries(world, strategy):
    """Block-angular data: 2000 rows of each rank's own, and 80 that all ranks touch."""
    rng = np.random.default_rng(0)
    local = sp.block_diag([sp.random(2000, 60, 0.05, random_state=rank) for rank in range(3)])
    X = sp.vstack([local, rng.normal(size=(80, 180)) / 3], format="csc")
    y = X @ rng.normal(size=180)
    model = Lasso(1e-4, fit_intercept=False, tau=2, working_set=False, tol=1e-9)
    expected = model.fit(X, y).coef_

    model.set_params(backend=strategy_backend(world, strategy, partition="features"))
    history = model.fit(X[:, 60 * world.rank : 60 * (world.rank + 1)], y).history_
    assert_allclose(model.coef_, expected, atol=1e-3)
    n_rounds = history["exchanges"][-1] - history["exchanges"][0]
    assert n_rounds > 50
    # Gap checks are in this count too. Whole vectors would make it 6080 entries a round.
    assert (history["bytes"][-1] - history["bytes"][0]) / n_rounds < 8 * 600


@pytest.mark.parametrize("world", [2])
def test_an_entry_that_only_rare_rows_touch_is_still_shared(world):
    """Which entries a rank touches is first judged from a few of its rows."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 300)) * (rng.random((1000, 300)) < 0.3)
    X[:, :2] = 0
    X[[1, 501], 0] = X[3, 1] = 50
    y = np.sign(X @ rng.normal(size=300))
    model = LinearSVC(
        C=0.01, tol=1e-12, tau=1.0, working_set=False, max_iter=10_000, random_state=0
    )
    expected = model.fit(X, y).coef_
    assert expected[0, :2].all()

    own = slice(500 * world.rank, 500 * (world.rank + 1))
    model.set_params(backend=MPIBackend(world)).fit(sp.csr_matrix(X[own]), y[own])
    assert_allclose(model.coef_, expected, atol=1e-5)


@pytest.mark.parametrize("world", [2])
def test_a_fractional_tau_is_of_the_whole_share(world):
    """Sweeps over the few blocks that still move must not be cut into as many rounds."""
    X, y = make_data("wide", 2)
    X, y = X[world.rank :: 2], y[world.rank :: 2]
    model = LinearSVC(loss="hinge", tol=1e-8, random_state=0, backend=MPIBackend(world))
    planned, plan = [], Search.plan

    def record(rule, n_blocks, most_blocks, *work):
        plan(rule, n_blocks, most_blocks, *work)
        planned.append((most_blocks, rule.n_rounds))

    with mock.patch.object(Search, "plan", record), overridden(uses_tiers=lambda *_: False):
        model.set_params(tau=0.2).fit(X, y)
    assert planned[0] == (35, 5)
    assert min(planned)[1] == 1


@pytest.mark.parametrize(
    "model",
    [
        Lasso(0.01),
        LassoCV(alphas=3, cv=2),
        LinearSVC(),
        LinearSVC(C=1e-4, dual=True),
        SparseLogisticRegression(),
    ],
    ids=repr,
)
def test_tall_data_sends_nothing_as_long_as_the_samples(world, model):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 8))
    y = np.sign(X @ rng.normal(size=8) + rng.normal(size=len(X)))
    expected = model.set_params(tol=1e-9).fit(X, y).coef_
    with message_lengths() as lengths:
        model.set_params(backend=MPIBackend(world)).fit(*share(world, "samples", X, y))
    assert_allclose(model.coef_, expected, atol=1e-3)
    # The longest is the one sample of hashes by which "auto" tells that the shares are distinct.
    *_, second, longest = sorted(lengths)
    assert 0 < second < 500
    assert longest <= 32 * len(y) ** 0.5
