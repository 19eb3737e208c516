"""Every way of storing the same data gives the same model, and bad data a clear error."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from catalogue import CLASSIFIERS, MODELS, assert_same_model, data_for, every_model, make
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import dbcd_sklearn as dbcd


def with_indices(matrix, dtype, indptr_dtype=None):
    matrix.indices = matrix.indices.astype(dtype)
    matrix.indptr = matrix.indptr.astype(indptr_dtype or dtype)
    return matrix


def messy(X, kind):
    """Store each entry as two halves, zeros included, in shuffled order."""
    lines = X if kind is sparse.csr_array else X.T
    indices = np.random.default_rng(0).permuted(np.indices(lines.shape)[1].repeat(2, 1), axis=1)
    values = np.take_along_axis(lines, indices, axis=1) / 2
    indptr = np.arange(len(lines) + 1) * indices.shape[1]
    return kind((values.ravel().astype(X.dtype), indices.ravel(), indptr), shape=X.shape)


def strided_values(X):
    matrix = sparse.csr_array(X)
    matrix.data = matrix.data.repeat(2)[::2]
    return matrix


def unaligned(X):
    return np.frombuffer(b"\0" + X.tobytes(), offset=1).reshape(X.shape)


FORMS = {
    "fortran": np.asfortranarray,
    "strided": lambda X: X.repeat(2, axis=1)[:, ::2],
    "reversed": lambda X: X[::-1].copy()[::-1],
    "big-endian": lambda X: X.astype(">f8"),
    "unaligned": unaligned,
    "list": np.ndarray.tolist,
    "frame": pd.DataFrame,
    "integer": lambda X: X.astype(np.int16),
    "float16": lambda X: X.astype(np.float16),
    "float32": lambda X: X.astype(np.float32),
    "csr": sparse.csr_matrix,
    "csc": sparse.csc_array,
    "csr-float32": lambda X: sparse.csr_array(X, dtype=np.float32),
    "csr-int64": lambda X: with_indices(sparse.csr_array(X), np.int64),
    "csc-int64": lambda X: with_indices(sparse.csc_matrix(X), np.int64),
    "csr-mixed-indices": lambda X: with_indices(sparse.csr_array(X), np.int32, np.int64),
    "csr-strided": strided_values,
    "csr-messy": lambda X: messy(X, sparse.csr_array),
    "csc-messy": lambda X: messy(X, sparse.csc_array),
    "csr-messy-integer": lambda X: messy(X.astype(int), sparse.csr_array),
    "coo": sparse.coo_array,
    "lil": sparse.lil_array,
    "dok": sparse.dok_array,
    "bsr": sparse.bsr_array,
}


@pytest.mark.parametrize("options", [{}, {"tau": 0.5, "standardize": True}], ids=str)
@every_model
def test_every_form_gives_the_same_model_and_is_left_alone(name, options):
    X, y = data_for(name, 30, 6)
    X = 2 * np.round(X)
    expected = make(name, **options).fit(X, y)
    for form, convert in FORMS.items():
        matrix = convert(X)
        before = pickle.dumps(matrix)
        model = make(name, **options).fit(matrix, y)
        assert_allclose(model.coef_, expected.coef_, atol=2e-5, err_msg=form)
        assert_allclose(model.predict(matrix), expected.predict(X), atol=2e-4, err_msg=form)
        assert pickle.dumps(matrix) == before, form


@every_model
def test_boolean_x(name):
    X, y = data_for(name)
    expected = make(name).fit(1.0 * (X > 0), y)
    for matrix in (X > 0, sparse.csr_array(X > 0)):
        assert_same_model(make(name).fit(matrix, y), expected)


@pytest.mark.parametrize(
    "labels",
    [
        np.array([-1, 1]),
        np.array([False, True]),
        np.array([-1.0, 1.0], np.float32),
        np.array([-128, 0, 127], np.int8),
        np.array([3, 4, 5], np.uint64),
        np.array([-2.0, 5.0, 9.0]),
        np.array([0, 7, 2**62]),
        np.array(["a", "bb", "c"]),
        np.array(["a", "bb", "c"], object),
    ],
    ids=repr,
)
def test_labels_of_any_type(labels):
    X, y = data_for("logistic", n_classes=len(labels))
    expected = make("logistic").fit(X, y)
    model = make("logistic").fit(X, labels[y])
    assert model.classes_.dtype == labels.dtype
    assert_array_equal(model.coef_, expected.coef_)
    assert_array_equal(model.predict(X), labels[expected.predict(X)])


@pytest.mark.parametrize("store", ["C", "F", "csr", "csc"])
@pytest.mark.parametrize("name", ["lasso", "squared-hinge", "logistic", "lasso-cv"])
def test_float32_and_int64_indices_are_not_copied(name, store):
    X, y = data_for(name, 2000, 1000)
    X = X.astype(np.float32, order="F" if store == "F" else "C")
    if store in ("csr", "csc"):
        X = with_indices(sparse.csr_array(X).asformat(store), np.int64)
    strong = {"lasso": {"alpha": 0.2}, "logistic": {"C": 0.01}, "lasso-cv": {"eps": 0.2}}
    if name == "squared-hinge":
        strong[name] = {"penalty": "l1", "C": 0.003}
    model = make(name, tol=1e-4, standardize=True, n_jobs=1, **strong[name])
    size = X.data.nbytes + X.indices.nbytes if sparse.issparse(X) else X.nbytes
    tracemalloc.start()
    try:
        predicted = model.fit(X, y).predict(X)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.55 * size
    assert model.coef_.any()
    assert_allclose(predicted, model.predict(X.astype(np.float64)), atol=1e-5)
    if name not in CLASSIFIERS:
        assert model.coef_.dtype == predicted.dtype == np.float32


def test_float32_is_summed_in_float64():
    rng = np.random.default_rng(0)
    X = rng.normal(1000, 1, (200_000, 3)).astype(np.float32)
    y = X.astype(float) @ [1.0, -2.0, 0.5] + rng.normal(size=len(X))
    expected = make("lasso").fit(X.astype(float), y)
    for tau in ("auto", 1.0):
        assert_allclose(make("lasso", tau=tau).fit(X, y).coef_, expected.coef_, rtol=2e-6)


@every_model
def test_read_only_memory_maps(name, tmp_path):
    def mapped(array):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.npy"
        np.save(path, array)
        return np.load(path, mmap_mode="r")

    X, y = data_for(name)
    weight = np.linspace(1, 2, len(y))
    matrix = sparse.csc_array(X)
    for part in ("data", "indices", "indptr"):
        setattr(matrix, part, mapped(getattr(matrix, part)))
    model = make(name, standardize=True)
    if "copy_X" in model.get_params():
        model.set_params(copy_X=False)
    expected = make(name, standardize=True).fit(X, y, weight)
    for stored in (mapped(X), matrix):
        assert_same_model(model.fit(stored, mapped(y), mapped(weight)), expected)


def damaged(X, form, part, value):
    matrix = sparse.csr_array(X).asformat(form)
    getattr(matrix, part)[1] = value
    return matrix


@pytest.mark.parametrize("dtype", [float, int])
@every_model
def test_indices_out_of_range(name, dtype):
    X, y = data_for(name)
    X = (3 * X).astype(dtype)
    fitted = make(name).fit(X, y)
    places = [(form, part) for form in ("csr", "csc", "bsr") for part in ("indices", "indptr")]
    bad = [
        damaged(X, form, part, value)
        for form, part in [*places, ("coo", "row"), ("coo", "col")]
        for value in (-5, 10**9)
    ]
    bad.append(sparse.lil_array(X))
    bad[-1].rows[1][-1] = 10**9
    for matrix in bad:
        with pytest.raises(ValueError, match=r"index|indptr|indices"):
            make(name).fit(matrix, y)
        with pytest.raises(ValueError, match=r"index|indptr|indices"):
            fitted.predict(matrix)


def spoiled(array, value):
    array = np.array(array, dtype=float)
    array.flat[3] = value
    return array


@every_model
def test_bad_data_names_its_cause(name):
    X, y = data_for(name)
    ones = np.ones(len(y))
    for arguments, message in [
        ((spoiled(X, np.nan), y), "NaN"),
        ((sparse.csr_array(spoiled(X, -np.inf)), y), "infinity"),
        ((X, spoiled(y, np.nan)), "y contains NaN"),
        ((X, spoiled(y, np.inf)), "y contains infinity"),
        ((X, y[1:]), "inconsistent numbers of samples"),
        ((X, None), "y is None"),
        ((X[:0], y[:0]), "0 sample"),
        ((sparse.csr_array((60, 0)), y), "at least one row and column"),
        ((sparse.csr_array(X * 1j), y), "real numbers"),
        ((pd.DataFrame(X[:, :0]), y), "0 feature"),
        ((X[:, 0], y), "2D array"),
        ((X, y, spoiled(ones, -1)), "sample_weight must not be negative"),
        ((X, y, -2.0), "sample_weight must not be negative"),
        ((X, y, spoiled(ones, np.nan)), "sample_weight contains NaN"),
        ((X, y, ones[1:]), "sample_weight must have one entry per sample"),
        ((X, y, 0 * ones), "sample_weight is zero"),
        ((X, y, 1e308 * ones), "sample_weight overflows"),
    ]:
        with pytest.raises(ValueError, match=message):
            make(name).fit(*arguments)


BAD_VALUES = {
    "alpha": [-1, np.nan, np.inf],
    "alphas": [0, [], [1, -1], [[1.0]], [1, np.nan]],
    "C": [0, -np.inf, np.nan],
    "class_weight": [{0: -1}, {0: np.nan}, {0: 0, 1: 0}, {5: 1}],
    "cv": [1, 61, [], [([0, 1], [60])], [([0, 1], [])]],
    "eps": [0],
    "groups": [0, [0, 1], [[0, 1, 2], [3, 4, 5, 6, 7]], [np.nan] * 8],
    "intercept_scaling": [0],
    "l1_ratio": [1.1, [0.5, 2], []],
    "max_iter": [-1, 2.5],
    "multi_class": ["crammer_singer"],
    "n_jobs": [0, 1.5],
    "penalty_weights": [[1.0], [-1.0] * 8, [np.nan] * 8, ["a"] * 8, 2.0],
    "random_state": [-1, np.random.default_rng(0)],
    "tau": [0, -1, 1.5, np.nan, np.inf, True],
    "tol": [-1, np.nan],
    "verbose": [-1],
}


@every_model
def test_bad_arguments_are_named(name):
    X, y = data_for(name)
    for argument in MODELS[name].get_params():
        strings = [] if argument == "checkpoint_dir" else ["nonsense"]
        for value in [object(), *strings, *BAD_VALUES.get(argument, [])]:
            with pytest.raises(ValueError, match=argument):
                make(name, **{argument: value}).fit(X, y)


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": "l1", "loss": "hinge"},
        {"penalty": "l1", "dual": True},
        {"loss": "hinge", "dual": False},
        {"penalty_weights": np.ones(8)},
    ],
    ids=str,
)
def test_unsupported_svm_combinations(options):
    with pytest.raises(ValueError, match="Unsupported set of arguments"):
        dbcd.LinearSVC(**options).fit(*data_for("hinge"))


@pytest.mark.parametrize(("tau", "blocks"), [(1, 1), (3.0, 3), (0.5, 4), (1.0, 8), (10**30, 8)])
def test_tau_is_a_count_or_a_fraction(tau, blocks):
    model = make("lasso", tau=tau, working_set=False, step="eso").fit(*data_for("lasso"))
    assert (model.tau_, model.solver_) == (blocks, "eso")
    assert 1 <= model.beta_ <= blocks
