"""Fuzz the svmlight reader against a slow one built from regular expressions and `float`.

Both must accept the same files with the same bits, or refuse the same line. `make fuzz` runs this
under AddressSanitizer.
"""

import argparse
import gzip
import math
import random
import re
import struct
import tempfile
from decimal import Decimal, localcontext
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch

import numpy as np

from dbcd_sklearn.datasets import load_svmlight, rows, text
from dbcd_sklearn.datasets.shares import Piece

NUMBER = rb"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
LIMIT = 2**31 - 2
SCRAPS = [
    *(bytes([c]) for c in b":::  \t\n\n\r#.-+eE0019,;\v\f\0\xef\xff"),
    *(b"\r\n", b"qid:", b"qid:-7 ", b"\xef\xbb\xbf", b"\xef\xbb", b"nan", b"1e308", b"e-330"),
    *(b" 2147483646:1", b" 2147483647:1", b" 18446744073709551617:1", b"9" * 400, b"0" * 900),
]


def reference(content, dtype):
    """Return a list of (label, {index: value}), or the number of the first bad line."""
    table = []
    for number, line in enumerate(content.splitlines(), 1):
        row = re.sub(rb"^(\xef\xbb\xbf)*", b"", line).partition(b"#")[0]
        fields = re.sub(rb":\s+", b":", row).split()
        if not fields:
            continue
        if len(fields) > 1 and re.fullmatch(rb"qid:-?\d+", fields[1]):
            del fields[1]
        pairs = [re.fullmatch(rb"(\d+):(%s)" % NUMBER, field) for field in fields[1:]]
        if not re.fullmatch(NUMBER, fields[0]) or not all(pairs):
            return number
        indices = [int(pair[1]) for pair in pairs]
        with np.errstate(over="ignore"):
            values = [dtype(float(pair[2])) for pair in pairs]
        if not all(map(math.isfinite, [float(fields[0]), *values])):
            return number
        if any(a >= b for a, b in pairwise([*indices, LIMIT + 1])):
            return number
        table.append((float(fields[0]), dict(zip(indices, values, strict=True))))
    return table


def draw_number(rng):
    """Spell a number, often at or right beside a tie between two doubles."""
    kind = rng.randrange(6)
    if kind == 0:
        return str(rng.randrange(-9, 10))
    if kind == 1:
        return f"{rng.gauss(0, 1):+.{rng.randrange(25)}{rng.choice('efgE')}}"
    if kind == 2:
        return f"{rng.randrange(10 ** rng.randrange(1, 25))}e{rng.randrange(-350, 284)}"
    value = struct.unpack("d", struct.pack("Q", rng.randrange(0x7FE << 52)))[0]
    if kind == 3:
        return repr(value)
    with localcontext() as context:
        context.prec = 1200
        tie = (Decimal(value) + Decimal(math.nextafter(value, math.inf))) / 2
        if kind == 4:
            return f"{tie:.{rng.randrange(15, 24)}e}"
        return str(tie + rng.choice([-1, 0, 1]) * tie.scaleb(-rng.choice([18, 30, 900])))


def draw_file(rng):
    lines = []
    for _ in range(rng.randrange(8)):
        indices = sorted(rng.sample(range(30), rng.randrange(5)))
        fields = [draw_number(rng), *(f"{index}:{draw_number(rng)}" for index in indices)]
        lines.append(" ".join(fields) + rng.choice(["\n", "\n", "\r\n", "\r", " # a:b\n", "\n\n"]))
    content = bytearray("".join(lines).encode())
    for _ in range(rng.choice([0, 0, 1, 1, 2, 6])):
        at = rng.randrange(len(content) + 1)
        scrap = rng.choice([b"", rng.choice(SCRAPS), rng.choice(SCRAPS), rng.randbytes(1)])
        content[at : at + rng.choice([0, 0, 1, 3, 10**6])] = scrap
    # This line keeps chance from imitating the signature of another encoding.
    return b"# fuzz\n" + bytes(content)


def read(path, length, dtype, rng):
    """Read a file whole, or as the pieces that ranks would take."""
    n_threads = rng.choice([1, 1, 1, 2, 3])
    if rng.random() < 0.5:
        return load_svmlight(path, zero_based=True, dtype=dtype, n_jobs=n_threads)
    found = rows.ParsedRows(np.dtype(dtype), 0, LIMIT, n_threads)
    cuts = sorted(rng.randrange(length + 1) for _ in range(2))
    for start, stop in pairwise([0, *cuts, text.END]):
        found.read(Piece(str(path), start, stop))
    return found.finish(0, LIMIT + 1)


def check(content, path, rng):
    """Compare the readers on one file, and tell whether it was accepted."""
    path.write_bytes(gzip.compress(content, 1) if rng.random() < 0.1 else content)
    dtype = np.float32 if rng.random() < 0.2 else np.float64
    expected = reference(content, dtype)
    try:
        with patch.object(text, "BLOCK_BYTES", rng.choice([1, 7, 100, 10**4, 10**4])):
            X, y = read(path, len(content), dtype, rng)
    except ValueError as error:
        assert f"{path}, line {expected}: " in str(error), (error, expected)
        return False
    assert isinstance(expected, list), f"line {expected} was accepted"
    assert y.tobytes() == np.array([label for label, _ in expected]).tobytes()
    assert np.diff(X.indptr).tolist() == [len(row) for _, row in expected]
    assert X.indices.tolist() == [index for _, row in expected for index in row]
    values = [value for _, row in expected for value in row.values()]
    assert X.data.tobytes() == np.array(values, dtype).tobytes()
    return True


def fuzz(n_cases, seed):
    """Run the cases, and return how many files were accepted."""
    rng = random.Random(seed)
    accepted = 0
    # Threads for the smallest file, and no spare room in which an overrun could hide.
    tight = patch.multiple(rows, BYTES_PER_THREAD=1, FIRST_BYTES=0)
    with tempfile.TemporaryDirectory() as folder, tight:
        for _ in range(n_cases):
            content = draw_file(rng)
            try:
                accepted += check(content, Path(folder, "case.svm"), rng)
            except Exception:
                print(f"The file was {content!r}")
                raise
    return accepted


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    accepted = fuzz(options.cases, options.seed)
    print(f"The readers agree: {accepted} files read, {options.cases - accepted} refused.")
