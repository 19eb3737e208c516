"""Time, peak memory and reads of fits on compact matrices, in memory and from disk.

The data is made in the folder that TMPDIR names, which needs 9 GB, and is then deleted.
"""

from __future__ import annotations

import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from numpy.lib.format import write_array_header_1_0
from threadpoolctl import threadpool_limits

from benchmarks import output
from benchmarks.generators import clicks, genotypes
from benchmarks.processes import call, peak_memory
from dbcd_sklearn import Lasso, LinearSVC, LogisticRegression, fit_path, matrices
from dbcd_sklearn.kernels.storage import gram, packing, passes, row_products

PAGE = "large-data.md"
OPTIONS = {"n_jobs": 1, "random_state": 0}
#: Each time is the least of so many fits.
REPEATS = 3
#: The bytes of private memory that the path may use, as `ulimit -d` would allow.
DATA_LIMIT = 2 * 10**9
#: The founders of the large genotypes, and the columns that are inherited together.
FOUNDERS, RUN = 500, 100
#: The kernels through which a fit of one output reads X.
READERS = {
    passes: ("dots", "dots_less", "squares", "combine", "combine_powers"),
    packing: ("pack_dense", "pack_sparse", "count_indices"),
    row_products: ("hessian_product",),
    gram: ("gram_panel",),
}


@contextmanager
def counting_reads(shape: tuple[int, int]) -> Iterator[list[str]]:
    """List the calls of kernels on the whole of a matrix that is stored by rows.

    A kernel that picks a few columns counts too, since it touches nearly every page.
    """
    reads: list[str] = []

    def counted(kernel: Callable[..., Any]) -> Callable[..., Any]:
        def run(lines: Any, *arguments: Any) -> Any:
            if (lines.n_lines, lines.length) == shape:
                reads.append(kernel.__name__)
            return kernel(lines, *arguments)

        return run

    with ExitStack() as stack:
        for module, names in READERS.items():
            for name in names:
                stack.enter_context(mock.patch.object(module, name, counted(getattr(module, name))))
        yield reads


def measure(fit: Callable[[], Any], shape: tuple[int, int], repeats: int) -> tuple[Any, list[Any]]:
    """A fit's result; and its CPU seconds on one thread, the process's peak MB and its reads."""
    seconds = []
    with threadpool_limits(1), peak_memory() as memory, counting_reads(shape) as reads:
        for _ in range(repeats):
            start = time.process_time()
            result = fit()
            seconds.append(time.process_time() - start)
    return result, [min(seconds), round(memory["peak"] / 1e6), len(reads) // repeats]


def write_genotypes(folder: str, n_rows: int, n_columns: int) -> None:
    X, y = genotypes(n_rows, n_columns)
    np.save(Path(folder, "X.npy"), X.astype(np.int8))
    np.save(Path(folder, "y.npy"), y)


def fit_genotypes(folder: str, name: str, dtype: str) -> list[Any]:
    X, y = np.load(Path(folder, "X.npy"), mmap_mode="r"), np.load(Path(folder, "y.npy"))
    X = X if dtype == "int8" else X.astype(dtype)
    if name == "Lasso":
        model = Lasso(0.2, standardize=True, **OPTIONS)
    else:
        model, y = LogisticRegression(C=0.02, l1_ratio=1, **OPTIONS), y > np.median(y)
    costs = measure(lambda: model.fit(X, y), X.shape, REPEATS)[1]
    form = "int8, mapped" if dtype == "int8" else f"{dtype}, in memory"
    return [f"`{name}`", form, *costs, np.count_nonzero(model.coef_)]


def write_mosaics(folder: str, n_rows: int, n_columns: int) -> None:
    """Genotypes that are cheap to draw: each run of a row adds two founders' runs of alleles."""
    rng, n_runs = np.random.default_rng(0), n_columns // RUN
    founders = np.empty((FOUNDERS, n_runs, RUN), np.int8)
    for first in range(0, n_runs, 200):
        part = founders[:, first : first + 200]
        part[:] = (genotypes(FOUNDERS, part[0].size, first)[0] > 0).reshape(part.shape)
    causal, runs, signal = rng.choice(n_columns, n_columns // 200, False), np.arange(n_runs), []
    effects = rng.normal(size=len(causal))
    with open(Path(folder, "X.npy"), "wb") as file:
        header = {"descr": "|i1", "fortran_order": False, "shape": (n_rows, n_columns)}
        write_array_header_1_0(file, header)
        for first in range(0, n_rows, 100):
            mothers, fathers = rng.integers(FOUNDERS, size=(2, min(100, n_rows - first), n_runs))
            rows = (founders[mothers, runs] + founders[fathers, runs]).reshape(-1, n_columns)
            signal.append(rows[:, causal] @ effects)
            rows.tofile(file)
    y = np.concatenate(signal)
    np.save(Path(folder, "y.npy"), y + y.std() * rng.normal(size=n_rows))


def fit_mosaics(folder: str, eps: float) -> list[Any]:
    resource.setrlimit(resource.RLIMIT_DATA, (DATA_LIMIT, DATA_LIMIT))
    X, y = np.load(Path(folder, "X.npy"), mmap_mode="r"), np.load(Path(folder, "y.npy"))
    model = Lasso(standardize=True, **OPTIONS)
    path, (seconds, peak, reads) = measure(lambda: fit_path(model, X, y, 30, eps=eps), X.shape, 1)
    # The whole file is resident by then, but the system may drop its pages at any time.
    own = peak - round(X.nbytes / 1e6)
    last = path.model(len(path.strengths) - 1)
    size = f"{X.shape[0]:,} x {X.shape[1]:,}"
    return [size, X.nbytes / 1e9, seconds, own, reads, np.count_nonzero(last.coef_)]


def write_clicks(folder: str, n_rows: int) -> None:
    X, y = clicks(n_rows)
    columns = X.indices.reshape(n_rows, -1)
    firsts = columns.min(axis=0)
    fields = matrices.one_hot(columns - firsts, np.diff([*firsts, X.shape[1]]))
    price = np.random.default_rng(0).random((n_rows, 1)).round(2)
    matrices.save(matrices.hstack([price, fields]), folder)
    np.save(Path(folder, "y.npy"), y)


def fit_clicks(folder: str, name: str, form: str) -> list[Any]:
    X, y = matrices.load(folder), np.load(Path(folder, "y.npy"))
    X, C = X.tocsr() if form == "CSR" else X, 200_000 / len(y)
    model = {
        "L2 logistic": LogisticRegression(C=C),
        "L1 logistic": LogisticRegression(C=C, l1_ratio=1),
        "Lasso": Lasso(20 / len(y)),
        "SVM": LinearSVC(C=C / 10),
    }[name].set_params(**OPTIONS)
    return [*measure(lambda: model.fit(X, y), X.shape, REPEATS)[1][:2], int(np.max(model.n_iter_))]


def genotype_table(folder: str, small: bool) -> str:
    call(write_genotypes, folder, *((1000, 10_000) if small else (4000, 100_000)))
    cases = [
        (name, kind) for name in ("Lasso", "LogisticRegression") for kind in ("int8", "float64")
    ]
    header = ["model", "X", "seconds", "peak MB", "reads of X", "non-zeros"]
    return output.table(header, [call(fit_genotypes, folder, *case) for case in cases])


def path_table(folder: str, small: bool) -> str:
    call(write_mosaics, folder, *((2000, 40_000) if small else (20_000, 400_000)))
    header = ["X", "GB", "seconds", "peak MB beside the file", "reads of X", "last non-zeros"]
    return output.table(header, [call(fit_mosaics, folder, 0.25)])


def click_table(folder: str, small: bool) -> str:
    call(write_clicks, folder, 200_000 if small else 4_000_000)
    rows = [
        [name, *call(fit_clicks, folder, name, "compact"), *call(fit_clicks, folder, name, "CSR")]
        for name in ("L2 logistic", "L1 logistic", "Lasso", "SVM")
    ]
    costs = ["seconds", "peak MB", "passes"]
    header = ["model", *(f"{form}: {cost}" for form in ("compact", "CSR") for cost in costs)]
    return output.table(header, rows)


def main() -> None:
    tables = {"genotypes": genotype_table, "path": path_table, "clicks": click_table}
    parser = output.script_parser(__doc__)
    parser.add_argument("--only", choices=tables, help="measure just this table")
    options = parser.parse_args()
    for name in [options.only] if options.only else tables:
        with tempfile.TemporaryDirectory() as folder:
            output.publish(tables[name](folder, options.small), PAGE, name, not options.small)


if __name__ == "__main__":
    main()
