"""`dbcd fit` and `dbcd predict`, alone and under mpirun."""

import gzip
import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from launch import mpirun
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model, svm
from sklearn.datasets import dump_svmlight_file

import dbcd_sklearn as ours

X = sp.random(120, 12, density=0.5, format="csr", random_state=0)
Y = X @ np.arange(-6.0, 6.0) + np.random.default_rng(0).normal(size=120)
CLASSES = np.where(np.median(Y) < Y, 1, -1)
LASSO = "fit values.svm --model lasso --alpha 0.01 --tol 1e-12 -o model"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dump_svmlight_file(X, Y, "values.svm", zero_based=False)
    dump_svmlight_file(X, CLASSES, "classes.svm", zero_based=True)


def on_ranks(n_ranks, arguments, code=0):
    run = mpirun(n_ranks, ["-m", "dbcd_sklearn", *arguments.split()])
    assert run.returncode == code, run.stderr
    return run


def numbers(text):
    return np.loadtxt(text.splitlines())


def test_lasso_equals_scikit_learns(dbcd):
    assert dbcd(LASSO) == ("", "")
    assert dbcd("predict model values.svm -o predictions") == ("", "")
    expected = linear_model.Lasso(alpha=0.01, tol=1e-12).fit(X, Y)
    assert_allclose(joblib.load("model").coef_, expected.coef_, atol=1e-5)
    assert_allclose(np.loadtxt("predictions"), joblib.load("model").predict(X), rtol=1e-12)


def test_labels_are_written_as_the_files_have_them(dbcd):
    dbcd("fit classes.svm --model svc -C 0.5 --tol 1e-12 -o model")
    expected = svm.LinearSVC(C=0.5, tol=1e-10).fit(X, CLASSES)
    out, err = dbcd("predict model classes.svm -v")
    assert out.split("\n") == [*map(str, expected.predict(X)), ""]
    assert f"Accuracy against the files' labels: {expected.score(X, CLASSES):.6g}" in err
    out, _ = dbcd("predict model classes.svm --method decision_function")
    assert_allclose(numbers(out), expected.decision_function(X), atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (
            "elastic-net --alpha 0.1 --l1-ratio 0.3 --positive --no-intercept --tau 3",
            ours.ElasticNet(0.1, l1_ratio=0.3, positive=True, fit_intercept=False, tau=3),
        ),
        (
            "group-lasso --alpha 0.01 --group-size 3 --standardize --tau 0.5 --max-iter 5000",
            ours.GroupLasso(3, 0.01, standardize=True, tau=0.5, max_iter=5000),
        ),
        (
            "lasso --alpha 0.01 --step eso --no-working-set --seed 7 --n-jobs 2",
            ours.Lasso(0.01, step="eso", working_set=False, random_state=7),
        ),
        ("group-lasso --alpha 0.01 --l1-ratio 0.5", ours.GroupLasso(alpha=0.01, l1_ratio=0.5)),
        (
            "logistic-regression -C 1 --l1-ratio 1 --group-size 2",
            ours.LogisticRegression(l1_ratio=1.0, groups=2),
        ),
        (
            "svr -C 1 --epsilon 0.1 --loss squared_epsilon_insensitive",
            ours.LinearSVR(epsilon=0.1, loss="squared_epsilon_insensitive"),
        ),
        ("svc --loss hinge --C 2", ours.LinearSVC(loss="hinge", C=2.0)),
        ("svc -C 1 --penalty l1 --tau auto", ours.LinearSVC(penalty="l1")),
        (
            "logistic -C 1 --class-weight balanced --tol 1e-6",
            ours.SparseLogisticRegression(class_weight="balanced", tol=1e-6),
        ),
    ],
)
def test_options_reach_the_estimator(dbcd, arguments, expected):
    dbcd(f"fit classes.svm -o model --model {arguments}")
    expected.set_params(random_state=expected.random_state or 0)
    model = joblib.load("model")
    assert repr(model) == repr(expected)
    assert_allclose(model.coef_, expected.fit(X, CLASSES).coef_, atol=0.02)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("poisson", ours.PoissonRegressor()),
        ("gamma", ours.GammaRegressor()),
        ("tweedie --power 1.5", ours.TweedieRegressor(power=1.5)),
    ],
)
def test_models_of_positive_targets(dbcd, arguments, expected):
    counts = np.arange(120) % 3 + 1
    dump_svmlight_file(X, counts, "counts.svm")
    dbcd(f"fit counts.svm -o model --alpha 0.01 --model {arguments}")
    means = expected.set_params(alpha=0.01).fit(X, counts).predict(X)
    assert_allclose(numbers(dbcd("predict model counts.svm").out), means, rtol=1e-3)


def test_reading_options(dbcd):
    dbcd(f"{LASSO} --zero-based yes --n-features 15 --float32 --tol 1e-5")
    coef = joblib.load("model").coef_
    assert coef.dtype == np.float32
    assert_array_equal(coef[[0, 13, 14]], 0)
    assert coef[1] < -4


def test_probabilities_of_many_classes(dbcd):
    dump_svmlight_file(X, np.arange(120) % 3 * 10, "three.svm")
    dbcd("fit three.svm --model logistic -C 10 -o model")
    out, _ = dbcd("predict model three.svm --method predict_proba")
    assert_allclose(numbers(out), joblib.load("model").predict_proba(X), rtol=1e-12)
    assert set(dbcd("predict model three.svm").out.split()) == {"0", "10", "20"}


def test_a_zero_based_model_does_not_shift_a_file_without_index_0(dbcd):
    dbcd("fit classes.svm --model lasso --alpha 0.001 -o model")
    model = joblib.load("model")
    assert model.zero_based_ is True
    Path("test.svm").write_text("0 1:1\n0 11:2\n")
    out, _ = dbcd("predict model test.svm")
    assert_allclose(numbers(out), model.coef_[[1, 11]] * [1, 2] + model.intercept_)
    out, _ = dbcd("predict model test.svm --zero-based no")
    assert_allclose(numbers(out), model.coef_[[0, 10]] * [1, 2] + model.intercept_)


def test_narrower_and_wider_test_files(dbcd):
    dbcd(LASSO)
    model = joblib.load("model")
    Path("narrow").write_text("0 1:1\n0 2:3\n")
    Path("wide").write_text("0 1:1 13:5\n0 2:3 2000000000:5\n")
    narrow, wide = dbcd("predict model narrow"), dbcd("predict model wide")
    assert_allclose(numbers(narrow.out), model.coef_[:2] * [1, 3] + model.intercept_)
    assert wide.out == narrow.out
    assert narrow.err == ""
    assert "unseen features are ignored: 2 of them" in wide.err


def test_a_model_saved_from_python_needs_the_base(dbcd):
    model = ours.Lasso(alpha=0.01).fit(X, Y)
    joblib.dump(model, "model")
    assert "--zero-based" in dbcd("predict model values.svm", 2).err
    out, _ = dbcd("predict model values.svm --zero-based no")
    assert_allclose(numbers(out), model.predict(X))


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        ("", 2, "required"),
        ("fit values.svm -o out", 2, "--model"),
        ("fit missing --model lasso --alpha -1 -o out", 2, "--alpha: must be a number from 0 up"),
        ("fit missing --model lasso --tau 1.5 -o out", 2, "--tau: must be auto, a count"),
        ("fit missing --model lasso -C 1 -o out", 2, "-C does not apply to --model lasso"),
        ("fit missing --model svc --penalty l1 --loss hinge -o out", 2, "needs --loss"),
        ("fit missing --model lasso --overlap -o out", 2, "under mpirun"),
        ("fit missing --model lasso --torus-width 2 -o out", 2, "needs --exchange torus"),
        ("fit missing --model lasso -o out", 1, "missing: No such file"),
        ("fit bad --model lasso -o out", 1, "bad, line 2: index 3 has no value"),
        ("fit huge --model lasso -o out", 1, "huge, line 2: the index in '1000000000000:1' is abo"),
        ("fit empty --model lasso -o out", 1, "no rows in empty"),
        ("fit single --model svc -o out", 1, "class"),
        ("fit bad --model lasso -o nowhere/out", 1, "nowhere/out: the output's directory"),
        ("fit bad --model lasso -o /proc/out", 1, "/proc/out: the output's directory"),
        ("fit bad --model lasso -o out --checkpoint bad/in", 1, "Checkpoints cannot be written"),
        ("fit bad --model lasso -o out --checkpoint=", 2, "--checkpoint: needs"),
        ("fit bad --model lasso -o .", 1, "not a directory"),
        ("fit values.svm --model lasso -o ./values.svm", 1, "would replace an input"),
        ("predict values.svm model -o out", 1, "values.svm cannot be loaded as a model"),
        ("predict list values.svm -o out", 1, "holds a list"),
        ("predict model classes.svm -o out", 1, "index 0 appears"),
        ("predict model values.svm --method predict_proba", 2, "Lasso has no"),
        ("predict model values.svm -o model", 1, "would replace an input"),
    ],
)
def test_errors_are_one_line_and_change_no_file(dbcd, arguments, code, cause):
    dbcd(LASSO)
    joblib.dump([], "list")
    Path("bad").write_text("1 1:1\n1 3:\n")
    Path("huge").write_text(f"1 1:1\n1 {10**12}:1\n")
    Path("single").write_text("1 1:1\n1 2:1\n")
    Path("empty").touch()
    Path("out").write_text("old")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    out, err = dbcd(arguments, code)
    assert out == ""
    assert err.startswith("dbcd: error: ")
    assert err.count("\n") == 1
    assert cause in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("name", ["part.gz", "part.bz2", "part.XZ"])
def test_a_compressed_part_of_zero_bytes_is_named(dbcd, name):
    Path(name).touch()
    error = dbcd(f"fit values.svm {name} --model lasso --alpha 1 -o model", 1).err
    assert f"{name}: the file is damaged or cut short" in error


def test_the_checkpoint_folder_can_hold_the_output_but_not_be_it(dbcd):
    assert "not a directory" in dbcd("fit missing --model lasso --checkpoint a -o a", 1).err
    dbcd("fit values.svm --model lasso --alpha 0.1 --checkpoint b -o b/model")
    assert os.listdir("b") == ["model"]


def test_a_model_too_wide_for_the_machine_is_refused(dbcd, monkeypatch):
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 2**18, "SC_PAGE_SIZE": 2**12}.get)
    Path("stray").write_text("1 1:1\n2 50000000:1\n")
    assert "50,000,000 features needs" in dbcd("fit stray --model lasso -o model", 1).err


@pytest.mark.filterwarnings("default")
def test_an_unconverged_model_is_written_with_exit_code_3(dbcd):
    _, err = dbcd(f"{LASSO} --max-iter 1 --tau 1", 3)
    assert err.startswith("dbcd: warning: ")
    assert err.count("\n") == 1
    assert not joblib.load("model").converged_


@pytest.mark.parametrize(("error", "code"), [(OSError("disk full"), 1), (KeyboardInterrupt(), 130)])
def test_checkpoints_stay_until_the_model_is_written(dbcd, monkeypatch, error, code):
    def fail(model, file):
        file.write(b"half")
        raise error

    monkeypatch.setenv("DBCD_CHECKPOINT_SECONDS", "0")
    with monkeypatch.context() as patch:
        patch.setattr(joblib, "dump", fail)
        dbcd(f"{LASSO} --checkpoint saved", code)
    assert sorted(os.listdir()) == ["classes.svm", "saved", "values.svm"]
    assert os.listdir("saved")
    dbcd(f"{LASSO} --checkpoint saved")
    assert not os.listdir("saved")
    assert joblib.load("model").checkpoint_dir is None


def test_help_and_version(dbcd, monkeypatch):
    # As in the shell of an interactive job.
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert "mpirun -n 4 dbcd fit" in dbcd("--help").out
    assert "(for tweedie; default: 1.5)" in " ".join(dbcd("fit --help").out.split())
    assert "--trust" in dbcd("predict --help").out
    assert dbcd("--version").out == f"dbcd {ours.__version__}\n"


def test_progress_shows_on_a_terminal():
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "dbcd_sklearn", *LASSO.split()]
    shown = b""
    with subprocess.Popen(command, stderr=terminal) as process:
        os.close(terminal)
        with suppress(OSError):  # Linux reports the end of a terminal as an error.
            while text := os.read(screen, 4096):
                shown += text
    os.close(screen)
    assert process.returncode == 0
    for words in (b"Read 120 rows, 12 features", b"\rLasso: gap", b"Wrote model"):
        assert words in shown


def test_an_error_does_not_join_the_line_of_progress(dbcd, monkeypatch):
    def interrupted(*_):
        sys.stderr.write("\rLasso: gap")
        raise KeyboardInterrupt

    monkeypatch.setattr(ours.Lasso, "fit", interrupted)
    monkeypatch.setattr(type(sys.stderr), "isatty", lambda _: True)
    assert dbcd(LASSO, 130).err.endswith("gap\ndbcd: error: interrupted\n")


def test_ctrl_c_during_the_imports():
    script = """
import sys
class Interrupting:
    def find_spec(name, *_):
        if name == "numpy":
            raise KeyboardInterrupt
sys.meta_path.insert(0, Interrupting)
from dbcd_sklearn.cli import main
sys.exit(main(["--version"]))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert (run.returncode, run.stderr) == (130, b"")


WITHOUT_MPI = """
import sys
sys.modules["mpi4py"] = None
import joblib, numpy
model = joblib.load("model")
print(model.predict(numpy.zeros((1, 12)))[0])
model.fit(numpy.eye(3), [1, 2, 3])
"""


def test_ranks_fit_and_predict_as_one_process_does():
    lines = Path("values.svm").read_bytes().splitlines(keepends=True)
    Path("a.gz").write_bytes(gzip.compress(b"".join(lines[:100])))
    Path("b.gz").write_bytes(gzip.compress(b"".join(lines[100:])))
    arguments = LASSO.replace("values.svm", "a.gz b.gz")
    run = on_ranks(3, f"{arguments} --exchange ring --checkpoint saved -v")
    assert run.stderr.count("Read 120 rows") == run.stderr.count("Wrote model") == 1
    assert not os.listdir("saved")
    expected = linear_model.Lasso(alpha=0.01, tol=1e-12).fit(X, Y)
    assert_allclose(joblib.load("model").coef_, expected.coef_, atol=1e-4)

    alone = subprocess.run([sys.executable, "-c", WITHOUT_MPI], capture_output=True, check=True)
    assert float(alone.stdout) == pytest.approx(expected.intercept_, abs=1e-4)

    # The comment leaves the last rank without a row.
    Path("comment").write_text("#" * sum(map(len, lines)))
    run = on_ranks(3, "predict model a.gz b.gz comment")
    assert_allclose(numbers(run.stdout), expected.predict(X), atol=1e-3)


def test_an_error_on_one_rank_is_printed_once():
    with open("values.svm", "a") as file:
        file.write("1 2:x\n")
    run = on_ranks(2, LASSO, 1)
    assert [line for line in run.stderr.splitlines() if "dbcd:" in line] == [
        "dbcd: error: On rank 1: values.svm, line 121: the value in '2:x' is not a number."
    ]
    assert not Path("model").exists()


def test_a_torus_that_does_not_fit_is_a_wrong_argument():
    run = on_ranks(2, f"{LASSO} --exchange torus --torus-width 3", 2)
    assert run.stderr.count("dbcd: error: --torus-width 3 does not divide") == 1


STRANDED = """
import sys
from dbcd_sklearn.cli import command, main
command._GRACE_SECONDS = 0
if command.launched()[0] == 1:
    sys.modules["mpi4py"] = None
sys.exit(main())
"""


def test_a_rank_without_mpi_says_so_and_ends_the_job():
    run = mpirun(2, ["-c", STRANDED, *LASSO.split()])
    assert run.returncode != 0
    assert run.stderr.count("dbcd: error: On rank 1: The MPI backend needs mpi4py") == 1
