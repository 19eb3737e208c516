"""Search for the tau that reaches the duality gap soonest, and see what tau trades."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.preprocessing import OneHotEncoder

from dbcd_sklearn import LinearSVC, tuning

# A click log: ten categorical fields, in each of which a few levels are very frequent.
rng = np.random.default_rng(0)
codes = np.geomspace(3, 10_000, 10) ** rng.random((100_000, 10))
X = OneHotEncoder().fit_transform(codes.astype(int))
y = X @ rng.normal(0, 0.3, X.shape[1]) + rng.logistic(size=len(codes)) > 0


def last(count):
    """A scorer that reports a count of the fit's work."""
    return lambda model, X, y: model.history_[count][-1]


# Every tau gives the same model, so score the time. The held-out rows play no part in that.
# One worker has nothing to exchange, so this takes four threads.
taus = [0.003, 0.03, 0.3]
search = GridSearchCV(
    LinearSVC(C=0.2, n_jobs=4, random_state=0),
    {"tau": taus},
    scoring={"speed": tuning.neg_time_to_gap, "passes": last("passes"), "sums": last("exchanges")},
    refit="speed",
    cv=ShuffleSplit(n_splits=1, test_size=0.01, random_state=0),
).fit(X, y)
speeds, passes, exchanges = (search.cv_results_[f"mean_test_{name}"] for name in search.scoring)
print("fastest:", search.best_params_)

# A small tau needs fewer passes over the data, and a large one fewer exchanges.
figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
axes.semilogx(exchanges, passes, "o-")
axes.set(xlabel="exchanges", ylabel="passes over the data", xmargin=0.2, ymargin=0.15)
for tau, speed, *point in zip(taus, speeds, exchanges, passes, strict=True):
    print(f"tau = {tau}: {point[1]:.1f} passes, {point[0]:.0f} exchanges, {-speed:.3f} s")
    axes.annotate(f"tau = {tau}", point, xytext=(4, 6), textcoords="offset points")
plt.show()
