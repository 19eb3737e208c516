"""Read a pickle or a joblib file, and run no code of its choosing.

A pickle can call whatever it can name, with any arguments, and set any attribute of the result. So
it may name only what is harmless under such use. NumPy's own constructors are not: `ndarray` and
the state of a `dtype` can pass bytes off as pointers. Stand-ins take their names, and build arrays
of plain types from checked parts. Sparse matrices are left out, since SciPy trusts their indices.
"""

from __future__ import annotations

import math
import pickle
import re
from collections.abc import Callable
from importlib import import_module
from typing import IO, Any

import numpy as np
from joblib.compressor import _COMPRESSORS

#: The classes that models hold, by the module that their pickles name.
_CLASSES = {
    "dbcd_sklearn": """CoxRegressor ElasticNet ElasticNetCV GammaRegressor GroupLasso Lasso LassoCV
        LinearSVC LinearSVR LogisticRegression LogisticRegressionCV MultiTaskElasticNet
        MultiTaskElasticNetCV MultiTaskLasso MultiTaskLassoCV PathSearchCV PoissonRegressor
        QuantileRegressor SparseLogisticRegression TweedieRegressor LinearRegression Ridge RidgeCV
        RidgeClassifier RidgeClassifierCV""",
    "dbcd_sklearn.distributed.backend": "MPIBackend",
    "dbcd_sklearn.preprocessing.encoder": "OneHotEncoder",
    "dbcd_sklearn.preprocessing.scalers": "MaxAbsScaler StandardScaler",
    "dbcd_sklearn.preprocessing.table": "TableEncoder",
    "dbcd_sklearn.preprocessing.text": "TfidfTransformer TfidfVectorizer",
    "dbcd_sklearn.upgrades": "NamesByType",
    "numpy": "float32 float64",
    "sklearn.feature_extraction.text": "TfidfTransformer",
    "sklearn.pipeline": "Pipeline",
}


class Untrusted(Exception):
    """The file holds something that no model of this package does. The message names it."""


def load(file: IO[bytes]) -> Any:
    """Read a file that can seek, as `joblib.load` would."""
    top = file.read(8)
    file.seek(-len(top), 1)
    for kind in _COMPRESSORS.values():
        if top.startswith(kind.prefix):
            file = kind.decompressor_file(file)
    return _Unpickler(file).load()


class _Draft:
    """Holds the place of a dtype or an array, which `build` makes once its state is read."""

    def __init__(self, build: Callable[[Any], Any]) -> None:
        self.build, self.built = build, None


class _JoblibArray:
    """Its state describes an array whose contents come next in the file."""


class _Memo(dict[int, Any]):
    def __getitem__(self, key: int) -> Any:
        found = super().__getitem__(key)
        return found.built if isinstance(found, _Draft) else found


class _Unpickler(pickle._Unpickler):
    """Python's own unpickler, since the compiled one lets no subclass check a state."""

    stack: list[Any]

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self._file, self.memo = file, _Memo()
        self._named: set[type] = set()

    def find_class(self, module: str, name: str) -> Any:
        if name in _CLASSES.get(module, "").split():
            self._named.add(kind := getattr(import_module(module), name))
            return kind
        if not re.fullmatch(r"[\w.]+", module + name):
            # A table whose header starts with c or i gets this far.
            raise pickle.UnpicklingError("it is not a pickle")
        try:
            return _STAND_INS[module.replace("numpy._core.", "numpy.core."), name]
        except KeyError:
            raise Untrusted(f"{module}.{name}") from None

    def load_build(self) -> None:
        target, state = self.stack[-2:]
        if isinstance(target, _JoblibArray):
            self.stack[-2:] = [self._next_array(state)]
        elif isinstance(target, _Draft):
            target.built = target.build(state)
            self.stack[-2:] = [target.built]
        elif type(target) in self._named and type(state) is dict:
            _check_attributes(type(target).__name__, state)
            super().load_build()  # type: ignore[misc]
        else:
            # The state of a class or a function would change it for the whole process.
            raise Untrusted(f"a change to a {type(target).__name__}")

    dispatch = pickle._Unpickler.dispatch | {pickle.BUILD[0]: load_build}  # type: ignore[assignment]

    def _next_array(self, state: dict[str, Any]) -> Any:
        dtype, shape = np.dtype(state["dtype"]), state["shape"]
        if dtype.hasobject:
            return _Unpickler(self._file).load()
        if state.get("numpy_array_alignment_bytes") is not None:
            self._file.read(self._file.read(1)[0])
        data = self._file.read(math.prod(shape) * dtype.itemsize)
        return _array(data, dtype, shape, state["order"])


def _check_attributes(owner: str, state: dict[str, Any]) -> None:
    for name, value in state.items():
        # NumPy reads memory at the address in `__array_interface__`, and a vectorizer with
        # another `input` opens the files that its texts name.
        if name.startswith("__") or (name == "input" and value != "content"):
            raise Untrusted(f"a {owner} that sets {name}")


def _dtype(code: str, *_: Any) -> _Draft:
    def build(state: tuple[Any, ...]) -> np.dtype[Any]:
        if not re.fullmatch(r"[biufmMOSU]\d+", code):
            raise Untrusted(f"an array of the type {code}")
        if code[0] in "mM":
            unit, multiple = state[8][1][:2]
            return np.dtype(f"{code}[{multiple}{unit.decode()}]").newbyteorder(state[1])
        return np.dtype(object if code[0] == "O" else code).newbyteorder(state[1])

    return _Draft(build)


def _array(data: Any, dtype: np.dtype[Any], shape: tuple[int, ...], order: Any) -> Any:
    if dtype == np.dtype(object):
        return np.fromiter(data, object).reshape(shape).copy(order)
    # `frombuffer` refuses any type that holds pointers, and the copy is no view of `data`.
    flat = np.frombuffer(data, dtype)
    return flat.reshape(shape, order=order).astype(flat.dtype.newbyteorder("="))


def _array_from(state: tuple[Any, ...]) -> Any:
    _, shape, dtype, is_fortran, data, *masking = state
    order = "F" if is_fortran else "C"
    array = _array(data, dtype, shape, order)
    if not masking:
        return array
    return np.ma.array(array, mask=_array(masking[0], np.dtype(bool), shape, order))


def _scalar(dtype: np.dtype[Any], data: bytes) -> Any:
    return _array(data, dtype, (1,), "C")[0] if dtype.itemsize else np.zeros(1, dtype)[0]


_STAND_INS: dict[tuple[str, str], Any] = {
    ("joblib.numpy_pickle", "NumpyArrayWrapper"): _JoblibArray,
    ("numpy", "dtype"): _dtype,
    ("numpy.core.multiarray", "_reconstruct"): lambda *_: _Draft(_array_from),
    ("numpy.ma.core", "_mareconstruct"): lambda *_: _Draft(_array_from),
    ("numpy.core.numeric", "_frombuffer"): _array,
    ("numpy.core.multiarray", "scalar"): _scalar,
    # An array's pickle names its class, which the stand-ins do not need.
    **dict.fromkeys([("numpy", "ndarray"), ("numpy", "memmap")]),
    **dict.fromkeys([("numpy.ma", "MaskedArray"), ("numpy.ma.core", "MaskedArray")]),
    # Protocol 2 spells bytes in these two ways.
    ("_codecs", "encode"): lambda text, _: str.encode(text, "latin1"),
    ("__builtin__", "bytes"): lambda: b"",
}
