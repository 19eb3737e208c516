"""A fit that is cut short resumes from its checkpoint, on any number of ranks."""

import io
import os
import signal
import tracemalloc
from contextlib import contextmanager
from dataclasses import fields
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sharing import make_data, own, share
from sklearn.base import clone

from dbcd_sklearn import Lasso, LassoCV, LinearSVC, LogisticRegression, MPIBackend, MultiTaskLasso
from dbcd_sklearn.checkpoint import deferred_removal, fingerprint
from dbcd_sklearn.checkpoint.archive import Archive
from dbcd_sklearn.checkpoint.fingerprint import matrix_fingerprint
from dbcd_sklearn.distributed import ONE_RANK, connect
from dbcd_sklearn.solver import Problem, Settings, driver

SLOW = {"tau": 0.5, "tol": 1e-10, "random_state": 0, "n_jobs": 1}


class Crash(Exception):
    pass


@contextmanager
def after_each_save(action):
    """Save at every check, and call `action(archive)` on rank 0 each time."""
    write = Archive.write

    def watched(archive, path):
        write(archive, path)
        action(archive)

    with (
        mock.patch.object(Archive, "write", watched),
        mock.patch.dict(os.environ, DBCD_CHECKPOINT_SECONDS="0"),
    ):
        yield


def crash(model, X, y, n_saves=3):
    saves = []

    def count(archive):
        saves.append(1)
        if len(saves) == n_saves:
            raise Crash("after a save")

    with after_each_save(count), pytest.raises(Crash):
        clone(model).fit(X, y)


@contextmanager
def solver_calls():
    """List the strengths and starting point of each path that reaches the solver."""
    calls, solve_path = [], driver.solve_path

    def watched(data, problem, strengths, settings, start, observer):
        calls.append((strengths, start))
        return solve_path(data, problem, strengths, settings, start, observer)

    with mock.patch.object(driver, "solve_path", watched):
        yield calls


def serial_fingerprint(X):
    return matrix_fingerprint(X, ONE_RANK, ONE_RANK)


@pytest.mark.parametrize("world", [4])
def test_the_fingerprint_ignores_storage_and_sharing(world):
    X = make_data("wide")[0].toarray().astype(np.float32)
    X[20:30] = 0
    expected = serial_fingerprint(X)
    forms = [np.ascontiguousarray, np.asfortranarray, np.float64, sp.csr_array, sp.csc_matrix]
    with connect(MPIBackend(world)) as comm:
        for form in forms:
            assert serial_fingerprint(form(X)) == expected
            assert matrix_fingerprint(form(X[own(world, 70)]), comm, ONE_RANK) == expected
            assert matrix_fingerprint(form(X[:, own(world, 150)]), ONE_RANK, comm) == expected


def test_the_key_covers_every_field_that_changes_the_result():
    assert {*fingerprint.KEYED_PROBLEM, "typical_weight"} == {each.name for each in fields(Problem)}
    keyed = {*fingerprint.KEYED_SETTINGS, "n_threads", "seed", "polish", "keeps_start"}
    keyed.add("only_scored")
    assert keyed == {field.name for field in fields(Settings)}


def test_the_fingerprint_sees_small_changes():
    X = np.random.default_rng(0).integers(-1, 2, (12, 12)).astype(float)
    variants = [X, -X, 2 * X, X.T, X[::-1].copy(), np.roll(X, 1, axis=1)]
    for place in np.ndindex(X.shape):
        variants.append(X.copy())
        variants[-1][place] = np.nextafter(X[place], 2)
    assert len(set(map(serial_fingerprint, variants))) == len(variants)


def test_the_fingerprint_takes_little_memory():
    dense = np.ones((3, 1_000_000), np.float32)
    for X in (dense, dense.T, sp.csr_array(dense), sp.csc_array(dense)):
        tracemalloc.start()
        serial_fingerprint(X)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 2_500_000


@pytest.mark.parametrize("world", [4])
@pytest.mark.parametrize(
    ("model", "n_classes"),
    [(Lasso(0.02), 0), (LinearSVC(loss="hinge", C=0.1), 2)],
    ids=["lasso", "hinge"],
)
@pytest.mark.parametrize(("n_ranks", "partition"), [(1, "auto"), (2, "features"), (3, "samples")])
def test_resuming_on_other_ranks(world, model, n_classes, n_ranks, partition, tmp_path):
    X, y = make_data("wide", n_classes)
    expected = model.set_params(**SLOW).fit(X, y).coef_
    model.set_params(checkpoint_dir=tmp_path, backend=MPIBackend(world))
    crash(model, *share(world, "samples", X, y))
    (path,) = tmp_path.iterdir()
    with np.load(path, allow_pickle=False) as file:
        saved = dict(file)

    fewer = world.Split(world.rank < n_ranks)
    if world.rank < n_ranks:
        with solver_calls() as calls:
            model.set_params(backend=MPIBackend(fewer, partition), random_state=None)
            model.fit(*share(fewer, partition, X, y))
        ((_, start),) = calls
        assert start.coef.any()
        assert_array_equal(start.coef[saved["0/coef_indices"]], saved["0/coef_values"])
        if n_classes:
            rows = own(fewer, len(y)) if partition == "samples" else slice(None)
            assert_array_equal(start.dual, saved["0/dual"][rows])
        assert_allclose(model.coef_, expected, atol=2e-4)
        assert not list(tmp_path.iterdir())
    fewer.Free()


def test_finished_folds_and_strengths_are_not_redone(tmp_path):
    X, y = make_data("wide")
    model = LassoCV(alphas=4, eps=0.2, cv=3, **SLOW)
    expected = clone(model).fit(X, y)
    paths = set()

    def crash_in_second_fold(archive):
        paths.add(archive.key)
        if len(paths) == 2 and len(archive.finished) == 3:
            raise Crash

    with after_each_save(crash_in_second_fold), pytest.raises(Crash):
        model.set_params(checkpoint_dir=tmp_path).fit(X, y)
    with solver_calls() as calls:
        model.fit(X, y)
    assert [len(strengths) for strengths, _ in calls] == [1, 4, 1]
    assert_allclose(model.mse_path_, expected.mse_path_, rtol=1e-4)
    assert not list(tmp_path.iterdir())


def test_files_stay_until_a_deferring_block_succeeds(tmp_path):
    X, y = make_data("wide", 3)
    model = LinearSVC(checkpoint_dir=tmp_path / "new" / "folder", **SLOW)
    with pytest.raises(Crash), deferred_removal():
        first = clone(model).fit(X, y)
        raise Crash
    files = list(model.checkpoint_dir.iterdir())
    assert len(files) == 3
    files[0].with_name(f".{files[0].name}.0123.tmp").write_text("a killed writer's draft")

    with solver_calls() as calls, deferred_removal():
        model.fit(X, y)
        assert all(file.exists() for file in files)
    assert not calls
    assert not list(model.checkpoint_dir.iterdir())
    for name in ("coef_", "intercept_", "dual_gap_", "n_iter_", "tau_", "beta_", "solver_"):
        assert_array_equal(getattr(model, name), getattr(first, name), strict=True)
    np.testing.assert_equal(model.history_, first.history_)


def test_another_problem_never_resumes_from_it(tmp_path):
    X, y = make_data("wide")
    model = Lasso(0.02, checkpoint_dir=tmp_path, **SLOW)
    crash(model, X, y)
    (path,) = tmp_path.iterdir()
    content, other_X = path.read_bytes(), X.copy()
    other_X.data[-1] += 1e-9
    with solver_calls() as calls:
        model.fit(other_X, y).fit(X, y[::-1]).fit(X, y, np.linspace(1, 2, len(y)))
        for change in ({"alpha": 0.03}, {"positive": True}, {"tol": 1e-3}, {"standardize": True}):
            clone(model).set_params(**change).fit(X, y)
        assert list(tmp_path.iterdir()) == [path]
        assert path.read_bytes() == content
        model.set_params(alpha=0.02 * (1 + 1e-8)).fit(X, y)
    assert [start for _, start in calls] == [None] * 8


def rewritten(content, **changes):
    arrays = {**np.load(io.BytesIO(content)), **changes}
    np.savez(buffer := io.BytesIO(), **{k: v for k, v in arrays.items() if v is not None})
    return buffer.getvalue()


@pytest.mark.parametrize("world", [1, 2])
def test_a_damaged_file_is_reported_and_left(world, tmp_path):
    X, y = share(world, "samples", *make_data("wide"))
    model = Lasso(0.02, checkpoint_dir=tmp_path, backend=MPIBackend(world), **SLOW)
    crash(model, X, y)
    (path,) = tmp_path.iterdir()
    good = path.read_bytes()
    values = np.load(path)["0/coef_values"]
    # The directory gives the array before the point a comment, so long that it covers the rest.
    hiding = bytearray(good)
    hiding[good.rindex(b"n_finished.npy") - 13] = 0x80
    for content, cause in [
        (hiding, "incomplete"),
        (b"", "zip"),
        (good[: len(good) // 2], "zip"),
        (good.replace(values.tobytes(), (2 * values).tobytes()), "checksum"),
        (rewritten(good, version=99), "version 99"),
        (rewritten(good, key="other"), "another problem"),
        (rewritten(good, n_finished=10**12), "strengths"),
        (rewritten(good, **{"0/intercept": np.nan}), "not finite"),
        (rewritten(good, **{"0/intercept": None}), "intercept"),
        (rewritten(good, **{"0/intercept": np.array(print)}), "pickle"),
    ]:
        world.Barrier()
        if world.rank == 0:
            path.write_bytes(content)
        with pytest.raises(ValueError, match=f"{path.name} is damaged.*{cause}"):
            model.fit(X, y)
        assert world.rank or path.read_bytes() == content


def test_a_folder_that_cannot_be_made(world, tmp_path):
    (tmp_path / "file").touch()
    model = Lasso(checkpoint_dir=tmp_path / "file" / "folder", backend=MPIBackend(world))
    with pytest.raises(OSError, match="rank 0: Checkpoints cannot be written"):
        model.fit(*make_data("tall"))


def test_the_period(tmp_path, monkeypatch):
    model = Lasso(0.02, checkpoint_dir=tmp_path, **SLOW)
    saves = []
    with after_each_save(saves.append):
        model.fit(*make_data("wide"))
        assert len(saves) >= len(model.history_["gap"]) > 2
        saves.clear()
        os.environ["DBCD_CHECKPOINT_SECONDS"] = "3600"
        model.fit(*make_data("wide"))
        assert len(saves) == 1
        os.environ["DBCD_CHECKPOINT_SECONDS"] = "hourly"
        with pytest.raises(ValueError, match="DBCD_CHECKPOINT_SECONDS"):
            model.fit(*make_data("wide"))


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_sigterm_saves_and_then_goes_to_the_programs_handler(tmp_path, n_jobs):
    """With two jobs the classes run in threads."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(700, 300)), rng.integers(3, size=700)
    model = LinearSVC(C=1e-3, checkpoint_dir=tmp_path, **{**SLOW, "n_jobs": n_jobs})
    expected, solve_path, files_seen = clone(model).fit(X, y).coef_, driver.solve_path, []

    def signalled(data, problem, strengths, settings, start, observer):
        def observe(progress):
            if progress.record.passes > 3:
                os.kill(os.getpid(), signal.SIGTERM)
            return observer(progress)

        return solve_path(data, problem, strengths, settings, start, observe)

    def handler(signum, frame):
        files_seen.append(len(list(tmp_path.glob("*.npz"))))

    previous = signal.signal(signal.SIGTERM, handler)
    try:
        with (
            mock.patch.object(driver, "solve_path", signalled),
            pytest.raises(SystemExit) as caught,
        ):
            model.fit(X, y)
        assert caught.value.code == 128 + signal.SIGTERM
        assert files_seen[0] >= 1
        with solver_calls() as calls:
            assert_allclose(model.fit(X, y).coef_, expected, atol=1e-5)
        assert any(start is not None for _, start in calls)
    finally:
        assert signal.signal(signal.SIGTERM, previous) is handler


@pytest.mark.parametrize(
    "model", [LogisticRegression(l1_ratio=0.9), MultiTaskLasso(0.05)], ids=["classes", "targets"]
)
def test_many_outputs_resume(model, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 150))
    y = X[:, :3] if isinstance(model, MultiTaskLasso) else X[:, :3].argmax(axis=1)
    model = clone(model).set_params(**SLOW)
    whole = clone(model).fit(X, y)
    crash(model.set_params(checkpoint_dir=tmp_path), X, y)
    model.fit(X, y)
    assert_allclose(model.history_["objective"][0], whole.history_["objective"][2], rtol=1e-12)
    assert_allclose(model.coef_, whole.coef_, atol=1e-5)
    assert_allclose(model.intercept_, whole.intercept_, atol=1e-5)
    assert not list(tmp_path.iterdir())
