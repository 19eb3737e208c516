"""Threads, forks and interruptions."""

import os
import signal
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
from catalogue import MODELS, assert_same_model, data_for, every_model, make
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_info, threadpool_limits

from dbcd_sklearn import Lasso
from dbcd_sklearn.estimators.fitting import tasks
from dbcd_sklearn.estimators.paths import following
from dbcd_sklearn.kernels import runtime
from dbcd_sklearn.kernels.descent.gram_path import GramPath
from dbcd_sklearn.solver import driver
from dbcd_sklearn.solver.paths import shared_gram

#: Large enough for the solver to use its threads, and for classes and folds to share them.
LARGE = {"n_samples": 2500, "n_features": 150, "n_classes": 3}


def run_script(source):
    return subprocess.run(
        [sys.executable, "-c", textwrap.dedent(source)],
        cwd=os.path.dirname(__file__),
        env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
        capture_output=True,
        text=True,
        timeout=120,
    )


@pytest.mark.parametrize("tau", ["auto", 0.5])
@every_model
def test_a_seed_fixes_the_result_beside_other_fits(name, tau):
    X, y = data_for(name, **LARGE)
    X = sparse.csr_array(X)
    options = {"C": 0.01} if "C" in MODELS[name].get_params() else {}

    def fit(_):
        return make(name, n_jobs=2, tol=1e-3, tau=tau, **options).fit(X, y).coef_

    alone = fit(None)
    with ThreadPoolExecutor(2) as pool:
        for coef in pool.map(fit, range(2)):
            assert_array_equal(coef, alone)


def test_a_cyclic_fit_repeats_without_a_seed():
    X, y = data_for("lasso")
    assert_array_equal(*(Lasso(0.01, tau=3).fit(X, y).coef_ for _ in range(2)))


@pytest.fixture
def solves(monkeypatch):
    """Record the thread that starts each solve, and the threads that it may use."""
    seen, solve = [], tasks.solutions_of

    def spy(session, task, settings, *rest):
        seen.append((threading.get_ident(), settings.n_threads))
        return solve(session, task, settings, *rest)

    for module in (tasks, following):
        monkeypatch.setattr(module, "solutions_of", spy)
    return seen


@pytest.mark.parametrize("name", ["logistic", "lasso-cv"])
def test_classes_and_folds_divide_the_budget(name, solves):
    X, y = data_for(name, **LARGE)
    shared = make(name, n_jobs=2).fit(X, y)
    workers = {thread for thread, _ in solves[:3]}
    assert threading.get_ident() not in workers
    assert len(workers) <= 2
    assert [n_threads for _, n_threads in solves[:3]] == [1, 1, 1]
    assert_same_model(shared, make(name, n_jobs=1).fit(X, y))


def test_a_search_does_not_oversubscribe():
    class Reporting(Lasso):
        def _solve(self, session, **options):
            return {**super()._solve(session, **options), "threads_": session.settings.n_threads}

    search = GridSearchCV(
        Reporting(), {"tau": [1, 2]}, n_jobs=2, cv=2, scoring=lambda model, X, y: model.threads_
    )
    search.fit(*data_for("lasso"))
    allowed = int(os.environ.get("OMP_NUM_THREADS", max(joblib.cpu_count() // 2, 1)))
    assert 1 <= search.cv_results_["mean_test_score"].max() <= allowed


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_fit_after_a_threaded_fit():
    result = run_script(f"""
        import os, signal
        from catalogue import MODELS, data_for, make

        def fit_all():
            for name in MODELS:
                for n_classes in (2, 3):
                    X, y = data_for(name, **{{**{LARGE}, "n_classes": n_classes}})
                    make(name, n_jobs=2, tol=0.1, tau=1.0).fit(X / 10, y)

        fit_all()
        if os.fork() == 0:
            signal.alarm(60)
            fit_all()
            os._exit(0)
        print(os.wait()[1])
    """)
    assert result.stdout.strip() == "0", result.stderr


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_ends_a_fit_and_its_workers():
    """The fits would run for hours, so only the interrupt lets the script end."""
    result = run_script(f"""
        import signal, threading, time
        from catalogue import MODELS, data_for, make

        signal.signal(signal.SIGINT, signal.default_int_handler)
        for name in MODELS:
            X, y = data_for(name, **{LARGE})
            X += 1e3 * X[:, :1]
            model = make(name, step="eso", tau=1.0, working_set=False, max_iter=None, n_jobs=2)
            main = threading.get_ident()
            threading.Timer(0.15, signal.pthread_kill, (main, signal.SIGINT)).start()
            try:
                model.fit(X, y)
            except KeyboardInterrupt:
                print(name, hasattr(model, "coef_"))
            while threading.active_count() > 1:
                time.sleep(0.01)
    """)
    assert result.stdout.splitlines() == [f"{name} False" for name in MODELS], result.stderr


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("name", ["logistic", "lasso-cv"])
def test_blas_has_one_thread_in_a_fit_and_the_users_limit_after(name, monkeypatch):
    X, y = data_for(name, **{**LARGE, "n_classes": 6})
    inside, solve_path = set(), driver.solve_path

    def spy(data, problem, strengths, settings, start, observer):
        def look(progress):
            inside.update(blas_threads())
            return False

        return solve_path(data, problem, strengths, settings, start, look)

    def spy_on_kernel(*arguments):
        inside.update(blas_threads())
        return GramPath(*arguments)

    def fit(_=None):
        make(name, n_jobs=2, tol=0.1).fit(X, y)

    monkeypatch.setattr(driver, "solve_path", spy)
    monkeypatch.setattr(shared_gram, "GramPath", spy_on_kernel)
    with threadpool_limits(3, "blas"):
        fit()
        assert blas_threads() == {3}
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(fit, range(2)))
        assert blas_threads() == {3}
    assert inside == {1}


def test_a_fit_in_a_thread_leaves_the_user_in_control_of_blas():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(Lasso().fit, *data_for("lasso")).result()
        with threadpool_limits(3, "blas"):
            assert blas_threads() == {3}


linux_openmp = pytest.mark.skipif(
    sys.platform != "linux" or not runtime.has_openmp(), reason="needs GNU OpenMP on Linux"
)


@linux_openmp
@pytest.mark.parametrize("parent_uses_openmp", [True, False])
def test_a_forked_child_can_be_the_first_to_import(parent_uses_openmp):
    result = run_script(f"""
        import ctypes, os, signal
        if {parent_uses_openmp}:
            nothing = ctypes.cast(ctypes.CDLL(None).getpid, ctypes.c_void_p)
            ctypes.CDLL("libgomp.so.1").GOMP_parallel(nothing, None, 2, 0)
        if os.fork() == 0:
            signal.alarm(60)
            from catalogue import data_for, make
            from dbcd_sklearn.kernels.runtime import team_size
            make("lasso", n_jobs=2, tol=0.1, tau=1.0).fit(*data_for("lasso", **{LARGE}))
            os._exit(team_size(2))
        print(os.waitstatus_to_exitcode(os.wait()[1]))
    """)
    assert result.stdout.strip() == ("1" if parent_uses_openmp else "2"), result.stderr


@linux_openmp
@pytest.mark.parametrize(
    ("variable", "value", "first"),
    [
        ("OMP_PROC_BIND", "true", "sklearn.cluster"),
        ("OMP_PLACES", "threads", "dbcd_sklearn.kernels"),
    ],
)
def test_bound_threads_use_all_their_cores(variable, value, first):
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("needs two cores")
    result = run_script(f"""
        import os
        cores = set(sorted(os.sched_getaffinity(0))[:2])
        os.sched_setaffinity(0, cores)
        os.environ.pop("OMP_NUM_THREADS", None)
        os.environ["{variable}"] = "{value}"
        import {first}
        from catalogue import data_for, make
        from dbcd_sklearn.distributed import cores as budget
        from dbcd_sklearn.estimators.fitting import tasks

        def every_thread():
            return {{int(thread) for thread in os.listdir("/proc/self/task")}}

        budget.cpu_quota = lambda: None
        solve, seen, before = tasks._solve, [], every_thread()

        def spy(session, task, settings, *rest):
            outcome = solve(session, task, settings, *rest)
            seen.append((settings.n_threads, os.sched_getaffinity(0)))
            return outcome

        tasks._solve = spy
        make("lasso", tol=0.1, tau=1.0).fit(*data_for("lasso", **{LARGE}))
        team = [0, *every_thread() - before]
        assert seen.pop()[0] == 2
        assert set().union(*map(os.sched_getaffinity, team)) == cores
        make("logistic", tol=0.1, tau=1.0).fit(*data_for("logistic", **{LARGE}))
        assert seen == [(1, cores)] * 3, seen
    """)
    assert result.returncode == 0, result.stderr


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_equal_fits_can_share_a_checkpoint_folder(tmp_path):
    result = run_script(f"""
        import multiprocessing
        from catalogue import data_for, make

        def fit(_):
            model = make("lasso", checkpoint_dir={str(tmp_path)!r})
            return model.fit(*data_for("lasso")).coef_.round(5).tobytes()

        with multiprocessing.get_context("fork").Pool(4) as pool:
            print(len(set(pool.map(fit, range(200)))))
    """)
    assert result.stdout.strip() == "1", result.stderr
    assert not list(tmp_path.iterdir())
