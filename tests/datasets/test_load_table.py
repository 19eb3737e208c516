"""load_table in one process."""

import bz2
import csv
import datetime
import decimal
import gzip
import io
import lzma
import os
import random
import sys
import threading
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pandas.testing import assert_frame_equal

from dbcd_sklearn.datasets import load_table, text
from dbcd_sklearn.datasets.tables import layout, records

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS = [
    ["city", "country", "rooms", "area", "built", "garden", "note", "price"],
    ["Zürich", "CH", "3", "71.5", "2019-03-25", "True", "bright, quiet; new", "1234.5"],
    ["Windhoek", "NA", "4", "", "2001-11-02", "False", 'the "best"\nview', "310"],
    ["Paris", "FR", "12000", "-0.125", "2015-07-14", "True", "", "420.75"],
]
EXPECTED = pa.table(
    {
        "city": ["Zürich", "Windhoek", "Paris"],
        "country": ["CH", "NA", "FR"],
        "rooms": [3, 4, 12000],
        "area": [71.5, None, -0.125],
        "built": [datetime.datetime.fromisoformat(row[4]) for row in ROWS[1:]],
        "garden": [True, False, True],
        "note": ["bright, quiet; new", 'the "best"\nview', None],
        "price": [1234.5, 310, 420.75],
    }
)


def written(rows=ROWS, changes=None, **options):
    content = io.StringIO()
    rows = [[(changes or {}).get(field, field) for field in row] for row in rows]
    csv.writer(content, lineterminator="\n", **options).writerows(rows)
    return content.getvalue()


def dated(pattern):
    dates = (datetime.date.fromisoformat(row[4]) for row in ROWS[1:])
    return written(changes={str(date): date.strftime(pattern) for date in dates})


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(content, name="data.csv"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, dict | pa.Table):
        pq.write_table(pa.table(content), name)
    else:
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def assert_clean(X, y):
    assert_frame_equal(X.assign(price=y), EXPECTED.to_pandas())


CLEAN = written()
COMMAS = {"71.5": "71,5", "-0.125": "-0,125", "1234.5": "1234,5", "420.75": "420,75"}
VARIANTS = {
    "clean": CLEAN,
    "parquet": EXPECTED,
    "tabs": written(delimiter="\t"),
    "bars": written(delimiter="|"),
    "semicolons": written(delimiter=";"),
    "decimal commas": written(changes=COMMAS, delimiter=";"),
    "decimal commas in quotes": written(changes=COMMAS),
    "thousands points": written(
        ROWS, COMMAS | {"12000": "12.000", "1234.5": "1.234,5"}, delimiter=";"
    ),
    "thousands spaces": written(ROWS, COMMAS | {"12000": "12\u202f000"}, delimiter=";"),
    "thousands commas": written(changes={"12000": "12,000", "1234.5": "1,234.5"}),
    "signs and exponents": written(changes={"3": "+3", "71.5": "7.15E1", "-0.125": "\u2212.125"}),
    "brackets for negatives": written(changes={"-0.125": "(0.125)"}),
    "minus last": written(changes={"-0.125": "0.125-"}),
    "full-width digits": written(changes={"71.5": "\uff17\uff11\uff0e\uff15", "3": "\uff13"}),
    "dollars": written(changes={"1234.5": "$1,234.50", "310": "$ 310", "-0.125": "($0.125)"}),
    "euros": written(ROWS, COMMAS | {"1234.5": "1.234,50\u00a0€", "310": "310€"}, delimiter=";"),
    "a unit": written(changes={"71.5": "71.5 m²", "-0.125": "-0.125 m²"}),
    "percent": written(changes={"71.5": "7150%", "-0.125": "-12.5 %"}),
    "code fence": f"```csv\n{CLEAN}```\n\n",
    "count of rows": CLEAN + "\n(3 rows affected)\n",
    "month named first": dated("%B %d, %Y"),
    "NA for a number": CLEAN.replace("4,,", "4,NA,"),
    "capitals": written(changes={"True": "TRUE", "False": "false", "price": "Price"}),
    "day first": dated("%d/%m/%Y"),
    "month first": dated("%m/%d/%Y"),
    "dotted dates": dated("%d.%m.%Y"),
    "named months": dated("%d %b %Y"),
    "time zones": dated("%Y-%m-%dT01:00:00+01:00"),
    "twelve hours": dated("%m/%d/%Y 12:00 AM"),
    "all quoted": written(quoting=csv.QUOTE_ALL),
    "spaces around quotes": written(quoting=csv.QUOTE_ALL).replace('","', '" , "'),
    "spaces around fields": CLEAN.replace(",CH,3,", ", CH ,\t3 ,"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "empty rows": "\n" + CLEAN.replace("\nParis", "\n\n  \n,,,,,,,\nParis") + ",,,,,,,\n\n",
    "empty last column": written([[*row, ""] for row in ROWS]),
    "unnamed index": written([[i or "", *row] for i, row in enumerate(ROWS)]),
    "title": "Prices, 2024\n\n" + CLEAN,
    "padded title": "price,,,,,,,\nExported,today,,,,,,\n,,,,,,,\n" + CLEAN,
    "Excel's first line": "sep=;\n" + written(delimiter=";"),
    "joined by cat": "\ufeff" + written(ROWS[:2]) + "\ufeff" + written([ROWS[0], *ROWS[2:]]),
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "BOM": "\ufeff" + written(quoting=csv.QUOTE_ALL),
    "UTF-16": written(delimiter="\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-32": CLEAN.encode("utf-32"),
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_read_as_the_clean_file(variant):
    name = save(VARIANTS[variant], "data")
    assert_clean(*load_table(name, "price"))
    assert load_table(name, None)[0].shape == (3, 8)


def test_random_fields_come_back_as_pythons_writer_got_them(monkeypatch):
    rng = random.Random(0)
    for _ in range(150):
        monkeypatch.setattr(text, "BLOCK_BYTES", rng.choice([2, 30, 1000]))
        names = list("abcd")[: rng.randrange(2, 5)]
        rows = [
            [
                f"x{''.join(rng.choices(',;|é ' + chr(34) + chr(10), k=rng.randrange(5)))}x"
                for _ in names
            ]
            for _ in range(rng.randrange(1, 6))
        ]
        quoting = rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
        name = save(written([names, *rows], delimiter=rng.choice(",;\t|"), quoting=quoting))
        X, y = load_table(name, "a")
        assert np.column_stack([y, X]).tolist() == rows


def test_quotes_in_a_tsv_without_quoting_are_characters():
    reviews = ['"Great" film', '"never closed', "plain"]
    name = save("review\ty\n" + "".join(f"{review}\t1\n" for review in reviews))
    assert load_table(name, "y")[0]["review"].tolist() == reviews


@pytest.mark.parametrize(
    ("content", "cause", "option", "value"),
    [
        ("x;y\n1.234;1\n", "--decimal", {"decimal": ","}, 1234),
        ('x,y\n"1,234",1\n', "--decimal", {"decimal": ","}, 1.234),
        ("x,y\n01/02/2024,1\n", "--day-first", {"day_first": True}, pd.Timestamp("2024-02-01")),
        ("x,y\n4+,1\n20,1\n3,1\n", "--category", {"types": {"x": "text"}}, "4+"),
        ('x,y\n"a" b,1\n', "--no-quotes", {"quotes": False}, '"a" b'),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(content, cause, option, value):
    with pytest.raises(ValueError, match=f"^data.csv, line 2: .*{cause}"):
        load_table(save(content), "y")
    assert load_table("data.csv", "y", **option)[0]["x"][0] == value


@pytest.mark.parametrize(
    ("fields", "values"),
    [
        (["-$5", "$-6", "$ (7.5)", "$ -", "8"], [-5, -6, -7.5, 0, 8]),
        (["5 EUR", "6,5- EUR", "NA", "EUR 7"], [5, -6.5, np.nan, 7]),
        (["1,23,456.5", "12,34,567"], [123456.5, 1234567]),
        (["SKU 1", "SKU 2"], ["SKU 1", "SKU 2"]),
        (["4G", "5G"], ["4G", "5G"]),
        (["(555) 123", "(556) 124"], ["(555) 123", "(556) 124"]),
    ],
)
def test_amounts_become_numbers_and_codes_do_not(fields, values):
    X, _ = load_table(save(written([["x", "y"], *([field, 1] for field in fields)])), "y")
    np.testing.assert_equal(X["x"].tolist(), values)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (written([ROWS[0], ["", "", "-", "m²", "", "", "", "$"], *ROWS[1:]]), "line 2 .* units"),
        (written([ROWS[0], ["[-]"] * 3 + ["[m2]"] + [""] * 4, *ROWS[1:]]), "line 2 .* units"),
        (written([ROWS[0], ["----"] * 8, *ROWS[1:]]), "line 2 .* units"),
        (CLEAN + "Total,,12007,71.38,,,,1965.25\n", "line 6: .* totals .* left out"),
        (CLEAN + ',,Total:,35.7,,,,"$1,965.25"\n,,,,,,,\n', "line 6: .* totals .* left out"),
        (CLEAN + ",,12007,,,,,1965.25\n", "line 6: .* totals .* left out"),
    ],
)
def test_rows_of_units_and_totals_are_left_out_with_a_warning(content, cause):
    with pytest.warns(UserWarning, match=cause):
        assert_clean(*load_table(save(content), "price"))


@pytest.mark.parametrize("last", [",3,5", ",3,0", "c,3,7"])
def test_a_last_row_is_not_taken_for_totals_by_chance(last):
    assert len(load_table(save(f"s,x,y\na,1,3\nb,2,4\n{last}\n"), "y")[1]) == 3


@pytest.mark.parametrize("block_bytes", [4, 1000])
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"1,a\n", "the row has 2 fields separated by ',', but the header in line 2 has 3"),
        (b"1,a,2,3\n", "the row has 4 fields"),
        (b'1,"a,2\n', "a quote is not closed"),
        (b'1,"a"b,2\n', "field 2 goes on after its closing quote"),
        (b"1,a\0,2\n", "NUL byte"),
        (b"1,\xff,2\n", "not in UTF-8 .* --encoding"),
        (b"0x10,a,2\n", "'0x10' in column 'x' is not a number"),
        (b"3 k,a,2\n", "'3 k' in column 'x' has the unit 'k', but the column is read without"),
        (b"(-3),a,2\n", "in column 'x' is not a number"),
        (b"#DIV/0!,a,2\n", "'#DIV/0!' in column 'x' is not a number"),
        (b'"1,5",a,2\n', "does not have the file's decimal mark"),
    ],
)
def test_a_broken_row_is_named_with_its_cause(monkeypatch, block_bytes, line, cause):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    top = 'Title\nx,s,y\n1,"é\r\nb",2.5\n\n2,c,3.5\n'.encode()
    with pytest.raises(ValueError, match=f"^data.csv, line 7: .*{cause}"):
        load_table(save(top + line + b"3,d,4\n"), "y")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "line 1: the file is empty"),
        ("a,b\n1,2\n", {}, "line 1: there is no column 'y'. The columns are 'a', 'b'"),
        ("price,y\n1,2\n", {"columns": ["prize"]}, "no column 'prize'. Is it 'price'"),
        ("x,x,y\n1,2,3\n", {}, "line 1: more than one column is named 'x'"),
        ("x,y\n2024-01-01,1\n2024-13-45,1\n", {}, "line 3: '2024-13-45' in .* is not a date"),
        ("x,y\na,1\n", {"types": {"x": "number"}}, "line 2: 'a' in column 'x' is not a number"),
        ("x,y\n1,2\n3,4".encode("utf-16")[:-1], {}, "line 3: the file is cut short"),
        ("x,y\n5%,1\n6%,1\n7,1\n", {}, "line 4: '7' in column 'x' lacks the unit .* '%'"),
        ("x,y\n$5,1\n€6,1\n", {"types": {"x": "number"}}, "line 3: .* has the unit '€'"),
        ('x,y\n"$1,234",1\n', {}, "line 2: .*Give --decimal"),
        ("x,y\n45322,1\n", {"types": {"x": "time"}}, "spreadsheet's count of days"),
        ("x,y\n3 kg,1\n400 g,2\n2 kg,1\n", {}, "line 3: .* 'g', but the column is in 'kg'"),
        ("x,y\n$3,1\n€4,2\n", {}, "line 3: .* has the unit '€'.* --category"),
        ("x,y\n2023-02-29,1\n", {}, "line 2: .* is not a date"),
        ("x,y\n1/31/2024 13:00 PM,1\n", {}, "line 2: .* is not a date"),
        ("s,y\nParis,unknown\nRome,1\nOslo,2\n", {}, "line 2: 'unknown' in column 'y'"),
        ("x,y\n1,2\n", {"types": {"x": "float"}}, "must be one of"),
        ("x,y\n1,2\n", {"types": {"z": "text"}}, "no column 'z'"),
        ("x,y\n1,2\n", {"separator": "ab"}, "one ASCII character"),
        ("x,y\n1,2\n", {"encoding": "klingon"}, "no encoding"),
        pytest.param("y" + ",c" * 100_000, {}, "line 1: .* limit of 100,000", id="too wide"),
        pytest.param(gzip.compress(b"x,y\n" * 99)[:-9], {}, "damaged or cut short", id="cut"),
    ],
)
def test_other_errors(content, options, message):
    with pytest.raises(ValueError, match=message):
        load_table(save(content), "y", **options)


@pytest.mark.parametrize("n_good", [0, 20])
@pytest.mark.parametrize(
    "rest", ["1," + "a" * 3000, '1,"' + "a\n" * 3000 + '"'], ids=["line", "row"]
)
def test_a_row_over_the_limit_is_refused(monkeypatch, n_good, rest):
    monkeypatch.setattr(text, "BLOCK_BYTES", 50)
    monkeypatch.setattr(layout, "TOP_BYTES", 10)
    for module in (layout, records):
        monkeypatch.setattr(module, "MAX_RECORD_BYTES", 1000)
    with pytest.raises(ValueError, match=f"line {n_good + 2}: .*limit of 1000 bytes"):
        load_table(save("y,x\n" + "1,a\n" * n_good + rest), "y")


@pytest.mark.parametrize("header", ["a,b", "a,b,c,d"])
def test_a_header_that_does_not_fit_is_not_taken_for_a_title(header):
    with pytest.raises(ValueError, match="line 2: the row has 3 fields"):
        load_table(save(header + "\n1,2,3" * 5), None)


def test_a_column_of_nothing_but_na_stays_text():
    assert load_table(save("country,y\nNA,1\n"), "y")[0]["country"].tolist() == ["NA"]


def test_files_are_matched_by_the_names_of_their_columns():
    paths = [
        save(written(ROWS[:2])),
        save(written([ROWS[0][::-1], ROWS[2][::-1]], delimiter=";"), "other.csv"),
        save(EXPECTED[2:].select(range(7, -1, -1)), "last.parquet"),
    ]
    assert_clean(*load_table(paths, "price"))
    X, y = load_table(paths, "city", ["rooms", "country"])
    assert X.to_dict("list") == {"rooms": [3, 4, 12000], "country": ["CH", "NA", "FR"]}
    assert y.name == "city"


def test_files_that_disagree_are_named():
    narrow, wide = (
        save({"x": [1], "y": [1]}, "narrow"),
        save({"x": ["a"], "y": [1], "z": [1]}, "wide"),
    )
    with pytest.raises(ValueError, match="wide: there is a column 'z'"):
        load_table([narrow, wide], "y")
    with pytest.raises(ValueError, match="narrow: there is no column 'z'"):
        load_table([wide, narrow], "y")
    with pytest.raises(ValueError, match=r"(?=.*number in narrow)(?=.*text in wide)"):
        load_table([narrow, wide], "y", ["x"])
    X, _ = load_table([narrow, wide], "y", ["x"], types={"x": "text"})
    assert X["x"].tolist() == ["1", "a"]


def test_a_folder_as_spark_writes_it():
    save({"y": [1]}, "log/year=2023/city=S%C3%A3o/part-0.parquet")
    save({"y": [2, 3]}, "log/year=2024/city=__HIVE_DEFAULT_PARTITION__/part-0.parquet")
    for name in ("log/_SUCCESS", "log/year=2023/.part-0.crc"):
        save("", name)
    X, y = load_table("log", "y")
    assert X.fillna("").to_dict("list") == {"year": [2023, 2024, 2024], "city": ["São", "", ""]}
    assert y.tolist() == [1, 2, 3]


def test_parquet_types_become_plain_ones():
    frame = pd.DataFrame(
        {
            "category": pd.Categorical(["1", "NA"]),
            "money": [decimal.Decimal("1.50"), None],
            "day": [datetime.date(2024, 1, 2)] * 2,
            "zoned": pd.to_datetime(["2024-01-02T01:00+01:00"] * 2),
            "single": np.float32([1, 2]),
            "gap": pd.array([1, None], "Int64"),
        },
        index=[5, 3],
    )
    frame.to_parquet("data.parquet")
    X, _ = load_table("data.parquet", None)
    assert [dtype.kind for dtype in X.dtypes] == list("OfMMff")
    assert X["single"].dtype == np.float32
    assert X.iloc[0].tolist() == ["1", 1.5, *[pd.Timestamp("2024-01-02")] * 2, 1, 1]


def test_a_pipe_can_be_read():
    os.mkfifo("pipe")
    content = VARIANTS["gzip"]
    threading.Thread(target=Path("pipe").write_bytes, args=[content], daemon=True).start()
    assert_clean(*load_table("pipe", "price"))


def test_without_pyarrow_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match="extra `tables`"):
        load_table(save(CLEAN), "price")


@pytest.mark.parametrize("first", [1234567890123456789, 10**37])
def test_long_whole_numbers_keep_their_digits(first):
    ids = [first, first + 1, None]
    kinds = [pa.decimal128(38, 0), *[pa.int64()] * (first < 2**63)]
    names = [save({"id": pa.array(ids, k), "y": [1] * 3}, f"{k.id}.parquet") for k in kinds]
    for name in [*names, save(f"id,y\n{first},1\n{first + 1},1\nNA,1\n")]:
        found = load_table(name, "y")[0]["id"]
        assert (found[:2].tolist(), found.isna().tolist()) == (ids[:2], [False, False, True])


@pytest.mark.parametrize("separator", ",\t|")
@pytest.mark.parametrize(
    ("tags", "types"), [(["1,2", "a", "1,2,3"], {}), (["1,2", "3,4", "5,6"], {"tags": "text"})]
)
def test_a_column_of_text_says_nothing_of_decimal_marks(separator, tags, types):
    frame = pd.DataFrame({"tags": tags, "price": [1.299, 2.499, 3.5]})
    name = save(frame.to_csv(sep=separator, index=False))
    assert_frame_equal(load_table(name, None, types=types)[0], frame)


def test_each_column_has_its_own_marks():
    X, _ = load_table(
        save('a,b,c,d\n"1,5",2.5,25/01/2024,01/25/2024\n"2,5",1.299,01/02/2024,01/02/2024\n'), None
    )
    assert X.iloc[1].tolist() == [2.5, 1.299, *pd.to_datetime(["2024-02-01", "2024-01-02"])]


@pytest.mark.parametrize(
    "values",
    [
        ["a,b", "c\nd", "e"],
        ['say "hi"', "x\n\ny", "1,2,3"],
        [None, "a", None, "b", None],
        [1.5, None, 2.5],
    ],
)
def test_a_single_column_is_the_frame_that_pandas_wrote(values):
    frame = pa.table({"note": values}).to_pandas()
    name = save(frame.to_csv(index=False))
    for columns in (None, ["note"]):
        assert_frame_equal(load_table(name, None, columns)[0], frame)


def test_sparks_times_reach_the_year_9999():
    days = [datetime.datetime(9999, 12, 31), datetime.datetime(1, 1, 1)]
    pq.write_table(pa.table({"day": days}), "a.parquet", use_deprecated_int96_timestamps=True)
    assert load_table("a.parquet", None)[0]["day"].tolist() == days


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (",a\nx,p\ny,q\n", {"a": ["p", "q"]}),
        (",a,b\nx,p,r\ny,q,s\n", {"a": ["p", "q"], "b": ["r", "s"]}),
        ("a,\n1,2\n3,4\n", {"a": [1, 3]}),
        ("a,b,\np,NA,x\nq,1,y\n", {"a": ["p", "q"]}),
        (",Title\na,b\np,1\nq,2\n", {"a": ["p", "q"], "b": [1, 2]}),
        ("a,b,\np,1,x\nq,NA,y\nr,2,\n", {"a": ["p", "q", "r"]}),
        ("a,b,\n" + "1,2,\n" * 150 + "1,2,late\n", {"a": [1] * 151}),
    ],
)
def test_a_first_or_last_column_without_a_name_is_left_out(content, expected):
    for columns in (None, list(expected)):
        X, _ = load_table(save(content), None, columns)
        assert X[list(expected)].to_dict("list") == expected
        assert set(X) <= {"a", "b"}


def test_over_text_alone_the_last_name_may_be_empty():
    name = save("a,b,\np,r,x\nq,s,y\n")
    assert load_table(name, "b")[0].to_dict("list") == {"a": ["p", "q"]}
    assert list(load_table(name, None)[0]) == ["a", "b"]


def test_a_row_that_is_too_long_is_not_taken_for_an_unnamed_column():
    with pytest.raises(ValueError, match="line 4: the row has 4 fields"):
        load_table(save("a,y,\n1,2,\n1,2,\n1,2,5,\n"), "y")


@pytest.mark.parametrize(
    ("content", "label"),
    [("39,a,no\n50,b,yes\n38,c,no\n", "no"), ("good,pos\nbad,neg\nfine,pos\n", "pos")],
)
def test_a_label_that_is_taken_for_a_name_is_refused(content, label):
    with pytest.raises(ValueError, match=r"line 1: .* --no-header"):
        load_table(save(content), label)


def test_a_true_header_may_be_named_as_a_label():
    assert load_table(save("x,y\n1,y\n2,n\n"), "y")[1].tolist() == ["y", "n"]


@pytest.mark.parametrize("top_bytes", [100, 2**18])
@pytest.mark.parametrize("late", [['"Great" film'], ['"open', "plain", 'shut"'], ['"never shut']])
def test_a_late_quote_in_a_tsv_is_read_as_an_early_one(monkeypatch, top_bytes, late):
    monkeypatch.setattr(layout, "TOP_BYTES", top_bytes)
    reviews = ["plain"] * 150 + late + ["plain"]
    name = save("review\ty\n" + "".join(f"{review}\t1\n" for review in reviews))
    assert load_table(name, "y")[0]["review"].tolist() == reviews
    reviews.append("two\nlines\tand a tab")
    name = save(written([["review", "y"], *([review, 1] for review in reviews)], delimiter="\t"))
    assert load_table(name, "y")[0]["review"].tolist() == reviews


def test_times_of_day_are_not_taken_for_dates_without_a_century():
    clocks = ["18.00.00", "10.10.00", "09.05.30"]
    X, _ = load_table(save("x,y\n" + "".join(f"{clock},1\n" for clock in clocks)), "y")
    assert X["x"].tolist() == clocks


def test_a_row_is_read_up_to_the_limit_and_refused_a_block_beyond_it(monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 50)
    for module in (layout, records):
        monkeypatch.setattr(module, "MAX_RECORD_BYTES", 1000)
    top = "y,x\n" + "1,a\n" * 20 + "1,"
    assert len(load_table(save(top + "a" * 997 + "\n"), "y")[0]["x"][20]) == 997
    with pytest.raises(ValueError, match="limit of 1000 bytes"):
        load_table(save(top + "a" * 1048 + "\n"), "y")
