"""The command's choice of Arrow's allocator, which only a new process can show."""

import os
import subprocess
import sys

import pytest

pytest.importorskip("pyarrow")

SCRIPT = """
from dbcd_sklearn.cli import main
assert main("fit rows.csv --target y --model lasso --alpha 1 --mpi no -o m".split()) == 0
import pyarrow
print(pyarrow.default_memory_pool().backend_name)
"""


@pytest.mark.parametrize(("asked", "used"), [(None, "system"), ("mimalloc", "mimalloc")])
def test_tables_are_read_with_the_system_allocator_unless_another_is_asked_for(
    tmp_path, asked, used
):
    (tmp_path / "rows.csv").write_text("x,y\n" + "".join(f"{k},{3 * k}\n" for k in range(50)))
    environment = {name: value for name, value in os.environ.items() if "ARROW" not in name}
    if asked:
        environment["ARROW_DEFAULT_MEMORY_POOL"] = asked
    command = [sys.executable, "-c", SCRIPT]
    printed = subprocess.check_output(command, cwd=tmp_path, env=environment, timeout=120)
    assert printed.decode().split()[-1] == used
