"""Each compiled pass against NumPy, in every storage."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.linalg import block_diag
from solving import STORAGES, draw_matrix, store

from dbcd_sklearn.kernels.descent.dense_model import DenseModel
from dbcd_sklearn.kernels.descent.prox import SeparableProx
from dbcd_sklearn.kernels.storage import gram, packing, passes
from dbcd_sklearn.kernels.storage.matrix import Matrix
from dbcd_sklearn.kernels.svm.margins import Margins

BY_ROWS = [storage for storage in STORAGES if storage.startswith(("C", "csr"))]
CSR = [storage for storage in STORAGES if storage.startswith("csr")]

#: Around the widths of the vector loops, and of the 64-bit masks that select indices.
LENGTHS = [1, 3, 4, 5, 7, 8, 9, 11, 12, 13, 16, 17, 63, 64, 65, 129]
#: Enough stored values for a pass to be shared among threads.
LARGE = 401, 307


def assert_close(actual, expected):
    assert actual.shape == expected.shape
    assert np.abs(actual - expected).max(initial=0) <= 1e-12 * np.abs(expected).max(initial=1)


def samples(storage):
    """Matrices, each with its lines, where it stores values, and a number of threads."""
    rng = np.random.default_rng(0)
    for shape, n_threads in [*(((5, length), 1) for length in LENGTHS), (LARGE, 2), (LARGE, 3)]:
        A = draw_matrix(rng, *shape)
        A[1], A[3] = 0, draw_matrix(rng, 1, shape[1], 1)
        X = store(A, storage)
        stored = A != 0 if sparse.issparse(X) else np.ones(shape, dtype=bool)
        yield A, Matrix.of(X).lines, stored, n_threads


def as_array(lines):
    values, indices = packing.flatten(lines, np.int64)
    shape = lines.n_lines, lines.length
    if not lines.index_bytes:
        return values.reshape(shape)
    indptr = np.r_[0, np.cumsum(lines.sizes())]
    return sparse.csr_array((values, indices, indptr), shape=shape).toarray()


@pytest.mark.parametrize("storage", BY_ROWS)
@pytest.mark.parametrize("shifted", [False, True])
def test_products(storage, shifted):
    rng = np.random.default_rng(1)
    for A, lines, stored, n_threads in samples(storage):
        vector, shift = rng.normal(size=A.shape[1]), rng.normal(size=len(A)) if shifted else None
        coefficients = rng.normal(size=len(A)) * (np.arange(len(A)) % 4 > 0)
        B = A - shift[:, None] * stored if shifted else A
        assert_close(passes.dots(lines, vector, n_threads, shift), B @ vector)
        assert_close(passes.squares(lines, vector, n_threads, shift), B**2 @ vector)
        assert_close(passes.squares(lines, None, n_threads, shift), (B**2).sum(axis=1))
        assert_close(passes.combine(lines, coefficients, n_threads, shift), coefficients @ B)
        shift = rng.normal(size=A.shape[1]) if shifted else None
        B = A - shift * stored if shifted else A
        for power in (1, 2):
            sums = passes.combine_powers(lines, coefficients, power, n_threads, shift)
            assert_close(sums, coefficients @ B**power)


@pytest.mark.parametrize("storage", BY_ROWS)
def test_counts(storage):
    for A, lines, stored, n_threads in samples(storage):
        assert_array_equal(lines.sizes(), stored.sum(axis=1))
        assert_array_equal(packing.count_indices(lines, n_threads).sum(axis=0), stored.sum(axis=0))
        starts = np.array([0, 1, 2, len(A)])
        expected = sum(A[start:stop].any(axis=0) for start, stop in pairwise(starts))
        assert_array_equal(passes.count_blocks(lines, starts), expected)


@pytest.mark.parametrize("storage", BY_ROWS)
@pytest.mark.parametrize("weighted", [False, True])
def test_block_grams(storage, weighted):
    rng = np.random.default_rng(1)
    for A, lines, stored, n_threads in samples(storage):
        starts = np.r_[0, 1, np.arange(2, len(A), 7), len(A)]
        rooms = np.diff(starts) ** 2
        rooms[1] = 0
        shift, weights = rng.normal(size=len(A)), rng.random(A.shape[1]) if weighted else None
        blocks = np.split(A - shift[:, None] * stored, starts[1:-1])
        del blocks[1]
        expected = [((B * weights if weighted else B) @ B.T).ravel() for B in blocks]
        offsets = np.r_[0, np.cumsum(rooms)]
        cells = gram.block_grams(lines, starts, offsets, shift, weights, n_threads)
        assert_close(cells, np.concatenate(expected))


@pytest.mark.parametrize("storage", STORAGES)
def test_matrix_hides_its_layout(storage):
    rng = np.random.default_rng(1)
    for shape, n_threads in [*(((n, 130 - n), 1) for n in LENGTHS), (LARGE, 2), (LARGE, 3)]:
        A = draw_matrix(rng, *shape)
        matrix, u, v = Matrix.of(store(A, storage)), rng.random(shape[0]), rng.random(shape[1])
        assert_close(matrix.times(v, n_threads), A @ v)
        assert_close(matrix.transposed_times(u, n_threads), u @ A)
        assert_close(matrix.column_moments(u, 0 * v, n_threads), np.array([u @ A, u @ A**2]))
        stored = np.flatnonzero(A[-1])
        if len(stored):
            assert_array_equal(matrix.cells(np.array([len(A) - 1]), stored), A[-1:, stored])
        # The second set overlaps the first, so it joins kept columns with new ones.
        for _ in range(2):
            ids = rng.permutation(shape[1])[: shape[1] // 2 + 1]
            assert_array_equal(as_array(matrix.pack(ids, n_threads)), A[:, ids].T)
            assert_array_equal(as_array(matrix.columns(ids, n_threads)), A[:, ids].T)
        assert matrix.columns(np.array([shape[1]]), n_threads).sizes().tolist() == [0]


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(
    ("n_rows", "n_columns", "n_ids", "n_known"),
    [
        (1, 9, 1, 0),
        (47, 9, 7, 0),
        (48, 9, 8, 3),
        (49, 9, 9, 8),
        (97, 90, 11, 2),
        (3000, 20, 15, 4),
        (300, 170, 127, 0),
        (257, 170, 128, 0),
        (530, 170, 170, 21),
        (530, 170, 160, 150),
    ],
)
def test_gram_panel(n_rows, n_columns, n_ids, n_known, storage):
    rng = np.random.default_rng(1)
    A = draw_matrix(rng, n_rows, n_columns)
    matrix = Matrix.of(store(A, storage))

    ids = np.arange(n_columns - n_ids, n_columns)
    B = np.c_[A[:, ids], np.ones(n_rows)]
    assert_close(matrix.gram_panel(ids, n_known, None, None, None, 1), (B.T @ B)[n_known:])

    ids = rng.permutation(n_columns)[:n_ids]
    shift, direction = rng.normal(size=n_ids), rng.normal(size=n_rows)
    weights = rng.random(n_rows) * (np.arange(n_rows) % 9 != 4)
    B = np.c_[A[:, ids] - shift * (A[:, ids] != 0 if matrix.sparse else 1), direction]
    panel = matrix.gram_panel(ids, n_known, shift, weights, direction, 2)
    assert_close(panel, (B.T * weights @ B)[n_known:])


@pytest.mark.parametrize("storage", CSR)
def test_renumber(storage):
    rng = np.random.default_rng(1)
    for A, lines, _, _ in samples(storage):
        new_index = rng.permutation(A.shape[1] + 3)[3:].astype(np.int32)
        expected = np.zeros((len(A), A.shape[1] + 3))
        expected[:, new_index] = A
        assert_array_equal(as_array(packing.renumber(lines, new_index, A.shape[1] + 3)), expected)
        assert_array_equal(as_array(lines), A)


@pytest.mark.parametrize("storage", BY_ROWS)
@pytest.mark.parametrize(("shape", "n_threads"), [((2, 15), 1), (LARGE, 2)])
def test_inspect_finds_a_bad_value_anywhere(shape, n_threads, storage):
    X = store(np.full(shape, np.finfo(np.float32).max), storage)
    values, lines = X.data if sparse.issparse(X) else X.reshape(-1), Matrix.of(X).lines
    assert passes.inspect(lines, n_threads) == (True, True, True)
    for place in range(-15, 15):
        for bad in (np.nan, np.inf, -np.inf):
            values[place] = bad
            assert passes.inspect(lines, n_threads) == (False, True, True)
        values[place] = 1


@pytest.mark.parametrize("storage", CSR)
@pytest.mark.parametrize(("shape", "n_threads"), [((2, 15), 1), (LARGE, 2)])
def test_inspect_finds_a_bad_index_anywhere(shape, n_threads, storage):
    X = store(np.ones(shape), storage)
    indices, lines = X.indices, Matrix.of(X).lines
    for place in range(-15, 15):
        good = indices[place]
        for bad in (-1, shape[1]):
            indices[place] = bad
            assert not passes.inspect(lines, n_threads)[1]
        indices[place] = (good + 1) % shape[1]
        assert passes.inspect(lines, n_threads) == (True, True, False)
        assert passes.has_duplicates(lines, n_threads)
        indices[place] = good
    indices[:] = indices[::-1].copy()
    assert passes.inspect(lines, n_threads) == (True, True, False)
    assert not passes.has_duplicates(lines, n_threads)


def test_vectors_of_the_wrong_size_or_type_are_refused():
    lines = Matrix.of(np.ones((3, 4))).lines
    for vector in (np.ones(3), np.ones(8, dtype=np.float32), np.ones(4, dtype=np.int64)):
        with pytest.raises(ValueError, match="Expected 4 float64"):
            passes.dots(lines, vector, 1)


@pytest.mark.parametrize("squared", [False, True])
@pytest.mark.parametrize(("n", "n_threads"), [(63, 1), (65, 1), (9001, 2)])
def test_margins(n, n_threads, squared):
    rng = np.random.default_rng(1)
    y, weight, z = rng.choice([-1.0, 1.0], n), rng.random(n), rng.normal(size=n)

    def multipliers(step):
        shortfall = 1 - step * y * z
        return weight * (2 * np.maximum(shortfall, 0) if squared else np.clip(shortfall, 0, 1))

    margins = Margins(y, weight, squared, n_threads)
    margins.shortfall[:] = 1
    loss = margins.advance(z, 0.5)[0]
    assert loss == pytest.approx(weight @ np.maximum(1 - 0.5 * y * z, 0) ** (1 + squared))
    assert_close(margins.multiplier, multipliers(0.5))
    growth, rate = margins.probe(z, 1.0)
    assert growth == pytest.approx(y * z @ (multipliers(0.5) - multipliers(1.5)))
    difference = y * z @ (multipliers(1.5) - multipliers(1.5 + 1e-7))
    assert rate == pytest.approx(difference / 1e-7, rel=1e-5)


def quadratic_model(n, seed):
    """A Hessian, penalty terms with kinks and with bounds, and a point inside them."""
    rng = np.random.default_rng(seed)
    B = rng.normal(size=(2 * n, n))
    boxed = np.arange(n) % 3 == 2
    bound = np.where(boxed, 1.0, np.inf)
    terms = np.array([rng.random(n) * ~boxed, rng.random(n), rng.normal(size=n), -bound, bound])
    x = rng.uniform(-1, 1, n) * (np.arange(n) % 6 != 4)
    return B.T @ B, terms, x, 3 * n * rng.normal(size=n)


@pytest.mark.parametrize("n", [1, 3, 8, 9, 40])
def test_a_dense_models_first_sweep_steps_on_each_coordinate_in_turn(n):
    hessian, terms, x, gradient = quadratic_model(n, 0)
    start, slope, expected = x.copy(), gradient.copy(), x.copy()
    for j in range(n):
        l1, l2, linear, lower, upper = terms[:, j]
        pull = hessian[j, j] * expected[j] - slope[j] - hessian[j] @ (expected - start) - linear
        free = np.sign(pull) * max(abs(pull) - l1, 0) / (hessian[j, j] + l2)
        expected[j] = np.clip(free, lower, upper)
    model = DenseModel(hessian, SeparableProx(hessian.diagonal().copy(), terms), x, gradient)
    assert_close(model.descend(0, 0), expected)


@pytest.mark.parametrize("seed", [None, 1])
@pytest.mark.parametrize("n", [1, 9, 40, 150])
def test_a_dense_model_descends_to_a_point_that_no_proximal_step_moves(n, seed):
    hessian, terms, start, gradient = quadratic_model(n, n)
    l1, l2, linear, lower, upper = terms
    prox = SeparableProx(hessian.diagonal().copy(), terms)
    x = DenseModel(hessian, prox, start, gradient, seed).descend(1e-12, 1e9)
    pull = x - (gradient + hessian @ (x - start) + l2 * x + linear)
    stepped = np.clip(np.sign(pull) * np.maximum(np.abs(pull) - l1, 0), lower, upper)
    assert stepped == pytest.approx(x, abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n", [1, 3, 8, 9, 40])
def test_solve_on_support(n, seed):
    hessian, terms, x, gradient = quadratic_model(n, seed)
    l1, l2, linear, lower, upper = terms
    start, slope, expected, signs = x.copy(), gradient.copy(), x.copy(), np.sign(x)
    lower = np.where((l1 > 0) & (x > 0), 0, lower)
    upper = np.where((l1 > 0) & (x < 0), 0, upper)
    free = np.flatnonzero(x)
    while len(free):
        full = slope + hessian @ (expected - start) + l1 * signs + l2 * expected + linear
        step = -np.linalg.solve((hessian + np.diag(l2))[np.ix_(free, free)], full[free])
        walls = np.where(step > 0, upper[free], lower[free])
        room = (walls - expected[free]) / step
        expected[free] += min(room.min(), 1) * step
        if room.min() >= 1:
            break
        expected[free[room.argmin()]] = walls[room.argmin()]
        free = np.delete(free, room.argmin())

    prox = SeparableProx(hessian.diagonal().copy(), terms)
    x = DenseModel(hessian, prox, x, gradient).solve_on_support()
    assert x == pytest.approx(expected, abs=1e-10)
    assert_array_equal(np.delete(x, free), np.delete(expected, free))


def test_solve_on_support_copes_with_equal_columns():
    hessian, terms = block_diag(np.ones((2, 2)), 1.0), np.zeros((5, 3))
    terms[0], terms[3], terms[4] = [1, 2, 1], -np.inf, np.inf
    x = np.ones(3)
    x = DenseModel(hessian, SeparableProx(np.ones(3), terms), x, hessian @ x - 5).solve_on_support()
    assert x[1] == 0 and x == pytest.approx([4, 0, 4])
