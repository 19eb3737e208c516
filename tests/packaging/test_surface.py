"""A program that follows an earlier release's docs keeps working: what they show only grows."""

import json
from pathlib import Path

import pytest
import surface

import dbcd_sklearn

RELEASES = sorted(Path(__file__).parent.glob("surface-*.json"))


def broken(release):
    """Map each recorded fact that no longer holds to what it was and what it is."""
    now = surface.describe()
    recorded = json.loads(release.read_text())
    return {name: (was, now.get(name)) for name, was in recorded.items() if now.get(name) != was}


def test_nothing_public_is_removed_or_changed():
    assert RELEASES
    for release in RELEASES:
        assert broken(release) == {}


def test_only_what_the_docs_show_is_held_fixed():
    for release in RELEASES:
        assert surface.undocumented(json.loads(release.read_text())) == set()
    shown = {"Lasso(alpha)", "Lasso.fit(X)", "LassoCV.mse_path_ with 1 target", "dbcd fit --tune"}
    others = {"Lasso.get_metadata_routing(self)", "solver.Plan requires", "dbcd fit --tuner"}
    assert surface.undocumented(shown | others) == others


@pytest.mark.parametrize(
    ("replacement", "fact"),
    [
        (lambda X, self: None, "Lasso.predict(X)"),
        (lambda self, X, more: None, "Lasso.predict requires"),
        (lambda self, X, more=None: None, None),
    ],
)
def test_a_change_is_noticed_and_an_addition_is_not(monkeypatch, replacement, fact):
    replacement.__module__ = "dbcd_sklearn"
    monkeypatch.setattr(dbcd_sklearn.Lasso, "predict", replacement)
    monkeypatch.setattr(surface, "_fitted", lambda *_: {})
    about_predict = [name for name in broken(RELEASES[0]) if name.startswith("Lasso.predict")]
    assert fact in about_predict if fact else not about_predict
