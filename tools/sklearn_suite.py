"""Run the installed scikit-learn's own tests with our estimators in place of its own.

    python tools/sklearn_suite.py [pytest options]

Only tests that call one of the replaced names are counted. Those of Crammer-Singer are left out.
The exit code is 1 if fewer than nine in ten pass, or if a test fails that `DIFFERENCES` does not
explain.
"""

import functools
import importlib
import inspect
import os
import sys
import tempfile
from collections import Counter

import pytest
from sklearn import linear_model, svm

import dbcd_sklearn

#: Each test module, and a word that the source of a test must hold for it to be run.
MODULES = {
    "sklearn.linear_model.tests.test_coordinate_descent": "",
    "sklearn.linear_model.tests.test_sparse_coordinate_descent": "",
    "sklearn.linear_model.tests.test_logistic": "",
    "sklearn.linear_model._glm.tests.test_glm": "",
    "sklearn.linear_model.tests.test_quantile": "",
    "sklearn.linear_model.tests.test_base": "",
    "sklearn.linear_model.tests.test_ridge": "",
    "sklearn.svm.tests.test_svm": "LinearSV",
}
LINEAR_MODELS = [
    "Lasso",
    "ElasticNet",
    "LassoCV",
    "ElasticNetCV",
    "lasso_path",
    "enet_path",
    "LogisticRegression",
    "LogisticRegressionCV",
    "MultiTaskLasso",
    "MultiTaskElasticNet",
    "MultiTaskLassoCV",
    "MultiTaskElasticNetCV",
    "PoissonRegressor",
    "QuantileRegressor",
    "GammaRegressor",
    "TweedieRegressor",
    "LinearRegression",
    "Ridge",
    "RidgeCV",
    "RidgeClassifier",
    "RidgeClassifierCV",
]

#: Why a test may fail. All but "internals" are headings of docs/migrating.md.
DIFFERENCES = {
    "test_1d_multioutput_enet_and_multitask_enet_cv": "Stopping",
    "test_1d_multioutput_lasso_and_multitask_lasso_cv": "Stopping",
    "test_asymmetric_error": "Stopping",
    "test_c_inf_no_warning": "Messages",
    "test_check_input_false": "Input is never overwritten",
    "test_check_solver_option": "Other arguments",
    "test_consistency_path": "Stopping",
    "test_elasticnet_precompute_gram_weighted_samples": "Stopping",
    "test_enet_alpha_max_sample_weight": "Stopping",
    "test_enet_coordinate_descent": "Iterations",
    "test_enet_coordinate_descent_raises_convergence": "Iterations",
    "test_enet_copy_X_False_check_input_False": "Input is never overwritten",
    "test_enet_float_precision": "Stopping",
    "test_enet_l1_ratio": "Messages",
    "test_enet_nonfinite_params": "Messages",
    "test_enet_ridge_consistency": "Stopping",
    "test_error_interior_point_future": "Other arguments",
    "test_get_default_scorer": "internals",
    "test_glm_log_regression": "Not supported",
    "test_inplace_data_preprocessing": "Input is never overwritten",
    "test_l1_ratio_None_deprecated": "Messages",
    "test_large_sparse_matrix": "Other arguments",
    "test_lasso_alpha_warning": "Messages",
    "test_lasso_dual_gap": "Stopping",
    "test_lassoCV_does_not_set_precompute": "internals",
    "test_lbfgs_solver_error": "Iterations",
    "test_liblinear_dual_random_state": "Other arguments",
    "test_liblinear_with_large_values": "Other arguments",
    "test_linalg_warning_with_newton_solver": "internals",
    "test_linear_svm_convergence_warnings": "Messages",
    "test_logistic_cv": "Stopping",
    "test_logistic_cv_multinomial_score": "internals",
    "test_logistic_regression_callback_support": "Iterations",
    "test_logistic_regression_callback_support_warning": "Messages",
    "test_logisticregression_warns_with_n_jobs": "Messages",
    "test_logisticregressioncv_warns_with_use_legacy_attributes": "Messages",
    "test_logreg_predict_proba_multinomial": "internals",
    "test_lr_scoring_warns": "Messages",
    "test_multi_task_lasso_and_enet": "Stopping",
    "test_n_iter": "Iterations",
    "test_newton_cholesky_fallback_to_lbfgs": "internals",
    "test_overrided_gram_matrix": "Messages",
    "test_path_function_deprecated_n_alphas": "Messages",
    "test_raises_value_error_if_positive_and_sparse": "Other arguments",
    "test_random_descent": "Stopping",
    "test_regularization_limits_ridge_gcv": "Messages",
    "test_ridge_classifier_cv_store_cv_results": "Not supported",
    "test_ridge_fit_intercept_sparse_error": "Other arguments",
    "test_ridge_fit_intercept_sparse_sag": "Messages",
    "test_ridge_positive_error_test": "Other arguments",
    "test_ridge_regression": "Other arguments",
    "test_ridgecv_alphas_zero": "Not supported",
    "test_ridgecv_sample_weight": "Not supported",
    "test_sparse_dense_descent_paths": "Stopping",
    "test_sparse_enet_coordinate_descent": "Iterations",
    "test_tweedie_link_argument": "Not supported",
    "test_tweedie_link_auto": "internals",
    "test_tweedie_score": "Not supported",
    "test_warm_start": "Iterations",
    "test_warm_start_convergence": "Iterations",
    "test_warm_start_convergence_with_regularizer_decrement": "Iterations",
    "test_warm_start_newton_solver": "Iterations",
}


class Tally:
    """A pytest plugin that selects the tests, and notes which of them reach our code."""

    def __init__(self):
        self.reached = False
        self.outcomes = []

    def swap(self):
        for module, names in ((linear_model, LINEAR_MODELS), (svm, ["LinearSVC", "LinearSVR"])):
            for name in names:
                ours = getattr(dbcd_sklearn, name)
                if "Regressor" in name:
                    # The tests of these make their data with the loss of scikit-learn's own class.
                    ours._get_loss = _loss_of(getattr(module, name))
                if inspect.isclass(ours):
                    ours.__init__ = self._noting(ours.__init__)
                    ours.fit = self._noting(ours.fit)
                setattr(module, name, ours if inspect.isclass(ours) else self._noting(ours))

    def _noting(self, function):
        @functools.wraps(function)
        def noted(*args, **kwargs):
            self.reached = True
            return function(*args, **kwargs)

        return noted

    def pytest_generate_tests(self, metafunc):
        if "global_random_seed" in metafunc.fixturenames:
            metafunc.parametrize("global_random_seed", [42])

    def pytest_collection_modifyitems(self, items):
        items[:] = [item for item in items if _is_in_scope(item)]

    def pytest_runtest_setup(self):
        self.reached = False

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, item):
        report = yield
        if report.failed or (report.when == "call" and report.passed and self.reached):
            self.outcomes.append((item.path.stem, item.originalname, report.passed))
        return report


def _loss_of(theirs):
    def get_loss(model):
        family = {
            name: getattr(model, name) for name in model.get_params().keys() & {"power", "link"}
        }
        return theirs(**family)._get_loss()

    return get_loss


def _is_in_scope(item):
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    words = f"{item.originalname} {parameters}".lower().replace("_", "")
    word = next(w for name, w in MODULES.items() if name.endswith(item.path.stem))
    return word in inspect.getsource(item.function) and "crammersinger" not in words


def main():
    tally = Tally()
    tally.swap()
    paths = [importlib.util.find_spec(name).origin for name in MODULES]
    with tempfile.TemporaryDirectory() as root:
        options = ["-c", os.devnull, "--rootdir", root, "--noconftest", "-p", "no:cacheprovider"]
        quiet = ["-q", "--tb=no", "-rN", "--disable-warnings"]
        status = pytest.main([*options, *quiet, *paths, *sys.argv[1:]], plugins=[tally])
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED) or not tally.outcomes:
        return 1

    failures = Counter(name for _, name, passed in tally.outcomes if not passed)
    for name, count in failures.items():
        print(f"{count:3} x {name}: {DIFFERENCES.get(name, 'UNEXPLAINED')}")
    for module, count in Counter(module for module, _, _ in tally.outcomes).items():
        n_passed = sum(passed for each, _, passed in tally.outcomes if each == module)
        print(f"{module}: {n_passed} of {count}")
    total = len(tally.outcomes)
    passed = total - failures.total()
    print(f"{passed} of {total} passed ({passed / total:.1%})")
    return int(passed < 0.9 * total or not failures.keys() <= DIFFERENCES.keys())


if __name__ == "__main__":
    sys.exit(main())
