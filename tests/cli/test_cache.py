"""A cache gives each command its own rows, and keeps them from other users."""

import os
import shutil
from pathlib import Path

import joblib
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import dump_svmlight_file
from small_files import COEF, FIT, TEST, dump

import dbcd_sklearn as ours
from dbcd_sklearn.checkpoint import deferred_removal
from dbcd_sklearn.cli import cache
from dbcd_sklearn.matrices import saving


@pytest.fixture(autouse=True)
def files(in_scratch_folder):
    dump(TEST, "mine")
    dump_svmlight_file(TEST, -TEST @ COEF, "other")


def after_first_call(monkeypatch, module, name, action):
    """Stand in for another process, which acts just after this one has called a function."""
    function = getattr(module, name)

    def call(*arguments):
        monkeypatch.setattr(module, name, function)
        result = function(*arguments)
        action()
        return result

    monkeypatch.setattr(module, name, call)


def coefficients(name="model"):
    return joblib.load(name).coef_


@pytest.mark.parametrize("moment", [(saving, "_DataFile"), (cache, "_remove_parts")])
def test_two_commands_share_a_cache_and_each_gets_its_own_rows(dbcd, monkeypatch, moment):
    after_first_call(monkeypatch, *moment, lambda: dbcd(f"fit other {FIT}2 --cache cache"))
    dbcd(f"fit mine {FIT} --cache cache")
    assert_allclose([coefficients(), -coefficients("model2")], [COEF, COEF], atol=1e-4)
    for name, sign in (("other", -1), ("mine", 1)):
        dbcd(f"fit {name} {FIT} --cache cache")
        assert_allclose(coefficients(), sign * COEF, atol=1e-4)
    assert len(os.listdir("cache/part-0")) == 2


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("is_undone_at_once", [False, True])
def test_a_file_that_changes_after_it_is_hashed_poisons_no_cache(
    dbcd, monkeypatch, is_undone_at_once
):
    shutil.copy("mine", "rows")
    after_first_call(monkeypatch, cache, "_load", lambda: shutil.copy("other", "rows"))
    if is_undone_at_once:
        after_first_call(monkeypatch, cache, "report", lambda: shutil.copy("mine", "rows"))
    first = dbcd(f"fit rows {FIT} --cache cache").err
    shutil.copy("mine", "rows")
    dbcd(f"fit rows {FIT} --cache cache")
    assert_allclose(coefficients(), COEF, atol=1e-4)
    assert "changed while they were read" in first


def test_what_holds_rows_is_private_under_any_umask(dbcd):
    before = os.umask(0)
    try:
        os.mkdir("open")
        dbcd(f"fit mine {FIT} --cache a/cache --checkpoint b/saved")
        dbcd(f"fit mine {FIT} --cache open")
        with deferred_removal():
            ours.Lasso(0.1, checkpoint_dir="open").fit(TEST, TEST @ COEF)
            modes = {path.stat().st_mode & 0o777 for path in Path("open").glob("*.npz")}
    finally:
        os.umask(before)
    assert modes == {0o600}
    for folder in ("a", "a/cache", "a/cache/part-0", "b", "b/saved", "open/part-0"):
        assert os.stat(folder).st_mode & 0o777 == 0o700
    assert os.stat("open").st_mode & 0o777 == 0o777
