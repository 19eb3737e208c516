"""load_svmlight in one process."""

import bz2
import gzip
import lzma
import os
import re
import runpy
import subprocess
import sys
import tarfile
import threading
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from dbcd_sklearn.datasets import load_svmlight, rows, text

CLEAN = "1 1:0.5 3:-2\n-1\n1 2:1e-3 4:7\n"
DENSE = [[0.5, 0, -2, 0], [0, 0, 0, 0], [0, 1e-3, 0, 7]]
LABELS = [1, -1, 1]


@pytest.fixture
def save(tmp_path):
    def save(content, name="data.svm"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def assert_same(found, expected):
    assert found[0].shape == expected[0].shape
    for name in ("indptr", "indices", "data"):
        assert_array_equal(getattr(found[0], name), getattr(expected[0], name))
    assert_array_equal(found[1], expected[1])


VARIANTS = {
    "clean": CLEAN,
    "comments": "# a:b\n1 1:0.5 3:-2 # 9:9\n  # é\n-1#\n1 2:1e-3 4:7#5:5\n#",
    "comment in a code page": b"# caf\xe9\n" + CLEAN.encode(),
    "tabs": CLEAN.replace(" ", "\t"),
    "extra spaces": "  " + CLEAN.replace(" ", "   ").replace("\n", " \n "),
    "spaces after colons": "1 qid: 3 1: .5 3:\t-2\n-1\n1 2:   1e-3 4: 7\n",
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n \t\n"),
    "qid": "1 qid:3 1:0.5 3:-2\n-1 qid:3\n1 qid:-4 2:1e-3 4:7\n",
    "plus signs": "+1 1:+0.5 3:-2\n-1\n+1.0 2:1e-3 4:+0.7E+1\n",
    "bare points and zeros": "1. 01:.5 3:-2.\n-01\n1 2:.001 004:7.000\n",
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "BOM": "\ufeff" + CLEAN,
    "BOMs left by cat": "".join("\ufeff" + line for line in CLEAN.splitlines(True)),
    "no final newline": CLEAN.rstrip(),
    "gz": gzip.compress(CLEAN.encode()),
    "gz in members": gzip.compress(CLEAN[:8].encode()) + gzip.compress(CLEAN[8:].encode()),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "UTF-16 in gz": gzip.compress(CLEAN.encode("utf-16")),
    **{
        encoding: f"\ufeff{CLEAN}# \U0001f600".encode(encoding)
        for encoding in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
    },
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_read_as_the_clean_file(save, variant):
    X, y = load_svmlight(save(VARIANTS[variant]))
    assert_array_equal(X.toarray(), DENSE)
    assert_array_equal(y, LABELS)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n_jobs", [1, 3])
def test_values_equal_scikit_learns(tmp_path, monkeypatch, dtype, n_jobs):
    monkeypatch.setattr(text, "BLOCK_BYTES", 200_000)
    rng = np.random.default_rng(0)
    X = sp.random(2000, 300, density=0.04, format="csr", random_state=rng)
    X.data = rng.standard_normal(X.nnz) * 10.0 ** rng.integers(-30, 30, X.nnz)
    path = str(tmp_path / "data.svm")
    dump_svmlight_file(X, rng.normal(size=2000), path, comment="a:b", query_id=np.arange(2000))

    found = load_svmlight(path, dtype=dtype, n_jobs=n_jobs)
    assert_same(found, load_svmlight_file(path, dtype=dtype))
    assert found[0].dtype == dtype
    assert found[0].indices.dtype == found[0].indptr.dtype == np.int32


def test_hard_numbers_round_as_python_rounds_them(save):
    numbers = [
        *("9007199254740993", "9007199254740993.00000000000000000000001", "9007199254740995"),
        *("1e23", "8.5e-23", "2.2250738585072011e-308", "4.9e-324", "2.4703282292062327e-324"),
        *("2.4703282292062328e-324", "1.7976931348623158e308", "-0.0", "0e999999999999999999999"),
        *("1e-999999999999999999999", "0." + "0" * 5000 + "1e5001", "1" + "0" * 5000 + "e-5000"),
        *("9007199254740993." + "0" * 1000 + "1", "0.99999999999999999999999", "9" * 19, "9" * 20),
        *(f"{digits}e{power}" for digits in (1, 9999999999999999999) for power in range(-345, 289)),
    ]
    _, y = load_svmlight(save("\n".join(numbers)))
    assert y.tobytes() == np.array([float(number) for number in numbers]).tobytes()


def test_the_fuzzer_finds_no_disagreement():
    fuzz = runpy.run_path(Path(__file__).parents[2] / "tools" / "fuzz_svmlight.py")["fuzz"]
    assert 200 < fuzz(600, seed=1) < 500


def test_base_and_width_are_decided_over_all_files(save):
    narrow = save("1 1:1 3:2\n", "narrow")
    empty = save("", "empty")
    wide = save(gzip.compress(b"2 0:3 8:4"), "wide")
    X, y, zero_based = load_svmlight([narrow, empty, wide], return_zero_based=True)
    assert zero_based is True
    assert_array_equal(X.toarray(), [[0, 1, 0, 2, 0, 0, 0, 0, 0], [3, 0, 0, 0, 0, 0, 0, 0, 4]])
    assert_array_equal(y, [1, 2])

    X, _, zero_based = load_svmlight(iter([narrow, empty]), return_zero_based=True)
    assert zero_based is False
    assert_array_equal(X.toarray(), [[1, 0, 2]])


def test_a_stated_base_and_width_are_kept(save):
    path = save("1 1:5 3:6\n")
    assert_array_equal(load_svmlight(path, zero_based=True)[0].toarray(), [[0, 5, 0, 6]])
    assert_array_equal(load_svmlight(path, n_features=3)[0].toarray(), [[5, 0, 6]])
    assert_array_equal(load_svmlight(path, 5, False)[0].toarray(), [[5, 0, 6, 0, 0]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zero_based": False}, "line 2: index 0 appears"),
        ({"n_features": 2}, "line 1: index 3 lies beyond n_features"),
        ({"n_features": 3, "zero_based": True}, "line 1: index 3 lies beyond n_features"),
        ({"n_features": 3}, "both index 0 and index 3"),
        ({"dtype": np.float32}, "line 2: .* too large"),
        ({"n_features": 10**12}, "n_features .* limit of 2147483647"),
        ({"n_features": 0}, "n_features"),
        ({"n_features": 4.0}, "n_features"),
        ({"zero_based": "yes"}, "zero_based"),
        ({"dtype": int}, "dtype"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_options_that_do_not_suit_the_file(save, options, message):
    with pytest.raises(ValueError, match=message):
        load_svmlight(save("1 3:1\n1 0:1e39\n"), **options)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1,0.5,3", "CSV"),
        ("label;x", "CSV"),
        ("1 2:0,5", "'2:0,5' has a comma"),
        ("1 0.5 3", "expected index:value"),
        ("1 2 :5", "expected index:value"),
        ("1 2:", "index 2 has no value"),
        ("1 2: 3:5", "index 2 has no value"),
        ("1 2: x", "'2: x' is not a number"),
        ("1 2: 1 2: 1", "index 2 is repeated"),
        ("1 2:1 2:1", "index 2 is repeated"),
        ("1 5:1 2:1", "index 2 comes after 5"),
        ("1 -2:1", "not a non-negative integer"),
        ("1 :1", "not a non-negative integer"),
        (f"1 {2**64}:1", "limit of 2147483646"),
        (f"1 {2**64 + 1}:1", "limit of 2147483646"),
        (f"1 {10**12}:1", "limit of 2147483646"),
        (f"1 {2**31 - 1}:1", "limit of 2147483646"),
        pytest.param(f"1 {'7' * 5000}:1", "limit of 2147483646", id="5000 digits"),
        ("1 2:nan", "NaN or infinity"),
        ("-Inf 2:1", "NaN or infinity"),
        ("1 2:1e309", "too large"),
        ("1 2:1e", "not a number"),
        ("1 2:0x10", "not a number"),
        ("1 2:1:3", "not a number"),
        ("spam 2:1", "label 'spam' is not a number"),
        ("2:1 3:1", "no label"),
        ("1 2:1 qid:3", "straight after the label"),
        ("1\u00a02:1", r"U\+00A0"),
        ("1 2:\u22121", r"U\+2212"),
        ("1 2:1\0\0", "binary data"),
    ],
)
def test_a_bad_line_is_named_with_its_cause(save, line, cause):
    good, bad = save(CLEAN, "good"), save(f"1 1:1\r\n\n# c\r{line}\n1 also:bad\n", "bad")
    with pytest.raises(ValueError, match=f"^{re.escape(str(bad))}, line 4: .*{cause}"):
        load_svmlight([good, bad])


def test_the_largest_index_costs_no_memory(save):
    X, _ = load_svmlight(save("1 0:1\n1 2147483646:2\n"))
    assert X.shape == (2, 2**31 - 1)
    assert X.indices.tolist() == [0, 2**31 - 2]


@pytest.mark.parametrize("block_bytes", [1, 50])
def test_a_line_over_the_limit_is_refused(save, monkeypatch, block_bytes):
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 100)
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    with pytest.raises(ValueError, match=r"line 4: .* limit of 100 bytes"):
        load_svmlight(save(CLEAN + "1" * 1000))


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
@pytest.mark.parametrize("damage", ["cut", "flipped"])
def test_a_damaged_archive_is_refused(save, module, damage):
    content = bytearray(module.compress(CLEAN.encode() * 100))
    if damage == "cut":
        del content[-6:]
    else:
        content[-6] ^= 0xFF
    with pytest.raises(ValueError, match=r"data\.svm: the file is damaged or cut short"):
        load_svmlight(save(bytes(content)))


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_no_later_stream_is_lost(save, module):
    stream = module.compress(CLEAN.encode())
    padded = stream + module.compress(b"") + bytes(20_000) + stream + bytes(4)
    assert_array_equal(load_svmlight(save(padded))[1], LABELS * 2)
    for rest in (b"?" + stream[1:], stream[:12] + bytes(9) + stream[21:], CLEAN.encode()):
        with pytest.raises(ValueError, match="damaged or cut short"):
            load_svmlight(save(stream + rest + stream))


def test_other_archives_are_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("data.svm", CLEAN)
    with pytest.raises(ValueError, match="this is a zip file"):
        load_svmlight(tmp_path / "data.zip")


@pytest.mark.parametrize(("mode", "form"), [("w", "PAX_FORMAT"), ("w:gz", "GNU_FORMAT")])
def test_a_tar_file_is_named(tmp_path, save, mode, form):
    with tarfile.open(tmp_path / "data", mode, format=getattr(tarfile, form)) as archive:
        archive.add(save(CLEAN), "data.svm")
    with pytest.raises(ValueError, match="this is a tar file"):
        load_svmlight(tmp_path / "data")


def test_bad_paths(tmp_path, save):
    with pytest.raises(FileNotFoundError, match="missing"):
        load_svmlight([save("bad, but not read yet"), tmp_path / "missing"])
    with pytest.raises(IsADirectoryError):
        load_svmlight(tmp_path)
    with pytest.raises(ValueError, match="no file"):
        load_svmlight([])
    with save(CLEAN).open() as file, pytest.raises(TypeError, match="must be a path"):
        load_svmlight(file)


def test_a_file_without_rows(save):
    X, y = load_svmlight(save("# nothing\n"), n_features=3)
    assert X.shape == (0, 3)
    assert y.shape == (0,)


def test_a_pipe_can_be_read(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_bytes, args=[VARIANTS["gz"]], daemon=True).start()
    assert_array_equal(load_svmlight(pipe)[0].toarray(), DENSE)


def test_indices_widen_when_there_are_too_many_entries(save, monkeypatch):
    monkeypatch.setattr(rows, "MAX_NARROW_ENTRIES", 3)
    monkeypatch.setattr(rows, "BLOCK_BYTES", 3)
    given = []
    # SciPy would narrow so small a matrix again, so look at what it is given.
    monkeypatch.setattr(
        rows, "csr_array", lambda parts, shape: given.extend(parts) or sp.csr_array(parts, shape)
    )
    assert_array_equal(load_svmlight(save(CLEAN))[0].toarray(), DENSE)
    assert [part.dtype for part in given] == [np.float64, np.int64, np.int64]


PEAK = """
import re, sys
from dbcd_sklearn.datasets import load_svmlight
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
before = peak()
X, y = load_svmlight([sys.argv[1]] * 20, n_jobs=2)
print(peak() - before, X.data.nbytes + X.indices.nbytes)
"""


@pytest.mark.skipif(
    sys.platform != "linux" or "asan" in os.environ.get("LD_PRELOAD", ""),
    reason="needs /proc and the system's allocator",
)
def test_peak_memory_is_little_above_the_result(save):
    path = save(("1 " + " ".join(f"{index}:1" for index in range(100)) + "\n") * 7500)
    run = subprocess.run([sys.executable, "-c", PEAK, path], capture_output=True, check=True)
    added, result = map(int, run.stdout.split())
    assert result == 180e6
    assert 0.9 * result < added < 1.2 * result


@pytest.mark.skipif("DBCD_DATA" not in os.environ, reason="needs real data")
@pytest.mark.parametrize(
    "name", ["a9a.t", "agaricus.txt.test", "heart_scale", "svmlight_classification.txt"]
)
def test_published_files(name):
    path = os.path.join(os.environ["DBCD_DATA"], "libsvm", name)
    assert_same(load_svmlight(path), load_svmlight_file(path))
