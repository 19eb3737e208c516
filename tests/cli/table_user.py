"""Runs the command on tables, alone or on ranks, and holds values of every type."""

import io
import os
import warnings
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from datetime import date, datetime, time
from decimal import Decimal
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.testing import assert_allclose
from pyarrow import csv

from dbcd_sklearn.cli import main

LASSO = "--target y --model lasso --alpha 1e-7 --tol 1e-10"
SVC = "--target y --model svc -C 10"
ID = 1234567890123456789


class User:
    """Writes files and runs the command, alone or on all the ranks of `world`."""

    def __init__(self, world=None):
        self.world = world

    def save(self, name, content):
        if self.world is None or self.world.rank == 0:
            if isinstance(content, str):
                Path(name).write_text(content, "utf-8")
            else:
                pq.write_table(pa.table(content), name)
        self._first(None)
        return name

    def run(self, arguments, code=0):
        """Return the messages."""
        with redirect_stderr(io.StringIO()) as err, redirect_stdout(io.StringIO()):
            found = main([*arguments.split(), "--mpi", "no" if self.world is None else "yes"])
        messages = self._first(err.getvalue())
        assert found == code, messages
        return messages

    def fit(self, files, options):
        return self.run(f"fit {files} {options} -o model")

    def predict(self, files, options=""):
        """Return the lines and the messages."""
        messages = self.run(f"predict model {files} {options} -o out")
        return self._first(Path("out").read_text("utf-8").splitlines()), messages

    def numbers(self, files):
        lines, messages = self.predict(files)
        assert messages == ""
        return np.array(lines, float)

    def as_in_python(self, frame, expected):
        """Check what the model and its export predict for a frame."""
        self.run("export model -o plain")
        for name in ("model", "plain"):
            assert_allclose(joblib.load(name).predict(frame), expected, rtol=1e-9)

    def _first(self, item):
        return item if self.world is None else self.world.allgather(item)[0]


@contextmanager
def on_ranks(world, folder):
    before = os.getcwd()
    os.chdir(folder)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always")
            yield User(world)
    finally:
        os.chdir(before)


LONG = {
    "int64": pa.array([ID, ID + 1, ID + 2, None]),
    "uint64": pa.array([2**64 - 1, 2**64 - 2, 1, None], pa.uint64()),
    "short decimal": pa.array([ID, ID + 1, 5, None], pa.decimal128(38, 0)),
    "long decimal": pa.array([10**37, 10**37 + 1, 5, None], pa.decimal128(38, 0)),
}
TYPED = LONG | {
    "booleans": pa.array([True, False]),
    "booleans with a gap": pa.array([True, False, None]),
    "dates": pa.array([date(2017, 12, 2), date(2018, 1, 25), None]),
    "times": pa.array([datetime(2020, 1, 2), datetime(2020, 1, 2, 3, 4, 5, 500000)]),
    "zones": pa.array([0, 10**15], pa.timestamp("us", "Asia/Kolkata")),
    "clocks": pa.array([time(18), time(6, 30, 0, 250000)]),
    "float32": pa.array([0.1, 2.7, 3, 1e-5, 1e20, None], pa.float32()),
    "float64": pa.array([0.1, 1e-7, 1e-5, 3, 1e16]),
    "decimals": pa.array([Decimal("1.50"), Decimal("0.10"), Decimal("2.00"), None]),
    "text": pa.array([" padded ", "Zu\u0308rich", "two\r\nlines", "1.10", "1.1", None]),
}


def as_pandas_writes(table):
    whole = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    return table.to_pandas(types_mapper=whole.get).to_csv(index=False)


def as_arrow_writes(table):
    csv.write_csv(table, content := io.BytesIO())
    return content.getvalue().decode()
