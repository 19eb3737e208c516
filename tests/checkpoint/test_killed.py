"""Real signals end a real job, and a fit on another number of ranks finishes it."""

from pathlib import Path

import pytest
from launch import mpirun
from numpy.testing import assert_allclose
from sharing import make_data, share

from dbcd_sklearn import LinearSVC, MPIBackend

HERE = Path(__file__).parent


def resume(world, folder):
    X, y = make_data("wide", 2)
    model = LinearSVC(loss="hinge", C=0.1, tau=0.5, tol=1e-10)
    expected, cold_gap = model.fit(X, y).coef_, model.history_["gap"][0]
    model.set_params(backend=MPIBackend(world), checkpoint_dir=folder)
    model.fit(*share(world, "samples", X, y))
    assert model.history_["gap"][0] < cold_gap / 10
    assert_allclose(model.coef_, expected, atol=1e-4)


@pytest.mark.parametrize(("signal_name", "period"), [("SIGKILL", "0"), ("SIGTERM", "3600")])
def test_resuming_after_a_signal(rank_pool, tmp_path, signal_name, period):
    arguments = [HERE / "killed_fit.py", tmp_path, signal_name]
    result = mpirun(2, arguments, env={"DBCD_CHECKPOINT_SECONDS": period})
    assert result.returncode != 0
    assert "ended by itself" not in result.stdout
    assert "Traceback" not in result.stderr
    assert len(list(tmp_path.glob("dbcd-*.npz"))) == 1
    rank_pool.run(3, resume, {"folder": tmp_path})
    assert not list(tmp_path.iterdir())


def test_the_pipeline_example_equals_the_one_process_model():
    result = mpirun(2, [HERE.parents[1] / "examples" / "mpi_pipeline.py"])
    assert result.returncode == 0, result.stderr
    refusal, _, *others = result.stdout.splitlines()
    lines = dict(line.rsplit(maxsplit=1) for line in others)
    difference = {name.split(",")[0]: float(value) for name, value in lines.items()}
    assert difference["a scaler with a backend"] < 1e-3
    assert difference["standardize=True"] < 1e-3
    assert difference["one shared scaler"] < 1e-3
    assert "'standardscaler' (StandardScaler)" in refusal
