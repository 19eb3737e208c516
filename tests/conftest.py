"""Settings for the whole suite. This file also puts `tests/` on the import path.

A test whose first argument is `world` runs on real ranks, which `world` is a communicator of.
It has three ranks, unless `world` is parametrized with other counts.
"""

import inspect
import os

import pytest
from launch import started
from rank_pool import RankPool

# The suite runs more threads and ranks than there are cores, where spinning only wastes them.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")


@pytest.fixture(scope="session", autouse=True)
def rank_pool(tmp_path_factory):
    pool = RankPool(tmp_path_factory, started)
    yield pool
    pool.close()


@pytest.fixture
def world():
    return 3


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    names = list(inspect.signature(pyfuncitem.obj).parameters)
    if names[:1] != ["world"]:
        return None
    given = pyfuncitem.funcargs
    given["rank_pool"].run(
        given["world"], pyfuncitem.obj, {name: given[name] for name in names[1:]}
    )
    return True
