"""Progress lines and scikit-learn's callbacks."""

import re
import sys

import numpy as np
import pytest
from catalogue import data_for, every_model, make, plain_models
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dbcd_sklearn import Lasso, lasso_path

try:
    from sklearn import callback
except ImportError:
    callback = None

LINE = r"\w+.*: gap \S+, target \S+, [\d.]+ passes, [\d.]+ s"
needs_callbacks = pytest.mark.skipif(callback is None, reason="this scikit-learn has no callbacks")


@every_model
def test_verbose_shows_gap_target_and_time(name, capsys):
    X, y = data_for(name)
    quiet = make(name).fit(X, y)
    assert capsys.readouterr() == ("", "")
    model = make(name, verbose=2).fit(X, y)
    out, err = capsys.readouterr()
    lines = err.splitlines()
    assert not out
    assert len(lines) > len(model.history_["gap"])
    choices = [line for line in lines if re.match(r"\w+.*: Using .+, because .+\.$", line)]
    assert choices
    assert all(re.match(LINE, line) for line in lines if line not in choices)
    assert re.search(f"gap {re.escape(f'{model.dual_gap_:.2e}')}.*converged$", lines[-1])
    assert_array_equal(model.coef_, quiet.coef_)


def test_a_terminal_gets_one_line(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    lasso_path(*data_for("lasso"), alphas=5, verbose=True)
    err = capsys.readouterr().err
    choice, _line, end = err.split("\n")
    assert "Using one Gram matrix" in choice
    assert not end
    assert err.rpartition("\r")[2].startswith("lasso_path alpha 5 of 5: gap")


class Recorder(getattr(callback, "FitCallback", object)):
    def __init__(self, stop_after=None):
        self.events, self.models, self.stop_after = [], [], stop_after

    def setup(self, estimator, context):
        self.events.append("setup")

    def teardown(self, estimator, context):
        self.events.append("teardown")

    def on_fit_task_begin(self, estimator, context):
        self.events.append(f"begin {context.task_name}")

    def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
        self.events.append(f"end {context.task_name}")
        self.models.append(fitted_estimator)
        return len(self.models) == self.stop_after


@needs_callbacks
@pytest.mark.parametrize("n_classes", [2, 3])
@every_model
def test_callbacks_see_every_check(name, n_classes):
    X, y = data_for(name, n_classes=n_classes)
    recorder = Recorder()
    model = clone(make(name).set_callbacks(recorder)).fit(X, y)
    events = recorder.events
    assert events[:2] + events[-2:] == ["setup", "begin fit", "end fit", "teardown"]
    begun = [event[6:] for event in events if event.startswith("begin")]
    assert sorted(begun) == sorted(event[4:] for event in events if event.startswith("end"))
    histories = model.history_ if isinstance(model.history_, list) else [model.history_]
    assert begun.count("check") == sum(len(history["gap"]) for history in histories)
    shown = [seen for seen in recorder.models if seen is not None]
    assert all(seen.predict(X).shape == y.shape for seen in shown)
    assert_array_equal(shown[-2].coef_, model.coef_)
    # A fit that nobody watches may take a method that cannot be stopped.
    assert_allclose(model.coef_, make(name).fit(X, y).coef_, rtol=0, atol=1e-9)


@needs_callbacks
@plain_models
def test_a_callback_can_stop_the_fit(name):
    recorder = Recorder(stop_after=1)
    model = make(name).set_callbacks(recorder).fit(*data_for(name))
    assert not model.converged_
    assert len(model.history_["gap"]) == 1
    assert model.set_callbacks().fit(*data_for(name)).converged_


@needs_callbacks
def test_callbacks_are_torn_down_after_an_error():
    recorder = Recorder()
    with pytest.raises(ValueError, match="alpha"):
        Lasso(-1).set_callbacks(recorder).fit(*data_for("lasso"))
    assert recorder.events == ["setup", "teardown"]


@needs_callbacks
def test_callbacks_propagate_through_a_pipeline():
    class Propagated(Recorder, getattr(callback, "AutoPropagatedCallbackMixin", object)):
        max_propagation_depth = None

    recorder = Propagated()
    make_pipeline(StandardScaler(), make("lasso")).set_callbacks(recorder).fit(*data_for("lasso"))
    assert "end check" in recorder.events


@needs_callbacks
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", ["lasso", "lasso-cv"])
def test_callbacks_run_in_a_weighted_fit(name, routing):
    X, y = data_for(name)
    recorder = Recorder()
    with config_context(enable_metadata_routing=routing):
        make(name).set_callbacks(recorder).fit(X, y, np.linspace(1, 2, len(y)))
    assert "end check" in recorder.events
