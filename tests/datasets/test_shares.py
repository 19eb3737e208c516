"""Dividing files among ranks."""

import gzip
import random
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from launch import mpirun
from numpy.testing import assert_array_equal

from dbcd_sklearn.datasets.rows import ParsedRows
from dbcd_sklearn.datasets.shares import Piece, place_cuts

FIVE_LINES = "\ufeff1 1:1\r\n2\n3 1:3 # 9 9:9\r4 1:4\r\n5 1:5"
PACKINGS = {
    "plain": str.encode,
    "gz": lambda content: gzip.compress(content.encode()),
    "utf-16": lambda content: content.encode("utf-16-le"),
}


def read(*pieces):
    rows = ParsedRows(np.dtype(float), 1, 9, n_threads=1)
    for piece in pieces:
        rows.read(piece)
    return rows.finish(1, 1)


@pytest.mark.parametrize("packing", PACKINGS)
def test_each_row_is_read_once_wherever_a_file_is_cut(tmp_path, packing):
    path = tmp_path / "data"
    path.write_bytes(PACKINGS[packing](FIVE_LINES))
    ends = range(len(FIVE_LINES.encode()) + 2)
    for first in ends:
        for second in ends[first:]:
            X, y = read(Piece(path, 0, first), Piece(path, first, second), Piece(path, second))
            assert_array_equal(y, [1, 2, 3, 4, 5])
            assert_array_equal(X.toarray().ravel(), [1, 0, 3, 4, 5])


@pytest.mark.parametrize("packing", PACKINGS)
def test_line_numbers_count_from_the_top_of_the_file(tmp_path, packing):
    path = tmp_path / "data"
    path.write_bytes(PACKINGS[packing](FIVE_LINES + "\r\n\r\nbad"))
    for cut in range(len(FIVE_LINES.encode()) + 5):
        with pytest.raises(ValueError, match="line 7: the label 'bad'"):
            read(Piece(path, cut))


def test_cuts_are_ordered_and_even():
    rng = random.Random(0)
    for _ in range(2000):
        lengths = [rng.choice([0, 1, rng.randrange(10**4)]) for _ in range(rng.randrange(1, 9))]
        packed = [rng.random() < 0.5 for _ in lengths]
        n_ranks = rng.randrange(2, 12)
        positions = [sum(lengths[:i]) + at for i, at in place_cuts(lengths, packed, n_ranks)]
        assert (positions[0], positions[-1]) == (0, sum(lengths))
        mean = sum(lengths) / n_ranks
        assert all(b >= a and abs(b - a - mean) <= 0.1 * mean + 1 for a, b in pairwise(positions))


def test_like_compressed_files_go_to_ranks_whole():
    assert place_cuts([100, 102, 97, 101], [True] * 4, 4) == [(i, 0) for i in range(5)]


def test_real_ranks(tmp_path):
    run = mpirun(4, [Path(__file__).with_name("read_on_ranks.py"), tmp_path])
    assert run.returncode == 0, run.stderr
    assert run.stdout.split() == ["passed"]
