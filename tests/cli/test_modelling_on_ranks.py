"""On ranks the commands give what they give alone. Some ranks have no rows of some files."""

import io
import json
import os
import warnings
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from rank_pool import N_RANKS
from test_modelling import COLUMNS, TEST, TRAIN

from dbcd_sklearn.cli import main

# The command joins all ranks of its launcher.
pytestmark = pytest.mark.parametrize("world", [N_RANKS])


@contextmanager
def commands(world, folder):
    """Yield a function that runs a command on all ranks, or on the first alone."""

    def run(arguments, code=0, alone=False):
        found = code
        with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
            if not (alone and world.rank):
                found = main([*arguments.split(), "--mpi", "no" if alone else "yes"])
        codes, outs, errs = zip(
            *world.allgather((found, out.getvalue(), err.getvalue())), strict=True
        )
        assert set(codes) == {code}, errs[0]
        return outs[0], errs[0]

    before = os.getcwd()
    os.chdir(folder)
    if world.rank == 0:
        # The blank lines leave the last rank without rows.
        Path("train.csv").write_text(TRAIN.to_csv(index=False) + "\n" * 4000)
        TEST.to_parquet("test.parquet")
        TEST[:2].to_parquet("two.parquet")
    world.Barrier()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always")
            yield run
    finally:
        os.chdir(before)


def coefficients(path):
    return joblib.load(path)[-1].coef_


def test_tuning_metrics_and_outputs(world, tmp_path):
    with commands(world, tmp_path) as run:
        fit = f"fit train.csv {COLUMNS} --min-count 35 --tol 1e-8"
        for options in (
            "--model elastic-net --tune --validate test.parquet",
            "--model lasso-cv --cv 2 --checkpoint saved",
            "--model poisson --validate two.parquet --init alone",
        ):
            assert (
                run(f"{fit} {options} -o together")[1]
                == run(f"{fit} {options} -o alone", alone=True)[1]
            )
            assert_allclose(coefficients("together"), coefficients("alone"), atol=1e-3)

        if world.rank == 0:
            TRAIN.assign(y=TRAIN["y"] > 1).to_csv("classes.csv", index=False)
        run(f"fit classes.csv {COLUMNS} --model logistic -C 1 -o classes", alone=True)
        for files in ("alone train.csv", "classes classes.csv"):
            found = [json.loads(run(f"evaluate {files} --json", alone=a)[0]) for a in (False, True)]
            assert found[0] == pytest.approx(found[1], rel=1e-12)
        for ending, read in (("csv", pd.read_csv), ("parquet", pd.read_parquet)):
            predict = "predict alone two.parquet train.csv --keep id -o"
            run(f"{predict} a.{ending}")
            run(f"{predict} b.{ending}", alone=True)
            assert read(f"a.{ending}").equals(read(f"b.{ending}"))
        run("export alone -o plain")
        assert_allclose(joblib.load("plain").predict(TEST), joblib.load("alone").predict(TEST))


def test_a_cache_serves_the_ranks_that_wrote_it_and_any_after_one(world, tmp_path):
    with commands(world, tmp_path) as run:
        fit = "fit train.csv --target y --text region --ignore id --model elastic-net --alpha 0.1"
        run(f"{fit} --tol 1e-12 -o expected", alone=True)
        for alone, reads in ((False, True), (False, False), (True, True), (False, False)):
            err = run(f"{fit} --tol 1e-12 --cache cache -v -o model", alone=alone)[1]
            assert ("Reading" in err) == reads
            assert_allclose(coefficients("model"), coefficients("expected"), atol=1e-5)
        assert os.listdir("cache") == ["part-0"]


def test_a_fault_on_the_last_rank_reaches_all(world, tmp_path):
    with commands(world, tmp_path) as run:
        if world.rank == 0:
            Path("bad.csv").write_text(TRAIN.to_csv(index=False) + "x,30,r1,-1,0\n")
            Path("units.csv").write_text("mass,y\n" + "1 kg,1\n" * 20 + "1000,2\n" * 10)
            Path("kg.csv").write_text("mass,y\n1 kg,1\n2 kg,2\n")
        world.Barrier()
        assert "bad.csv, line 302" in run(f"fit bad.csv {COLUMNS} --model lasso -o out", 1)[1]
        run("fit kg.csv --target y --model lasso --alpha 1 -o model")
        assert (
            "line 22: '1000' in column 'mass' lacks" in run("predict model units.csv -o out", 1)[1]
        )
        assert not Path("out").exists()
