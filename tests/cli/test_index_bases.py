"""An index of an svmlight file names one feature in all files, or the files are refused."""

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_files import COEF, FIT, TEST, TRAIN, dump, predictions

import dbcd_sklearn as ours
from dbcd_sklearn.datasets import load_svmlight


@pytest.mark.parametrize("old_model", [False, True])
def test_an_empty_column_0_shifts_nothing(dbcd, old_model):
    dump(TRAIN, "train")
    dump(TEST, "test")
    dump(TEST, "stated", comment="any")
    dbcd(f"fit train {FIT}")
    if old_model:
        model = joblib.load("model")
        del model.base_guessed_
        joblib.dump(model, "model")
    for files in ("test --zero-based yes", "stated"):
        output = dbcd(f"predict model {files}")
        assert_allclose(predictions(output), TEST @ COEF, atol=1e-4)
        assert "unseen features are ignored: 60 of them" in output.err
    assert "give --zero-based yes" in dbcd("predict model test", 1).err


@pytest.mark.parametrize("train", [True, False])
@pytest.mark.parametrize("test", [True, False])
def test_stated_bases_are_honoured(dbcd, train, test):
    dump(TRAIN, "train", zero_based=train, comment="any")
    dump(TRAIN, "stated", zero_based=test, comment="any")
    dump(TEST, "bare", zero_based=test)
    dbcd(f"fit train {FIT}")
    assert_allclose(joblib.load("model").coef_, COEF, atol=1e-4)
    assert_allclose(predictions(dbcd("predict model stated")), TRAIN @ COEF, atol=1e-4)
    output = dbcd(f"predict model bare --zero-based {'yes' if test else 'no'}")
    assert_allclose(predictions(output), TEST @ COEF, atol=1e-4)


def test_files_whose_bases_conflict_are_refused(dbcd):
    dump(TRAIN, "one", zero_based=False, comment="any")
    dump(TEST, "zero")
    error = dbcd(f"fit one zero {FIT}", 1).err
    assert "in one says that indices start at 1, but in zero" in error


@pytest.mark.parametrize(
    "rows", [TEST, TEST[:1], TEST * [1, 1, 1, 1, 0]], ids=["all", "one", "narrow"]
)
@pytest.mark.parametrize("cached", ["", "--cache cache"])
def test_a_file_from_1_is_refused_by_a_model_from_0(dbcd, rows, cached):
    dump(TEST, "zero")
    dump(rows, "one", zero_based=False)
    dbcd(f"fit zero {FIT} {cached}")
    validating = f"fit zero {FIT} --validate one"
    for each in ("predict model one", "predict model zero one", "evaluate model one", validating):
        error = dbcd(each, 1).err
        assert ("one seems to start at 1" in error, "--zero-based" in error) == (True, True)
    found = predictions(dbcd("predict model one --zero-based no"))
    assert_allclose(found, rows @ COEF, atol=1e-4)


@pytest.mark.parametrize("rows", [TEST, TEST * [1, 1, 1, 1, 0]], ids=["wider", "as wide"])
@pytest.mark.parametrize("comment", [None, "any"])
def test_both_bases_in_one_fit_are_refused(dbcd, rows, comment):
    dump(TEST, "zero", comment=comment)
    dump(rows, "one", zero_based=False)
    for files in ("zero one", "one zero --cache cache"):
        assert "--zero-based" in dbcd(f"fit {files} {FIT}", 1).err
    with pytest.raises(ValueError, match="one seems to start at 1"):
        load_svmlight(["zero", "one"])
    assert load_svmlight(["zero", "one"], zero_based=True)[0].shape[0] == 120


def test_a_file_may_lack_a_rare_index_0(dbcd):
    rare = TRAIN.copy()
    rare[:3, 0] = 1
    dump(rare, "with")
    dump(TRAIN, "without")
    dbcd(f"fit with without {FIT}")
    assert_allclose(predictions(dbcd("predict model without")), TRAIN @ COEF, atol=1e-4)


@pytest.mark.parametrize("world", [2])
def test_a_file_is_judged_whole_though_ranks_share_it(world, tmp_path):
    first_half = np.vstack([TEST, TRAIN])
    if world.rank == 0:
        dump(first_half, str(tmp_path / "zero"))
        dump(TEST, str(tmp_path / "one"), zero_based=False)
    world.Barrier()
    backend = ours.MPIBackend(world)
    assert load_svmlight(tmp_path / "zero", backend=backend, return_zero_based=True)[2]
    with pytest.raises(ValueError, match="one seems to start at 1"):
        load_svmlight([tmp_path / "zero", tmp_path / "one"], backend=backend)
