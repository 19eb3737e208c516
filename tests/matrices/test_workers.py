"""Compact matrices in other processes: joblib's workers, pickles, and a save beside a load."""

import os
import pickle
import resource
import threading

import joblib
import numpy as np
import pytest
from matrix_forms import FORMS, draw
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_val_score

from dbcd_sklearn import Lasso, MPIBackend, matrices
from dbcd_sklearn.kernels.storage.blocks import is_on_disk
from dbcd_sklearn.matrices import loading
from dbcd_sklearn.matrices.saving import saving_batches


def dense(X):
    return X.tocsr().toarray()


def is_mapped(X):
    return all(map(is_on_disk, X.blocks))


def in_workers(function, arguments):
    # A worker that cannot read its task would leave this backend waiting.
    parallel = joblib.Parallel(2, backend="multiprocessing", timeout=20)
    return parallel(map(joblib.delayed(function), arguments))


def mapped(path, values, mode="r"):
    np.save(path, values)
    return np.load(path, mmap_mode=mode)


def test_any_view_of_a_map_keeps_its_values(tmp_path):
    values, views = np.random.default_rng(0).integers(5, size=(12, 12), dtype=np.int8), []
    for order in "CF":
        whole = mapped(tmp_path / f"{order}.npy", values.astype(float, order=order))
        views += [whole, whole.T, whole[2:9], whole.T[2:9], whole[::-1], whole[:, ::-1].T]
        views += [whole[::2, 3:], whole.reshape(6, 24, order=order), whole[:0]]
    changed = mapped(tmp_path / "changed.npy", values, "c")
    changed[0] = 7
    views += [changed, mapped(tmp_path / "replaced.npy", values)]
    np.save(tmp_path / "other.npy", values + 1)
    os.replace(tmp_path / "other.npy", tmp_path / "replaced.npy")
    codes = mapped(tmp_path / "codes.npy", values)
    given = [matrices.hstack([view]) for view in views]
    given += [matrices.one_hot(view) for view in (codes.T, codes[::-1, 2], codes[:, 2:4])]
    for found, X in zip(in_workers(dense, given), given, strict=True):
        assert_array_equal(found, dense(X))
    assert all(in_workers(is_mapped, given[:4]))


def test_two_jobs_score_as_one(tmp_path):
    rng = np.random.default_rng(0)
    turned = mapped(tmp_path / "X.npy", rng.normal(size=(5, 90))).T
    X, y = matrices.hstack([turned, matrices.one_hot(rng.integers(3, size=90))]), turned[:, 0] + 0
    with joblib.parallel_config("multiprocessing"):
        two = cross_val_score(Lasso(0.01), X, y, n_jobs=2)
    assert_allclose(two, cross_val_score(Lasso(0.01), X, y))


def test_a_saved_matrix_is_shared_until_it_is_replaced_and_then_sent(tmp_path):
    X, A = draw("everything by columns", 40)
    matrices.save(X, tmp_path)
    X = matrices.load(tmp_path)
    assert all(in_workers(is_mapped, [X, X[3:9]]))
    matrices.save(np.eye(2), tmp_path)
    whole, part = in_workers(dense, [X, X[3:9]])
    assert_array_equal(whole, A)
    assert_array_equal(part, A[3:9])


def test_more_blocks_than_a_process_may_open_files(tmp_path):
    rng = np.random.default_rng(0)
    X = matrices.hstack(
        [matrices.one_hot(rng.integers(2, size=(200, 1500)), 2), *rng.random((300, 200, 2))]
    )
    matrices.save(X, tmp_path)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 200, limits[1]))
    try:
        saved = matrices.load(tmp_path)
        whole, part = in_workers(dense, [saved, saved[100:110]])
        assert all(in_workers(is_mapped, [saved]))
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert_array_equal(whole, dense(X))
    assert_array_equal(part, whole[100:110])


@pytest.mark.parametrize("form", FORMS)
def test_a_pickle_holds_its_own_rows_and_needs_no_file(form, tmp_path):
    X, A = draw(form, 2000)
    X = matrices.hstack([X])
    matrices.save(X, tmp_path)
    saved = matrices.load(tmp_path)
    blobs = [pickle.dumps(each) for each in (X, saved, saved[3:9], saved[:0])]
    matrices.save(np.eye(2), tmp_path)
    for blob, expected in zip(blobs, (A, A, A[3:9], A[:0]), strict=True):
        assert_array_equal(dense(pickle.loads(blob)), expected)
    assert len(blobs[2]) < len(blobs[1]) / 4


def save_after_the_first_look(patch, X, folder):
    """Let a save come just after `load` has read the manifest."""
    read = loading._read_manifest

    def read_and_save(path):
        patch.undo()
        manifest = read(path)
        matrices.save(X, folder)
        return manifest

    patch.setattr(loading, "_read_manifest", read_and_save)


def test_a_save_in_the_middle_of_a_load(tmp_path, monkeypatch):
    matrices.save(np.eye(2), tmp_path)
    save_after_the_first_look(monkeypatch, np.eye(3), tmp_path)
    assert_array_equal(dense(matrices.load(tmp_path)), np.eye(3))


def test_ranks_load_one_matrix_though_a_save_comes_between_them(world, tmp_path):
    if world.rank == 0:
        matrices.save(np.eye(3), tmp_path)
    world.Barrier()
    with pytest.MonkeyPatch.context() as patch:
        if world.rank == 1:
            save_after_the_first_look(patch, 2 * np.eye(3), tmp_path)
        own = matrices.load(tmp_path, backend=MPIBackend(world))
    assert_array_equal(dense(own), 2 * np.eye(3)[[world.rank]])


def test_loads_beside_saves_give_a_whole_matrix(tmp_path):
    matrices.save(np.zeros((4, 3)), tmp_path)
    saver = threading.Thread(
        target=lambda: [matrices.save(np.full((4, 3), k, float), tmp_path) for k in range(60)]
    )
    saver.start()
    try:
        while saver.is_alive():
            assert np.ptp(dense(matrices.load(tmp_path))) == 0
    finally:
        saver.join()


def test_two_saves_make_the_same_new_folder(tmp_path):
    with saving_batches(tmp_path / "X") as writer:
        writer.append(np.eye(3))
        matrices.save(np.eye(2), tmp_path / "X")
    assert_array_equal(dense(matrices.load(tmp_path / "X")), np.eye(3))
    assert len(list(tmp_path.rglob("*"))) == 3
