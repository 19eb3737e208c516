"""The types that the readers return, whatever SciPy and NumPy deprecate."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from dbcd_sklearn.datasets import load_svmlight, make_block_angular_lasso
from dbcd_sklearn.kernels.parsing.svmlight import Memory


@pytest.fixture
def path(tmp_path):
    (tmp_path / "data").write_text("1 1:2\n")
    return tmp_path / "data"


@pytest.mark.filterwarnings("error")
def test_a_deprecated_matrix_type_is_returned_without_a_warning(path, monkeypatch):
    def deprecated(kind):
        def build(*arguments, **options):
            warnings.warn("use an array", DeprecationWarning, stacklevel=2)
            return kind(*arguments, **options)

        return build

    csr, csc = sp.csr_matrix, sp.csc_matrix
    monkeypatch.setattr(sp, "csr_matrix", deprecated(csr))
    monkeypatch.setattr(sp, "csc_matrix", deprecated(csc))
    assert type(load_svmlight(path)[0]) is csr
    assert type(make_block_angular_lasso(random_state=0).X) is csc


def test_an_array_is_returned_where_scipy_has_no_matrix(path, monkeypatch):
    monkeypatch.delattr(sp, "csr_matrix")
    X, _ = load_svmlight(path)
    assert type(X) is sp.csr_array
    assert_array_equal(X.toarray(), [[2]])


def test_memory_keeps_its_bytes_and_never_moves_under_an_array():
    memory = Memory(16)
    array = np.frombuffer(memoryview(memory))
    array[:] = 1, 2
    with pytest.raises(BufferError):
        memory.reallocate(2**20)
    del array
    memory.reallocate(2**20)
    assert_array_equal(np.frombuffer(memoryview(memory))[:2], [1, 2])
