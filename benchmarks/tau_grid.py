"""What a `GridSearchCV` over `tau` finds for the SVM on ranks, beside `tau="auto"`."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.model_selection import GridSearchCV

from benchmarks import output
from benchmarks.processes import call, world
from benchmarks.rank_fits import FITS, on_ranks, own_rows
from dbcd_sklearn import tuning

TAUS = ["auto", 0.003, 0.01, 0.03, 0.1, 0.3]
NAMES = ["imdb, `LinearSVC()`", "clicks, `LinearSVC(C=0.02)`"]


def _scores(model: Any, *_: Any) -> dict[str, float]:
    last = {key: float(model.history_[key][-1]) for key in ("passes", "exchanges", "bytes")}
    last["MB"] = last.pop("bytes") / world().size / 1e6
    return last | {"seconds": -tuning.neg_time_to_gap(model)}


def search(name: str, repeats: int) -> dict[str, list[float]]:
    """The least of each score for each `tau`. They take turns, so that noise hits all alike."""
    data, model = FITS[name]
    X, y = own_rows(data, skewed=False)
    all_rows = [(np.arange(len(y)), np.arange(1))]
    grid = {"tau": TAUS * repeats}
    found = GridSearchCV(on_ranks(model), grid, scoring=_scores, refit=False, cv=all_rows)
    results = found.fit(X, y).cv_results_
    return {
        key: results[f"mean_test_{key}"].reshape(repeats, -1).min(axis=0).tolist()
        for key in ("passes", "exchanges", "MB", "seconds")
    }


def main() -> None:
    small, rows = output.script_parser(__doc__).parse_args().small, []
    for name in NAMES[:1] if small else NAMES:
        timed = call(search, name, 1 if small else 5, ranks=2)
        counted = timed if small else call(search, name, 1, ranks=8)
        for k, tau in enumerate(TAUS):
            counts = counted["passes"][k], round(counted["exchanges"][k]), round(counted["MB"][k])
            rows.append(["" if k else name, tau, *counts, timed["seconds"][k]])
    header = ["fit", "`tau`", "passes on 8 ranks", "exchanges", "MB a rank", "seconds on 2 ranks"]
    output.publish(output.table(header, rows), "tuning.md", "tau", not small)


if __name__ == "__main__":
    main()
