"""Run on four ranks by test_shares.py, with a scratch directory as its argument."""

import bz2
import gzip
import lzma
import os
import sys
import traceback
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from numpy.testing import assert_array_equal

from dbcd_sklearn import MPIBackend
from dbcd_sklearn.datasets import load_svmlight, text

WORLD = MPI.COMM_WORLD
PACKINGS = {
    "": bytes,
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
    ".utf16": lambda content: content.decode().encode("utf-16"),
}


def save(files):
    if WORLD.rank == 0:
        for name, content in files.items():
            Path(name).write_bytes(PACKINGS[Path(name).suffix](content.encode()))
    WORLD.Barrier()
    return list(files)


def numbered(start, stop):
    """Lines of one length; the first 500 compress far better than the rest."""
    values = (1 if row < 500 else np.random.default_rng(row).random() for row in range(start, stop))
    return "".join(f"{row:04} 1:{value:.15f}\n" for row, value in enumerate(values, start))


def check_order_and_evenness():
    layouts = [
        {"one": numbered(0, 1000)},
        {"one.gz": numbered(0, 1000)},
        {"one.utf16": numbered(0, 1000)},
        {"a.xz": numbered(0, 700), "b.xz": numbered(700, 1000)},
        {"a": numbered(0, 90), "b.bz2": numbered(90, 600), "c": "", "d.gz": numbered(600, 1000)},
        {f"{i}.gz": numbered(100 * i, 100 * i + 100) for i in range(10)},
    ]
    groups = [WORLD, WORLD.Split(WORLD.rank // 3), WORLD.Split(WORLD.rank // 2)]
    for files in layouts:
        paths = save(files)
        whole, _ = load_svmlight(paths)
        for comm in groups:
            X, y = load_svmlight(paths, backend=MPIBackend(comm))
            assert_array_equal(np.concatenate(comm.allgather(y)), np.arange(1000))
            assert (sp.vstack(comm.allgather(X)) != whole).nnz == 0
            assert abs(len(y) * comm.size / 1000 - 1) <= 0.11, (paths, comm.size, len(y))


def check_only_the_share_is_read():
    """A compressed file per rank is read by that rank; only its first block is read twice."""
    paths = save({f"part{i}.gz": numbered(500 * i + 500, 500 * i + 1000) for i in range(4)})
    with (
        patch.object(text, "BLOCK_BYTES", 10_000),
        patch.object(text.Text, "_discard", autospec=True, side_effect=text.Text._discard) as skip,
    ):
        _, y = load_svmlight(paths, backend="mpi")
    assert [call.args[1] for call in skip.call_args_list] == [10_000]
    assert_array_equal(y, 500 * WORLD.rank + np.arange(500, 1000))


def check_base_and_width():
    paths = save({"narrow": "1 1:1 3:2\n", "empty": "", "wide": "2 0:3 8:4\n"})
    X, _, zero_based = load_svmlight(paths, backend="mpi", return_zero_based=True)
    assert zero_based
    assert_array_equal(
        sp.vstack(WORLD.allgather(X)).toarray(),
        [[0, 1, 0, 2, 0, 0, 0, 0, 0], [3, 0, 0, 0, 0, 0, 0, 0, 4]],
    )
    assert load_svmlight(save({"void": ""}), n_features=2, backend="mpi")[0].shape == (0, 2)


def check_five_lines_cut_at_every_byte():
    five = "1 1:1\r\n2\n3 1:3 # 9:9\r4 1:4\r\n5 1:5\n"
    for cut in range(len(five) + 1):
        # The padding brings the middle of the file, where rank 2 starts, to this byte.
        content = "\n" * (len(five) - cut) + five + "\n" * cut
        _, y = load_svmlight(save({f"five{cut}": content}), backend="mpi")
        assert_array_equal(np.concatenate(WORLD.allgather(y)), [1, 2, 3, 4, 5])


def check_errors_reach_every_rank():
    good, other, bad = save(
        {
            "good": numbered(0, 100),
            "other": numbered(0, 10),
            "bad": numbered(0, 30) + "1 2:x\n" + numbered(30, 100),
        }
    )
    with pytest.raises(ValueError, match=r"rank 1: bad, line 31: .* not a number"):
        load_svmlight(bad, backend="mpi")
    with pytest.raises(FileNotFoundError, match=r"rank 1: .*missing"):
        load_svmlight("missing" if WORLD.rank == 1 else good, backend="mpi")
    with pytest.raises(ValueError, match="rank 1: The paths differ"):
        load_svmlight(other if WORLD.rank == 1 else good, backend="mpi")
    with pytest.raises(ValueError, match="n_features"):
        load_svmlight(good, n_features=5 + (WORLD.rank == 1), backend="mpi")
    with pytest.raises(ValueError, match="only a regular file"):
        load_svmlight(os.devnull, backend="mpi")


os.chdir(sys.argv[1])
try:
    check_order_and_evenness()
    check_only_the_share_is_read()
    check_base_and_width()
    check_five_lines_cut_at_every_byte()
    check_errors_reach_every_rank()
except BaseException:
    traceback.print_exc()
    WORLD.Abort(1)
WORLD.Barrier()
if WORLD.rank == 0:
    print("passed")
