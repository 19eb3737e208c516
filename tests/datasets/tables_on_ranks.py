"""Run on four ranks by test_tables_on_ranks.py. Prints the name of each check that passes."""

import csv
import gzip
import io
import random
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from mpi4py import MPI

from dbcd_sklearn import MPIBackend
from dbcd_sklearn.datasets import load_table, text
from dbcd_sklearn.datasets.tables import parquet

WORLD = MPI.COMM_WORLD
GROUPS = [WORLD, WORLD.Split(WORLD.rank // 3), WORLD.Split(WORLD.rank // 2)]


def save(name, content, **options):
    if WORLD.rank == 0:
        if isinstance(content, dict):
            pq.write_table(pa.table(content), name, **options)
        else:
            Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    WORLD.Barrier()
    return name


def joined(paths, comm):
    """Read on ranks, check that they agree with one process, and return all rows and the shares."""
    X, _ = load_table(paths, None, backend=MPIBackend(comm))
    shares, whole = comm.allgather(X), load_table(paths, None)[0]
    pd.testing.assert_series_equal(X.dtypes, whole.dtypes)
    pd.testing.assert_frame_equal(pd.concat(filter(len, shares), ignore_index=True), whole)
    return whole, list(map(len, shares))


def check_quoted_line_ends_cut_anywhere():
    rng = random.Random(0)
    for case in range(40):
        scraps = ['"', ",", "\n", "x", '\n7,"a', '"\n', "\n\n\n\n\n\n\n\n\n"]
        notes = ["n" + "".join(rng.choices(scraps, k=rng.randrange(12))) + "n" for _ in range(4)]
        content = io.StringIO()
        writer = csv.writer(content, lineterminator=rng.choice(["\n", "\r\n"]))
        writer.writerows([("id", "note"), *enumerate(notes)])
        data = ("A title\n" * (case % 3) + content.getvalue() + '4,5" disk').encode()
        name = save(f"{case}.csv", gzip.compress(data) if case % 5 == 0 else data)
        with patch.object(text, "BLOCK_BYTES", rng.choice([3, 20, 1000])):
            assert joined(name, GROUPS[case % 2])[0]["note"].tolist() == [*notes, '5" disk']


def check_types_are_decided_over_all_rows():
    rows = [
        f"{i},{'0.5' if i == 99 else i},{'' if i == 99 else i},{'NA' if i < 60 else 'FR'},"
        f"{i if i < 40 else 'x'},{'' if i < 90 else '2024-01-02'},{'true' if i else ''}\n"
        for i in range(100)
    ]
    name = save("types.csv", "whole,real,gap,country,code,day,flag\n" + "".join(rows))
    for comm in GROUPS:
        X, _ = joined(name, comm)
        assert [dtype.kind for dtype in X.dtypes] == list("iffOOMf")
        assert (X["country"][0], X["code"][0]) == ("NA", "0")


def check_shares_are_even_and_in_order():
    numbers = np.arange(1000, 2000)
    parts = [
        save("a.parquet", {"n": numbers[:130].astype(np.int16), "s": pa.nulls(130)}),
        save("b.parquet", {"s": ["x"] * 870, "n": numbers[130:]}, row_group_size=100),
    ]
    lines = "n,s\n" + "".join(f"{n},x\n" for n in numbers)
    for paths in (parts, save("c.csv", lines), save("c.gz", gzip.compress(lines.encode()))):
        for comm in GROUPS:
            X, sizes = joined(paths, comm)
            assert X["n"].tolist() == numbers.tolist()
            assert np.ptp(sizes) <= 2
    assert len(joined([parts[0], "c.csv", parts[1], parts[0]], WORLD)[0]) == 2130
    assert 0 in joined(save("one.parquet", {"n": [1], "s": ["x"], "b": [True]}), WORLD)[1]
    assert 0 in joined(save("one.csv", "n,s,b\n1,x,true\n"), WORLD)[1]


def check_only_the_share_is_decoded():
    name = save("groups.parquet", {"n": np.arange(800)}, row_group_size=100)
    read = pq.ParquetFile.iter_batches
    with patch.object(
        parquet.pq.ParquetFile, "iter_batches", autospec=True, side_effect=read
    ) as spy:
        load_table(name, None, backend="mpi")
    assert [call.args[2] for call in spy.call_args_list] == [[2 * WORLD.rank + i] for i in (0, 1)]


def check_totals_and_units_go_by_all_rows():
    rows = "".join(f"x,{'$' * (i > 80)}{i},{i}%\n" for i in range(100))
    for case, padding in enumerate(["", "\n" * 3000]):
        name = save(f"totals{case}.csv", f"s,n,p\n,USD,\n{rows}Total,$4950,\n{padding}")
        for comm in GROUPS:
            with pytest.warns(UserWarning, match="left out|skipped"):
                X, _ = joined([name, name], comm)
            assert X["n"].tolist() == [*range(100)] * 2
            assert X["p"].tolist() == [i / 100 for i in range(100)] * 2
    name = save("units.csv", "n,s\n" + "1 kg,x\n" * 50 + "1 g,x\n" * 50)
    with pytest.raises(ValueError, match="has the unit 'kg', but the column is in 'g'"):
        load_table(name, None, backend="mpi")
    name = save("means.csv", "s,n\n" + "x,2\nx,4\n" * 9 + "All,54\n" + "\n" * 90 + "each,3\n")
    with pytest.warns(UserWarning, match="left out"):
        assert joined(name, WORLD)[0]["n"].tolist() == [2, 4] * 9


def check_bytes_and_code_pages_are_read_as_alone():
    for last in (b"b", b"\xff"):
        name = save(f"bytes{last[0]}.parquet", {"b": [b"a"] * 7 + [last]}, row_group_size=2)
        assert joined(name, WORLD)[0]["b"][0] == ("a" if last == b"b" else b"a")
    name = save("cp1251.csv", ("s,n\n" + "Илья,-1\n" * 40).encode("cp1251"))
    X, _ = load_table(name, "n", backend="mpi", encoding="cp1251")
    assert np.concatenate(WORLD.allgather(X["s"].tolist())).tolist() == ["Илья"] * 40


def check_errors_reach_every_rank():
    good = [f'{i},"a\nb"\n' for i in range(100)]
    for case, (line, cause) in enumerate(
        [
            ("1,2,3\n", "the row has 3 fields"),
            ("oops,x\n", "'oops' in column 'n' is not a number"),
            ('1,"open\n', "field 2 goes on after its closing quote"),
        ]
    ):
        name = save(f"bad{case}.csv", "".join(["n,s\n", *good[:60], line, *good[60:]]))
        with pytest.raises(ValueError, match=f"{name}, line 122: {cause}"):
            load_table(name, "n", backend="mpi")
    with pytest.raises(ValueError, match="same target"):
        load_table(name, "ns"[WORLD.rank == 1], backend="mpi")
    with pytest.raises(FileNotFoundError, match="rank 1"):
        load_table("missing" if WORLD.rank == 1 else name, "n", backend="mpi")
    with pytest.raises(ValueError, match=r"cut\.parquet: the file is damaged"):
        load_table([name, save("cut.parquet", b"PAR1\x15\x04")], "n", backend="mpi")
    with pytest.raises(ValueError, match="does not hold the sums"):
        load_table(save("sum.csv", "s,n\n" + "x,1\n" * 50 + "Total,60\n"), "n", backend="mpi")


for name, check in list(globals().items()):
    if name.startswith("check_"):
        check()
        WORLD.Barrier()
        if WORLD.rank == 0:
            print(name, flush=True)
