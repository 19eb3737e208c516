"""The rules by which tables are read, the options that overrule them, and what is refused."""

from contextlib import ExitStack, nullcontext
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dbcd_sklearn.cli import main
from dbcd_sklearn.datasets import load_table, text
from dbcd_sklearn.datasets.tables import layout, records, sources
from dbcd_sklearn.datasets.tables.reader import AS_STORED, Request, Spelling, Style, Table
from dbcd_sklearn.distributed import Communicator

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["whole", "in batches"])
def any_batches(request, monkeypatch):
    if request.param == "in batches":
        monkeypatch.setattr(text, "BLOCK_BYTES", 150)
        monkeypatch.setattr(records, "_BATCH_ROWS", 12)
        monkeypatch.setattr(layout, "TOP_BYTES", 150)
        monkeypatch.setattr(sources, "TOP_BYTES", 150)


def save(content, encoding="utf-8"):
    Path("a.csv").write_bytes(content.encode(encoding))
    return "a.csv"


def column(fields, **options):
    content = "x,y\n" + "".join(f'"{field}",-1\n' for field in fields)
    found = load_table(save(content), "y", **options)[0]["x"]
    return [None if pd.isna(value) else value for value in found]


def streamed(path, types, **options):
    """Read as a fitted model does."""
    request = Request(None, list(types), types, Spelling(), **options)
    with ExitStack() as stack:
        batches = Table(path, request, Communicator(), 1, stack).batches()
        return pa.Table.from_batches(batch.rows for batch in batches).to_pydict()


@pytest.mark.parametrize("codes", [["01234", "90210"], ["100", "001"], ["7"] * 80 + ["07"]])
def test_leading_zeros_make_codes(any_batches, codes):
    with pytest.warns(UserWarning, match="leading zeros.*--number"):
        assert column([*codes, "NA"]) == [*codes, None]
    assert column(codes, types={"x": "number"}) == list(map(int, codes))


@pytest.mark.parametrize(
    ("first", "later", "value"),
    [("1", "2.5", 2.5), ("1", "u", "u"), ("u", "2", ValueError), ("", "u", "u"), ("NA", "2", 2)],
)
def test_all_rows_decide_the_type(any_batches, first, later, value):
    with pytest.raises(value, match="line 2: 'u'") if value is ValueError else nullcontext():
        assert column([first] * 40 + [later] * 600)[-1] == value


def sales(seed):
    rng = np.random.default_rng(seed)
    numbers = {"n": rng.integers(1, 50, 40), "x": rng.normal(size=40).round(2)}
    return pd.DataFrame({"shop": rng.choice(list("abc"), 40), **numbers, "y": rng.random(40) * 9})


@pytest.mark.parametrize("label", ["Total sales", "All", ""])
@pytest.mark.parametrize("order", ["ds", "sd", "dsm", "smd", "sdm"])
def test_rows_of_sums_and_averages_are_left_out(any_batches, label, order):
    data = sales(len(label)).round(2)
    numbers, marks = data[["n", "x", "y"]], {"sep": ";", "decimal": ","} if label == "All" else {}
    rows = {
        "d": data,
        "s": pd.DataFrame([{"shop": label, **numbers.sum().round(2)}]),
        "m": pd.DataFrame([{"shop": "typical", **numbers.mean().round(1)}]),
    }
    lines = (rows[part].to_csv(index=False, header=False, **marks) for part in order)
    name = save(data[:0].to_csv(index=False, **marks) + "".join(lines))
    with pytest.warns(UserWarning, match="left out.*--keep-totals") as notes:
        pd.testing.assert_frame_equal(load_table(name, None)[0], data)
    assert len(notes) == len(order) - 1
    assert len(load_table(name, None, keep_totals=True)[0]) == 39 + len(order)


@pytest.mark.parametrize(
    ("rows", "last"),
    [("a,,1.5\nb,,2\nc,,4\n", "All,,7.5"), ("a,0.2,3\nb,0.9,4\n" * 6, "Shop,0.7,42")],
)
def test_one_sum_can_show_a_row_of_sums(rows, last):
    with pytest.warns(UserWarning, match="left out"):
        assert len(load_table(save(f"s,rate,y\n{rows}{last}\n"), "y")[1]) == rows.count("\n")


def test_ordinary_rows_are_not_taken_for_sums():
    rng = np.random.default_rng(0)
    for _ in range(60):
        values = rng.integers(rng.integers(-2, 1), 4, (rng.integers(5, 14), rng.integers(1, 4)))
        name = save(pd.DataFrame(values).add_prefix("c").to_csv(index=False))
        assert load_table(name, None)[0].to_numpy().tolist() == values.tolist()


def test_words_that_only_resemble_summaries_and_units():
    X, _ = load_table(save("grade,n\naverage,2\ngood,4\nbad,3\naverage,3\n"), None)
    assert X["n"].tolist() == [2, 4, 3, 3]
    assert column(["1987 Jan", "1987 Feb"]) == ["1987 Jan", "1987 Feb"]


def test_a_total_that_is_no_sum_is_refused(any_batches):
    name = save(sales(0).to_csv(index=False) + "Total,5,1.5,2.5\n")
    with pytest.raises(ValueError, match=r"line 42: .*'Total'.*--keep-totals"):
        load_table(name, "y", ["x"])
    assert len(load_table(name, "y", keep_totals=True)[1]) == 41


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("%m/%d/%y", "century"),
        ("%d/%m/%y %I:%M %p", "century"),
        ("%d.%m.%y", "century"),
        ("%d-%b-%y", "century"),
        ("%d-%m-%y", "century"),
        ("%Y%m%d", "--number"),
        ("%Y.%m.%d", None),
        ("%B %dth, %Y", None),
        ("%A, %B %d, %Y", None),
        ("%a %d %b %Y %H:%M", None),
    ],
)
def test_forms_of_dates(form, note):
    days = [datetime(2024, 1, 31), datetime(1999, 2, 3), datetime(2024, 2, 29)]
    with pytest.warns(UserWarning, match=note) if note else nullcontext():
        assert column([day.strftime(form) for day in days]) == days


def test_times_keep_their_microseconds_to_the_year_9999():
    fields = ["9999-12-31 23:59:59.9999999", "2024-01-31T01:02:03.5-01:30", "1/31/2024 12:05 PM"]
    expected = [datetime(2024, 1, 31, 2, 32, 3, 500000), datetime(2024, 1, 31, 12, 5)]
    assert column(fields) == [datetime.max, *expected]
    assert column(["20240131", "20241399"]) == [20240131, 20241399]


@pytest.mark.parametrize(
    ("unit", "field", "value"),
    [
        ("%", "5", "lacks the unit of training"),
        ("%", "0.05", 0.05),
        ("%", "500%", 5),
        ("kg", "800 g", "has the unit 'g'"),
        ("kg", "3", 3),
        (None, "5%", "has the unit '%'"),
        (None, "$5", 5),
    ],
)
def test_a_unit_is_that_of_training(unit, field, value):
    with pytest.raises(ValueError, match=value) if isinstance(value, str) else nullcontext():
        found = streamed(save(f"x\n{field}\n"), {"x": "number"}, trained={"x": Style(unit=unit)})
        assert found == {"x": [value]}


@pytest.mark.parametrize(
    "content",
    ["y\n999 €\n1.299 €\n", "x\ty\na\t999\nb\t1.299\n", "x\ty\n1,2\t1.299\n", 'x,y\n"1,2",1.299\n'],
)
def test_a_point_that_may_separate_thousands_is_refused(content):
    with pytest.raises(ValueError, match=r"'1\.299.*--decimal"):
        load_table(save(content), "y")
    for decimal, value in {".": 1.299, ",": 1299}.items():
        assert load_table("a.csv", "y", [], decimal=decimal)[1].tolist()[-1] == value


def test_between_commas_the_point_of_a_bare_number_is_decimal(any_batches):
    assert column(["999"] * 50 + ["1.299"])[-2:] == [999, 1.299]


@pytest.mark.parametrize(
    ("encoding", "name", "line"),
    [
        ("cp1250", "Łódź", 42),
        ("cp1251", "Илья", 42),
        ("cp850", "Zürich", 42),
        ("shift_jis", "表ポ", 42),
        ("utf-16-be", "é", 1),
        ("utf-32-le", "é", 1),
    ],
)
def test_text_that_is_not_utf_8_needs_its_encoding(any_batches, encoding, name, line):
    save("x|y\n" + "a|-1\n" * 40 + f"{name}|2\n", encoding)
    with pytest.raises(ValueError, match=f"line {line}: .*--encoding"):
        load_table("a.csv", "y")
    assert load_table("a.csv", "y", encoding=encoding)[0]["x"][40] == name


@pytest.mark.parametrize("content", ["5,1,7\n2,3,4\n8,9,6\n", "1,2,3\n2,5,4\n8,9,6\n"])
def test_numbers_without_a_header_are_refused(content):
    with pytest.raises(ValueError, match=r"line 1: .*--no-header"):
        load_table(save(content), "3")
    assert load_table("a.csv", "3", header=False)[1].tolist() == [int(content[4]), 4, 6]
    assert load_table("a.csv", "5" if "5,1" in content else "1", header_line=1)[1].tolist() == [
        2,
        8,
    ]


@pytest.mark.parametrize("header", ["0,1,2", "2010,2015,2020"])
def test_a_header_may_count_columns_or_years(header):
    assert load_table(save(f"{header}\n5,1,7\n2,3,4\n"), header.split(",")[2])[1].tolist() == [7, 4]


@pytest.mark.parametrize("labels", ["Area,Rooms in all,Asked", "Floor space,Rooms in all,Price"])
def test_labels_above_the_header_are_skipped_whatever_is_asked_for(labels):
    name = save(f"{labels}\narea,rooms,price\n50,2,100\n70,3,160\n")
    for target, columns in (("price", None), (None, ["area", "rooms"])):
        with pytest.warns(UserWarning, match="line 2 was taken for the header"):
            X, _ = load_table(name, target, columns)
        assert X.to_dict("list") == {"area": [50, 70], "rooms": [2, 3]}


def test_tables_as_r_writes_them():
    content = '"city" "y"\n"1" "New York" 1.5\n"2" "Rome" 2.5\n'
    with pytest.raises(ValueError, match="--separator"):
        load_table(save(content), "y")
    commas = content.replace('" ', '",')
    for each, separator in ((content, " "), (commas, None)):
        with pytest.warns(UserWarning, match="one field short"):
            X, y = load_table(save(each), "y", separator=separator)
        assert (X.to_dict("list"), y.tolist()) == ({"city": ["New York", "Rome"]}, [1.5, 2.5])


def test_in_predicting_a_blank_line_of_one_column_is_a_missing_value(any_batches):
    name = save("x\n" + "1\n\n\n3\n" * 40 + "\n\n")
    assert streamed(name, {"x": "number"}, predicting=True) == {"x": [1, None, None, 3] * 40}


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_parquet_strings_in_delta_encodings(encoding):
    table = pa.table({"x": ["ab", None, "ac"]})
    pq.write_table(table, "a.parquet", use_dictionary=False, column_encoding=encoding)
    assert streamed("a.parquet", {"x": AS_STORED}, coded=True) == table.to_pydict()


def test_the_row_groups_count_a_parquet_files_rows():
    pq.write_table(pa.table({"x": range(6)}), "a.parquet")
    content = Path("a.parquet").read_bytes()
    # In Thrift's compact form, the footer's count of 6 precedes its list of one row group.
    assert content.count(b"\x16\x0c\x19\x1c\x19") == 1
    Path("a.parquet").write_bytes(content.replace(b"\x16\x0c\x19\x1c\x19", b"\x16\0\x19\x1c\x19"))
    assert pq.read_metadata("a.parquet").num_rows == 0
    assert load_table("a.parquet", None)[0]["x"].tolist() == [*range(6)]


@pytest.mark.parametrize("coded", [False, True])
@pytest.mark.parametrize("kind", ["string", "dictionary", "string_view", "binary"])
def test_missing_codes_in_every_type_of_text(kind, coded):
    values = pa.array(["a", "unknown", None])
    try:
        values = values.dictionary_encode() if kind == "dictionary" else values.cast(kind)
        pq.write_table(pa.table({"x": values}), "a.parquet")
    except (pa.ArrowNotImplementedError, ValueError):
        pytest.skip("This pyarrow cannot write the type.")
    found = streamed("a.parquet", {"x": AS_STORED}, missing=("unknown",), coded=coded)
    assert found == {"x": ["a", None, None]}


def test_a_spreadsheets_missing_value_among_words():
    with pytest.warns(UserWarning, match="#N/A was read as a missing value"):
        assert column(["FR", "#N/A", "NA"]) == ["FR", None, "NA"]
    assert column(["FR", "#N/A"], types={"x": "text"}) == ["FR", "#N/A"]


def test_the_command_takes_the_options_that_overrule(capsys):
    save("5,1,7\nb,1,2\nc,5,10\nTotal,2,4\n")
    options = "--header-line 1 --keep-totals --mpi no"
    fit = f"fit a.csv --target 7 --ignore 5 --model lasso --alpha 1e-9 -o model {options}"
    assert (main(fit.split()), main(f"predict model a.csv {options}".split())) == (0, 0)
    np.testing.assert_allclose(np.loadtxt(capsys.readouterr().out.split()), [2, 10, 4], atol=1e-3)
