"""At default settings, more ranks take hardly more passes, and send little."""

import signal
from functools import cache
from unittest import mock

import numpy as np
import pytest
from logs import click_log, documents, objective
from sharing import own
from sklearn.base import clone
from solving import overridden
from test_traffic import message_lengths

from dbcd_sklearn import Lasso, LassoCV, LinearSVC, MPIBackend, SparseLogisticRegression
from dbcd_sklearn.kernels.storage.matrix import Matrix
from dbcd_sklearn.solver.quadratic import owl_qn
from dbcd_sklearn.solver.svm import tiers

#: So narrow a link makes it dear to send rows or columns to rank 0, as large data would.
NARROW = {"bandwidth": 9e7}

# The data, the model, the link, the method, and the most passes and megabytes for a rank.
CASES = {
    "clicks-lasso": (click_log, Lasso(4e-5), {}, "lbfgs", 100, 3),
    "clicks-logistic": (click_log, SparseLogisticRegression(0.5), {}, "lbfgs", 100, 4),
    "clicks-ridge": (click_log, SparseLogisticRegression(0.5, 0.0), {}, "newton-cg", 70, 10),
    "clicks-svm": (click_log, LinearSVC(C=0.05), NARROW, "search", 40, 5),
    "text-lasso": (documents, Lasso(1e-4), {}, "search", 60, 4),
    "text-lasso-apart": (documents, Lasso(1e-4), NARROW, "lbfgs", 100, 3),
    "text-hinge": (documents, LinearSVC(loss="hinge"), {}, "search", 30, 4),
    "text-hinge-apart": (documents, LinearSVC(loss="hinge"), NARROW, "search", 80, 12),
    "text-svm-apart": (documents, LinearSVC(), NARROW, "search", 30, 4),
}


def model_of(case, **options):
    return clone(CASES[case][1]).set_params(n_jobs=1, random_state=0, **options)


def on_ranks(case, world, **options):
    return model_of(case, backend=MPIBackend(world, "samples", **CASES[case][2]), **options)


@cache
def optimum(case):
    """By the rounds in one process, which is another method."""
    X, y = CASES[case][0]()
    model = model_of(case, tau=1.0, tol=1e-5).fit(X, y)
    return objective(model, X, y)


def assert_optimal(model, case):
    value = objective(model, *CASES[case][0]())
    assert model.converged_
    assert value == pytest.approx(model.history_["objective"][-1], rel=1e-9)
    if model.backend.comm.rank == 0:
        assert value - optimum(case) <= model.dual_gap_
    assert len(set(model.backend.comm.allgather(model.coef_.tobytes()))) == 1


@pytest.mark.parametrize("world", [1, 2, 4])
@pytest.mark.parametrize("case", CASES)
def test_passes_and_bytes(world, case):
    make_data, _, _, method, passes, megabytes = CASES[case]
    X, y = make_data()
    model = on_ranks(case, world).fit(X[world.rank :: world.size], y[world.rank :: world.size])
    assert model.solver_ == method or world.size == 1
    assert model.history_["passes"][-1] <= passes
    assert model.history_["bytes"][-1] / world.size <= megabytes * 1e6
    assert_optimal(model, case)


@pytest.mark.parametrize("world", [4])
@pytest.mark.parametrize("case", CASES)
def test_sorted_uneven_and_empty_shards_take_no_more(world, case):
    X, y = CASES[case][0]()
    rows = np.argsort(y, kind="stable")[own(world, len(y))]
    model = on_ranks(case, world).fit(X[rows], y[rows])
    assert model.history_["passes"][-1] <= CASES[case][4]
    assert_optimal(model, case)


@pytest.mark.parametrize("case", ["clicks-lasso", "clicks-logistic", "clicks-svm"])
def test_nothing_is_as_long_as_the_rows(world, case):
    X, y = click_log()
    with message_lengths() as lengths:
        on_ranks(case, world).fit(X[world.rank :: 3], y[world.rank :: 3])
    assert max(lengths) <= X.shape[1] + 1 < len(y) / 2


@pytest.mark.parametrize("case", ["clicks-lasso", "clicks-ridge"])
def test_a_rank_with_most_rows_makes_no_copy_of_them(world, case):
    X, y = click_log()
    rows = np.split(np.arange(len(y)), [len(y) * 18 // 20, len(y) * 19 // 20])[world.rank]
    with mock.patch.object(
        Matrix, "packed_rows", autospec=True, side_effect=Matrix.packed_rows
    ) as pack:
        model = on_ranks(case, world).fit(X[rows], y[rows])
    copied = [X[rows][:, call.args[1]].nnz for call in pack.call_args_list]
    assert max(copied, default=0) <= 1.26 * X.nnz / 3 and (copied or world.rank == 0)
    assert model.solver_ == ("lbfgs" if "lasso" in case else "newton-cg")
    assert_optimal(model, case)


def test_a_standardized_svm_takes_as_many_passes_as_in_one_process(world):
    X, y = click_log()
    model = LinearSVC(C=1e-4, standardize=True, n_jobs=1, random_state=0)
    shared = clone(model).set_params(backend=MPIBackend(world))
    shared.fit(X[world.rank :: 3], y[world.rank :: 3])
    model.set_params(dual=False).fit(X, y)
    assert shared.n_iter_ <= 1.3 * model.n_iter_
    assert shared.history_["objective"][-1] == pytest.approx(model.history_["objective"][-1], 1e-4)


def test_cross_validation_keeps_the_rows_in_place(world):
    X, y = click_log()
    model = LassoCV(alphas=[2e-4, 1e-4], cv=2, n_jobs=1)
    rows = own(world, len(y))
    with message_lengths() as lengths:
        shared = clone(model).set_params(backend=MPIBackend(world)).fit(X[rows], y[rows])
    assert max(lengths) < 300**2
    assert shared.history_["bytes"][-1] / world.size < 3e6
    if world.rank == 0:
        assert shared.mse_path_ == pytest.approx(model.fit(X, y).mse_path_, rel=1e-4)


def test_many_classes_on_ranks_that_each_hold_one(world):
    X, _ = documents()
    y = (X[:, 5:8].toarray() + np.arange(3) / 100).argmax(axis=1)
    model = LinearSVC(n_jobs=1, random_state=0, tol=1e-6)
    shared = clone(model).set_params(backend=MPIBackend(world, **NARROW))
    shared.fit(X[y == world.rank], y[y == world.rank])
    assert shared.n_iter_ <= 50
    assert shared.coef_ == pytest.approx(model.fit(X, y).coef_, abs=0.02)


STEPS = {
    "clicks-lasso": (owl_qn.OrthantSteps, "_take"),
    "text-hinge-apart": (tiers.Tiers, "_join"),
    "text-hinge": (tiers.Tiers, "_sweep"),
}


def interrupted(case, world, action, n_steps):
    """Call `action` on rank 0 in the middle of the method."""
    (owner, name), calls = STEPS[case], iter(range(1, 10**6))
    step = getattr(owner, name)

    def counted(*arguments):
        if world.rank == 0 and next(calls) == n_steps:
            action()
        return step(*arguments)

    return mock.patch.object(owner, name, counted)


def fail():
    raise MemoryError("no room")


@pytest.mark.parametrize("case", STEPS)
def test_errors_and_ctrl_c_reach_every_rank(world, case):
    X, y = CASES[case][0]()
    shard = X[world.rank :: 3], y[world.rank :: 3]
    with interrupted(case, world, fail, 3), pytest.raises(MemoryError, match="no room"):
        on_ranks(case, world).fit(*shard)
    ctrl_c = interrupted(case, world, lambda: signal.raise_signal(signal.SIGINT), 3)
    with ctrl_c, pytest.raises(KeyboardInterrupt):
        on_ranks(case, world).fit(*shard)


@pytest.mark.parametrize("case", STEPS)
def test_a_checkpoint_saves_passes(world, case, tmp_path):
    X, y = CASES[case][0]()
    rows = np.argsort(y, kind="stable")[own(world, len(y))]
    model = on_ranks(case, world, checkpoint_dir=tmp_path, tol=1e-6)
    with mock.patch.dict("os.environ", DBCD_CHECKPOINT_SECONDS="0"), overridden(LONGEST_STEP=10):
        whole = clone(model).fit(X[rows], y[rows]).history_
        checks = iter(range(1, 10**6))

        def crash_late(*_):
            if next(checks) == len(whole["gap"]):
                fail()
            return 0

        with (
            mock.patch("dbcd_sklearn.solver.driver.require_finite", crash_late),
            pytest.raises(MemoryError),
        ):
            model.fit(X[rows], y[rows])
    model.fit(X[rows], y[rows])
    assert model.history_["objective"][0] <= whole["objective"][-2] * (1 + 1e-9)
    assert model.history_["passes"][-1] < whole["passes"][-1]
    assert_optimal(model, case)


@pytest.mark.parametrize("world", [2])
def test_a_dear_message_makes_fewer_rounds(world):
    X, y = documents()
    counts = []
    for latency in (0, 1e-2):
        backend = MPIBackend(world, latency=latency, **NARROW)
        model = LinearSVC(n_jobs=1, random_state=0, backend=backend)
        history = model.fit(X[world.rank :: 2], y[world.rank :: 2]).history_
        counts.append(history["exchanges"][-1] / history["passes"][-1])
    assert counts[1] < 0.8 * counts[0]


@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
def test_slices_of_the_coordinates_cost_no_passes_and_hardly_any_bytes(world, l1_ratio):
    X, y = click_log()
    shard = X[world.rank :: 3], y[world.rank :: 3]
    model = SparseLogisticRegression(0.3, l1_ratio, n_jobs=2, backend=MPIBackend(world, **NARROW))
    whole = clone(model).fit(*shard)
    with overridden(LEAST_SLICED=0):
        model.fit(*shard)
    assert (model.solver_, model.converged_) == ("lbfgs" if l1_ratio else "newton-cg", True)
    assert abs(objective(model, X, y) - objective(whole, X, y)) <= model.dual_gap_ + whole.dual_gap_
    assert model.n_iter_ <= 1.15 * whole.n_iter_
    assert l1_ratio or model.history_["bytes"][-1] <= 1.1 * whole.history_["bytes"][-1]
    assert len(set(world.allgather(model.coef_.tobytes()))) == 1


def test_tau_sets_the_rounds_of_the_tiers(world):
    X, y = click_log()
    shard, histories = (X[world.rank :: 3], y[world.rank :: 3]), []
    for tau in (0.02, 1.0):
        model = on_ranks("clicks-svm", world, tau=tau).fit(*shard)
        assert_optimal(model, "clicks-svm")
        assert model.tau_ <= np.ceil(tau * X[::3].shape[0])
        histories.append(model.history_)
    short, long = ({key: values[-1] for key, values in each.items()} for each in histories)
    assert short["passes"] < long["passes"]
    assert short["exchanges"] > 3 * long["exchanges"]


@pytest.mark.parametrize("scale", [1e-100, 1.0, 1e100])
def test_rounds_in_16_bits_save_bytes_and_cost_no_passes(world, scale):
    X, y = click_log()
    shard = X[world.rank :: 3] * scale, y[world.rank :: 3]
    model = on_ranks("clicks-svm", world, C=0.05 / scale**2, intercept_scaling=scale)
    with overridden(COARSE_ERROR=0):
        exact = model.fit(*shard).history_
    coarse = model.fit(*shard).history_
    assert coarse["bytes"][-1] < 0.9 * exact["bytes"][-1]
    assert coarse["passes"][-1] < exact["passes"][-1] + 1.5
    assert model.converged_
    assert coarse["objective"][-1] - model.dual_gap_ <= exact["objective"][-1]


@pytest.mark.parametrize(
    "link", [{"latency": -1}, {"bandwidth": 0}, {"bandwidth": "fast"}], ids=str
)
def test_a_bad_link_is_refused(world, link):
    with pytest.raises(ValueError, match=f"MPIBackend's {next(iter(link))} must be"):
        Lasso(backend=MPIBackend(world, **link)).fit(*documents())
