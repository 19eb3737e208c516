"""Saved matrices: what is written, what is refused, and what a failure leaves behind."""

import errno
import json
import os
import resource
import signal

import joblib
import numpy as np
import pytest
from matrix_forms import FORMS, draw
from numpy.testing import assert_array_equal

from dbcd_sklearn import Lasso, MPIBackend, matrices
from dbcd_sklearn.kernels.storage.blocks import mapped_file
from dbcd_sklearn.matrices.loading import read_folder
from dbcd_sklearn.matrices.saving import saving_batches


def dense(X):
    return X.tocsr().toarray()


def data_file(folder):
    (path,) = folder.glob("data-*.bin")
    return path


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("n_rows", [0, 1, 70])
def test_at_once_and_in_batches(form, n_rows, tmp_path):
    X, A = draw(form, n_rows)
    matrices.save(X, tmp_path / "whole")
    with saving_batches(tmp_path / "batches") as writer:
        for rows in (slice(0, 20), slice(20, 20), slice(20, None)):
            writer.append(X[rows], y=np.arange(n_rows)[rows])
        writer.notes = {"from": ["a.csv"]}
    folder = read_folder(tmp_path / "batches")
    assert folder.notes == {"from": ["a.csv"]}
    assert_array_equal(folder.vectors["y"], np.arange(n_rows))
    for loaded in (matrices.load(tmp_path / "whole"), folder.X):
        assert_array_equal(dense(loaded), A)
        assert all(mapped_file(array).mode == "r" for array in loaded.stored_arrays if array.size)
    assert len(list(tmp_path.rglob("*"))) == 6


def test_codes_are_saved_in_the_narrowest_type(tmp_path):
    codes = np.array([[255, 256, 127, 128, 65_536], [0, 0, -300, -1, 0]])
    matrices.save(matrices.one_hot(codes), tmp_path)
    X = matrices.load(tmp_path)
    assert [array.dtype for array in X.stored_arrays] == ["u1", "u2", "i1", "i2", "u4"]
    assert (X.tocsr() != matrices.one_hot(codes).tocsr()).nnz == 0


def test_fields_grow_from_batch_to_batch(tmp_path):
    with saving_batches(tmp_path) as writer:
        writer.append(matrices.one_hot(np.int8([[0, 1], [1, -1]])))
        writer.append(matrices.one_hot(np.int16([[299, 2], [1, 0]])))
        with pytest.raises(ValueError, match="blocks and the vectors of the first"):
            writer.append(np.ones((1, 2)))
    expected = matrices.one_hot([[0, 1], [1, -1], [299, 2], [1, 0]])
    assert_array_equal(dense(matrices.load(tmp_path)), dense(expected))


def test_a_matrix_is_replaced_under_its_reader_and_other_files_stay(tmp_path):
    (tmp_path / "y.npy").write_text("mine")
    matrices.save(np.eye(3), tmp_path)
    old = matrices.load(tmp_path)
    matrices.save(old[1:], tmp_path)
    assert_array_equal(dense(old), np.eye(3))
    assert_array_equal(dense(matrices.load(tmp_path)), np.eye(3)[1:])
    assert len(os.listdir(tmp_path)) == 3 and (tmp_path / "y.npy").read_text() == "mine"
    (tmp_path / "matrix.json").write_text('{"mine": 1}')
    with pytest.raises(FileExistsError, match="another program"):
        matrices.save(np.eye(3), tmp_path)


def test_a_file_of_the_manifests_name_is_replaced_only_if_it_was_ours(tmp_path):
    (tmp_path / "matrix.json").write_text("[1, 2]\n[3, 4]\n")
    with pytest.raises(FileExistsError, match="another program"):
        matrices.save(np.eye(3), tmp_path)
    matrices.save(np.eye(2), tmp_path / "X")
    (tmp_path / "X" / "matrix.json").write_text("")
    matrices.save(np.eye(3), tmp_path / "X")
    assert_array_equal(dense(matrices.load(tmp_path / "X")), np.eye(3))


def test_a_private_matrix_stays_private_when_it_is_replaced(tmp_path):
    matrices.save(np.eye(2), tmp_path)
    for path in tmp_path.iterdir():
        path.chmod(0o600)
    matrices.save(np.eye(3), tmp_path)
    assert [path.stat().st_mode & 0o777 for path in tmp_path.iterdir()] == [0o600] * 2


def save_in_batches(X, folder):
    with saving_batches(folder) as writer:
        writer.append(X)


@pytest.mark.parametrize("save", [matrices.save, save_in_batches])
def test_a_failure_leaves_the_folder_as_it_was(save, tmp_path):
    matrices.save(np.eye(2), tmp_path / "old")
    before, limits = sorted(tmp_path.rglob("*")), resource.getrlimit(resource.RLIMIT_FSIZE)
    for folder in (tmp_path / "old", tmp_path / "new"):
        with pytest.raises(ValueError, match="NaN"):
            save(np.full((1, 1), np.nan), folder)
        # A limit on the size of files fails a write midway, as a full disk does.
        handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
        try:
            with pytest.raises(OSError) as caught:
                save(np.eye(100), folder)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            signal.signal(signal.SIGXFSZ, handler)
        assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(folder))
    assert sorted(tmp_path.rglob("*")) == before
    assert_array_equal(dense(matrices.load(tmp_path / "old")), np.eye(2))


def test_cut_and_damaged_files(tmp_path):
    with pytest.raises(FileNotFoundError, match="No saved matrix"):
        matrices.load(tmp_path)
    matrices.save(draw("everything", 40)[0], tmp_path)
    for path in (data_file(tmp_path), tmp_path / "matrix.json"):
        whole = path.read_bytes()
        flipped = whole[:200] + bytes([whole[200] ^ 0x80]) + whole[201:]
        for content, cause in [(whole[:-9], "cut"), (b"", "cut"), (flipped, "damaged")]:
            path.write_bytes(content)
            with pytest.raises(ValueError, match=f"{path.name} is .*{cause}"):
                matrices.load(tmp_path)
        path.write_bytes(whole)
    data_file(tmp_path).unlink()
    with pytest.raises(ValueError, match="is missing"):
        matrices.load(tmp_path)


def places(node):
    """Each container of a manifest, with each of its keys."""
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def test_no_wrong_entry_of_the_manifest_goes_unnoticed(tmp_path):
    matrices.save(draw("everything", 40)[0], tmp_path)
    path = tmp_path / "matrix.json"
    manifest = json.loads(path.read_text())
    for node, key in list(places(manifest)):
        right = node[key]
        for wrong in () if key == "notes" else (None, "../x", -64, 10**30, [1], 2):
            node[key] = wrong
            path.write_text(json.dumps(manifest))
            if wrong != right:
                with pytest.raises(ValueError, match=r"damaged|version"):
                    matrices.load(tmp_path)
        node[key] = right


def test_a_saved_code_out_of_range(tmp_path):
    matrices.save(matrices.one_hot([0, 4]), tmp_path)
    path = tmp_path / "matrix.json"
    path.write_text(
        path.read_text().replace('"n_columns": 5', '"n_columns": 4').replace(" 5\n", " 4\n")
    )
    with pytest.raises(ValueError, match=r"damaged\. The code 4 in row 1 is out of range"):
        matrices.load(tmp_path)


@pytest.mark.parametrize("form", ["int8", "click log", "int8 csr"])
def test_a_file_that_is_cut_after_it_was_mapped(form, tmp_path):
    matrices.save(draw(form, 3000)[0], tmp_path / "X")
    X, y = matrices.load(tmp_path / "X"), np.arange(3000)
    model = Lasso().fit(X, y)
    os.truncate(data_file(tmp_path / "X"), 100)
    uses = X.tocsr, lambda: X[[2999]], lambda: X @ model.coef_, lambda: model.predict(X)
    for use in (*uses, lambda: model.fit(X, y), lambda: matrices.save(X, tmp_path / "again")):
        with pytest.raises(ValueError, match="was cut after it was opened"):
            use()


def test_other_processes_see_the_same_values(tmp_path):
    X, A = draw("everything by columns", 40)
    matrices.save(matrices.hstack([X, A]), tmp_path)
    X, A = matrices.load(tmp_path), np.hstack([A, A])
    parallel = joblib.Parallel(2, backend="multiprocessing")
    whole, part = parallel(joblib.delayed(type(X).tocsr)(each) for each in (X, X[3:9]))
    assert_array_equal(whole.toarray(), A)
    assert_array_equal(part.toarray(), A[3:9])


@pytest.mark.parametrize("n_rows", [2, 50])
def test_each_rank_loads_its_rows(world, n_rows, tmp_path):
    (X, A), backend = draw("everything", n_rows), MPIBackend(world, partition="samples")
    if world.rank == 0:
        matrices.save(X, tmp_path)
    world.Barrier()
    rows, y = slice(n_rows * world.rank // 3, n_rows * (world.rank + 1) // 3), A[:, :3].sum(axis=1)
    own = matrices.load(tmp_path, backend=backend)
    assert_array_equal(dense(own), A[rows])
    fitted = Lasso(0.1, tol=1e-12, backend=backend).fit(own, y[rows]).predict(X)
    assert fitted == pytest.approx(Lasso(0.1, tol=1e-12).fit(A, y).predict(A), abs=1e-5)
    world.Barrier()
    if world.rank == 0:
        with open(data_file(tmp_path), "r+b") as file:
            file.write(b"?")
    world.Barrier()
    with pytest.raises(ValueError, match="do not match their checksum"):
        matrices.load(tmp_path, backend=backend)
