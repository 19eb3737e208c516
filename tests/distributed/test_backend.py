"""Bad input and bad set-ups under MPI get one clear error on every rank."""

import copy
import multiprocessing
import os
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from unittest import mock

import launch
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from launch import mpirun
from numpy.testing import assert_allclose
from sharing import make_data, share, strategy_backend
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

from dbcd_sklearn import Lasso, LinearSVC, MPIBackend, SparseLogisticRegression, datasets
from dbcd_sklearn.distributed import agreement, connect, launched, require_same, resolve_partition
from dbcd_sklearn.distributed.launcher import fewest_ranks
from dbcd_sklearn.distributed.ranks import MPICommunicator


@pytest.mark.parametrize("estimator", [Lasso, LinearSVC])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("NaN in X", "NaN"),
        ("infinity in y", "infinity"),
        ("index", "index"),
        ("width", "149"),
        ("length", "inconsistent"),
        ("weight", "negative"),
    ],
)
def test_bad_data_on_one_rank(world, estimator, fault, cause):
    X, y = share(world, "samples", *make_data("wide", 2))
    y, weights = y.astype(float), np.ones(len(y))
    if world.rank == 1:
        if fault == "NaN in X":
            X.data[3] = np.nan
        elif fault == "infinity in y":
            y[0] = np.inf
        elif fault == "index":
            X.indices[3] = 10**6
        elif fault == "width":
            X = X[:, 1:]
        elif fault == "length":
            y = y[1:]
        else:
            weights[0] = -1
    with pytest.raises(ValueError, match=f"rank 1.*{cause}"):
        estimator(backend=MPIBackend(world)).fit(X, y, weights)


def test_a_missing_file_or_a_bad_line_on_one_rank(world, tmp_path):
    good = tmp_path / "good.svm"
    if world.rank == 0:
        good.write_text("1 1:1.5\n" * 14 + "1 1:oops\n" + "1 1:1.5\n" * 15)
    world.Barrier()
    backend = MPIBackend(world)
    with pytest.raises(ValueError, match=r"rank 1.*good\.svm.*15"):
        datasets.load_svmlight(good, backend=backend)
    # As on a cluster, where a path may exist on some nodes only.
    home = os.getcwd()
    (tmp_path / str(world.rank)).mkdir()
    os.chdir(tmp_path / str(world.rank))
    try:
        if world.rank != 1:
            (tmp_path / str(world.rank) / "part.svm").write_text("1 1:1.5\n" * 30)
        with pytest.raises(FileNotFoundError, match=r"rank 1.*part\.svm"):
            datasets.load_svmlight("part.svm", backend=backend)
    finally:
        os.chdir(home)


@pytest.mark.parametrize("strategy", ["allreduce", "ring-overlap"])
@pytest.mark.parametrize("n_calls", [2, 9, 25])
def test_a_fault_in_the_middle_of_a_fit(world, strategy, n_calls):
    calls, original = iter(range(10**9)), MPICommunicator.sum

    def failing(comm, values):
        if comm.rank == 1 and next(calls) == n_calls:
            raise MemoryError("no room")
        return original(comm, values)

    model = Lasso(0.01, tau=1, tol=1e-12, backend=strategy_backend(world, strategy))
    with (
        mock.patch.object(MPICommunicator, "sum", failing),
        pytest.raises(MemoryError, match="rank 1: no room"),
    ):
        model.fit(*share(world, "samples", *make_data("wide")))
    assert not hasattr(model, "coef_")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("alpha", 0.2),
        ("tau", 3),
        ("random_state", 1),
        ("penalty_weights", np.r_[np.ones(8), 2]),
        ("backend__exchange", "ring"),
        ("backend__partition", "samples"),
    ],
)
def test_arguments_that_differ(world, name, value):
    model = Lasso(0.1, penalty_weights=np.ones(9), backend=MPIBackend(world))
    if world.rank == 2:
        model.set_params(**{name: value})
    with pytest.raises(ValueError, match=f"same {name}, .*rank 2"):
        model.fit(*make_data("tall"))


def test_equal_arguments_in_unlike_objects_pass(world):
    odd = world.rank == 1
    matrix = np.arange(6.0).reshape(2, 3)
    arguments = {
        "number": np.float64(0.5) if odd else 0.5,
        "mapping": {1: 2, 3: 4} if odd else {3: 4, 1: 2},
        "matrix": np.asfortranarray(matrix) if odd else matrix,
        "labels": np.array(["a" * (1 + world.rank // 9), None], dtype=object),
        "generator": (split for split in ()),
        "random": np.random.RandomState(0),
    }
    with connect(MPIBackend(world)) as comm:
        require_same(comm, arguments)
        for value in (np.random.RandomState(odd), [0] * 500 + [odd], np.eye(1, 5000, 2000 + odd)):
            with pytest.raises(ValueError, match=r"same value, .*rank 1"):
                require_same(comm, {"value": value})


def test_partitions_are_found_and_checked(world):
    X, y = make_data("wide")
    other_X, other_y = (X * 2, y * 2) if world.rank == 1 else (X, y)
    broken = sp.csr_array(X, copy=True)
    broken.indices[0] = -(10**9)

    def resolve(partition, X, y):
        backend = MPIBackend(world, partition)
        with connect(backend) as comm:
            return resolve_partition(backend, comm, X, y)

    assert resolve("auto", broken, y) == "replicated"
    assert resolve("samples", other_X, y) == "samples"
    assert resolve("features", other_X, y) == "features"
    with mock.patch.object(agreement, "_checksum", wraps=agreement._checksum) as checksum:
        assert resolve("auto", other_X, other_y) == "samples"
        assert {len(call.args) for call in checksum.call_args_list} == {1}, "X was read whole"
    rare = np.arange(len(y)) == world.rank
    assert resolve("auto", other_X, rare) == "samples"
    assert resolve("auto", other_X, 1.7e12 + rare) == "samples"
    odd = world.rank == 1
    rounded = np.r_[np.nextafter(y[0], np.inf), y[1:]] if odd else y
    words = np.where(y > 0, "yes", "no")
    for partition, data, message in [
        ("auto", (X, rounded), "same X but a different y.*partition="),
        ("auto", (X.toarray(), other_y), "same X but a different y.*partition="),
        ("auto", (other_X, rounded), "same y, but for any rounding.*partition="),
        ("auto", (other_X, y.astype(np.float32) if odd else y), "ambiguous"),
        ("auto", (X.toarray() if odd else X, (y > 0).astype("i4" if odd else "i8")), "ambiguous"),
        ("auto", (other_X, words.astype(object) if odd else words), "ambiguous"),
        ("auto", (other_X, y), "ambiguous"),
        ("auto", share(world, "features", X, y), "ambiguous"),
        ("replicated", (other_X, y), "same X.*rank 1"),
        ("features", (X, other_y), "same y.*rank 1"),
        ("features", share(world, "samples", X, y), "number of samples"),
    ]:
        with pytest.raises(ValueError, match=message):
            resolve(partition, *data)


@pytest.mark.parametrize("world", [1, 3])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exchange": "torus"}, "torus_width=2 does not divide the number of ranks"),
        ({"torus_width": 0}, "torus_width"),
        ({"exchange": "star"}, "exchange.*star"),
        ({"partition": "rows"}, "partition.*rows"),
        ({"overlap": "yes"}, "overlap"),
        ({"comm": "world"}, "intracommunicator"),
    ],
)
def test_bad_options(world, options, message):
    with pytest.raises(ValueError, match=message):
        Lasso(backend=MPIBackend(world).set_params(**options)).fit(*make_data("tall"))


def test_an_unknown_backend():
    with pytest.raises(ValueError, match="backend"):
        Lasso(backend="dask").fit(*make_data("tall"))


@pytest.mark.parametrize("world", [4])
def test_split_communicators_clone_and_pickle(world, tmp_path):
    X, y = make_data("tall")
    half, alpha = world.Split(world.rank % 2), 0.1 + world.rank % 2
    model = Lasso(alpha, tol=1e-12, backend=MPIBackend(half, exchange="ring"))
    for twin in (clone(model), copy.deepcopy(model)):
        assert twin.backend.comm is half
        twin.set_params(backend__exchange="allreduce").fit(*share(half, "samples", X, y))
        assert_allclose(twin.coef_, Lasso(alpha, tol=1e-12).fit(X, y).coef_, atol=1e-5)
    assert model.backend.exchange == "ring"

    pickled = pickle.dumps(twin)
    assert twin.backend.comm is half
    half.Free()
    assert b"mpi4py" not in pickled
    with mock.patch.dict(sys.modules, {"mpi4py": None, "mpi4py.MPI": None}):
        loaded = pickle.loads(pickled)
        assert_allclose(loaded.predict(X), twin.predict(X))
    assert loaded.backend.comm is None


def test_without_mpi4py():
    with mock.patch.dict(sys.modules, {"mpi4py": None, "mpi4py.MPI": None}):
        assert Lasso(0.1).fit(*make_data("tall")).converged_
        with pytest.raises(ImportError, match="pip install mpi4py"):
            Lasso(backend="mpi").fit(*make_data("tall"))


@pytest.mark.skipif(
    "asan" in os.environ.get("LD_PRELOAD", ""),
    reason="joblib ends its workers through pgrep, which hangs under a preloaded sanitizer",
)
def test_in_a_worker():
    fit = Lasso(backend="mpi").fit
    for pool in (
        ThreadPoolExecutor(1),
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")),
    ):
        with pool, pytest.raises(RuntimeError, match="n_jobs=None"):
            pool.submit(fit, *make_data("tall")).result(60)
    with pytest.raises(RuntimeError, match=r"process pool.*n_jobs=None"):
        cross_val_score(Lasso(backend="mpi"), *make_data("tall"), n_jobs=2, error_score="raise")


def test_mismatched_mpi_installs():
    """A process that a foreign launcher started finds itself alone in its world."""
    script = """
import sys
import dbcd_sklearn
model = dbcd_sklearn.Lasso(backend="mpi")
assert "mpi4py" not in sys.modules
model.fit([[0.0], [1.0]], [0.0, 1.0])
"""
    result = subprocess.run(
        [sys.executable, "-c", script],
        env={**os.environ, "MV2_COMM_WORLD_RANK": "0", "MV2_COMM_WORLD_SIZE": "4"},
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert "started 4 ranks" in result.stderr
    assert "mismatched MPI installs" in result.stderr


@pytest.mark.parametrize("world", [6])
def test_the_launcher_is_read(world):
    assert launched() == (world.rank, 6)


def test_an_uncaught_error_ends_the_job():
    script = """
import numpy as np
from mpi4py import MPI
from dbcd_sklearn import Lasso
rank = MPI.COMM_WORLD.rank
Lasso(backend="mpi").fit([[np.nan if rank else 0.0], [1.0]], [rank, 1.0])
"""
    result = mpirun(2, ["-c", script])
    assert result.returncode != 0
    assert "On rank 1" in result.stderr


@pytest.mark.parametrize(
    ("variables", "stated", "fewest"),
    [
        ({}, (0, 1), 1),
        ({"SLURM_PROCID": "0"}, (0, 1), 1),
        ({"PMI_ID": "0", "PMI_PORT": "node:1"}, (0, 2), 1),
        ({"PALS_RANKID": "4"}, (4, 5), 5),
        ({"PALS_RANKID": "4", "PMI_SIZE": "8"}, (4, 8), 8),
        ({"ALPS_APP_PE": "1"}, (1, 2), 2),
        ({"PMIX_RANK": "0"}, (0, 2), 1),
        ({"PMIX_RANK": "0", "PMIX_NAMESPACE": "slurm.7.0", "SLURM_STEP_NUM_TASKS": "1"}, (0, 1), 1),
        ({"PMIX_RANK": "2", "PMIX_NAMESPACE": "prterun", "SLURM_STEP_NUM_TASKS": "1"}, (2, 3), 3),
        ({"FLUX_TASK_RANK": "1", "FLUX_JOB_SIZE": "4"}, (1, 4), 4),
    ],
)
def test_launchers_that_state_little(variables, stated, fewest):
    with mock.patch.dict(os.environ, variables, clear=True):
        assert (launched(), fewest_ranks()) == (stated, fewest)


@pytest.mark.skipif("DBCD_MPIRUN" in os.environ, reason="needs MPICH's launcher")
@pytest.mark.parametrize("n_ranks", [1, 2])
def test_a_launcher_without_a_size_gives_one_fit(n_ranks, tmp_path):
    (tmp_path / "rows.svm").write_text("1 1:1\n2 1:2\n4 1:3\n4 1:4\n")
    script = """
import os
from dbcd_sklearn.cli import main
assert "PMI_SIZE" not in os.environ
model = "model-" + os.environ["PMI_ID"]
raise SystemExit(main(["fit", "rows.svm", "--model", "lasso", "--alpha", "1", "-o", model]))
"""
    env = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    with mock.patch.object(launch, "launcher", return_value=[*launch.launcher(), "-pmi-port"]):
        result = mpirun(n_ranks, ["-c", script], env=env, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert [path.name for path in tmp_path.glob("model-*")] == ["model-0"]


@pytest.mark.parametrize("estimator", [LinearSVC, SparseLogisticRegression])
def test_a_class_of_zero_weight_and_sparse_frames_on_ranks(world, estimator):
    X, y = make_data("wide", 3)
    options = {"C": 0.1, "tol": 1e-10}
    whole = estimator(**options).fit(X, y, y != y[0])
    part, labels = share(world, "samples", X, y)
    frame = pd.DataFrame(part.toarray()).add_prefix("x").astype(pd.SparseDtype(float, 0.0))
    model = estimator(backend=MPIBackend(world), **options).fit(frame, labels, labels != y[0])
    assert len(model.classes_) == 3
    assert list(model.feature_names_in_) == list(frame)
    np.testing.assert_allclose(model.coef_, whole.coef_, atol=1e-4)
