"""Hold BLAS to one thread while any fit runs.

The kernels call BLAS from their own threads. A second pool would only fight them for the cores,
and would make the last digits of a result depend on its size.
"""

from __future__ import annotations

import os
import platform
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy
from threadpoolctl import ThreadpoolController

from ..kernels.runtime import has_avx512, vector_level


class _Limit(NamedTuple):
    """The number of threads of one library."""

    get: Callable[[], int]
    set: Callable[[int], object]
    #: Whether each calling thread has a limit of its own.
    per_thread: bool


def _limit_of(library: Any) -> _Limit:
    if library.internal_api == "openblas" and library.threading_layer != "openmp":
        # From 3.8 on, threadpoolctl obeys only the first thread that sets this limit. Through it
        # a fit could not restore the limit from another thread, and would lock the user out.
        for name in library.check_symbols:
            setter = getattr(library.dynlib, name.replace("_get_", "_set_"), None)
            if setter is not None:
                return _Limit(library.get_num_threads, setter, False)
    per_thread = library.internal_api in ("openblas", "mkl")
    return _Limit(library.get_num_threads, library.set_num_threads, per_thread)


@cache
def _libraries() -> list[Any]:
    if threading.current_thread() is threading.main_thread() and threading.main_thread().is_alive():
        # An old threadpoolctl finds the libraries in a ctypes callback, which would swallow a
        # Ctrl-C. Signals interrupt only the main thread, which starts no other once it exits.
        with ThreadPoolExecutor(1) as other:
            found = other.submit(ThreadpoolController).result()
    else:
        found = ThreadpoolController()
    return list(found.select(user_api="blas").lib_controllers)


@cache
def _limits() -> list[_Limit]:
    return [*map(_limit_of, _libraries())]


@cache
def arithmetic() -> str | None:
    """Describe what decides the last digits of a result, beside the number of threads.

    None unless all BLAS is OpenBLAS. Others round by how their arguments are aligned in memory.
    """
    if {library.internal_api for library in _libraries()} != {"openblas"}:
        return None
    builds = sorted(f"{library.version} {library.architecture}" for library in _libraries())
    vectors = np.show_config("dicts").get("SIMD Extensions"), vector_level(), has_avx512()
    versions = np.__version__, scipy.__version__, platform.libc_ver(), platform.machine()
    return repr((builds, vectors, versions))


class _Hold:
    """Some limits, lowered by the first user to come and restored by the last to go."""

    def __init__(self, per_thread: bool) -> None:
        self._per_thread, self._users = per_thread, 0
        self._saved: list[tuple[_Limit, int]] = []

    def take(self) -> None:
        if not self._users:
            found = ((one, one.get()) for one in _limits() if one.per_thread == self._per_thread)
            self._saved = [(limit, n_threads) for limit, n_threads in found if n_threads != 1]
            for limit, _ in self._saved:
                limit.set(1)
        self._users += 1

    def release(self) -> None:
        self._users -= 1
        if not self._users:
            for limit, n_threads in self._saved:
                # Another value is one that the user has set meanwhile.
                if limit.get() == 1:
                    limit.set(n_threads)


class _ThreadsHold(_Hold, threading.local):
    """A hold of which each thread has its own."""


class _OneThread:
    """A context that fits in several threads can be in at once."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._shared, self._own = _Hold(per_thread=False), _ThreadsHold(per_thread=True)

    def __enter__(self) -> None:
        with self._lock:
            self._shared.take()
            self._own.take()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._own.release()
            self._shared.release()


one_blas_thread = _OneThread()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_blas_thread.reset)
