"""Price insurance policies that ran for different times, and let no past claim earn a discount."""

import numpy as np

from dbcd_sklearn import PathSearchCV, PoissonRegressor, matrices

rng = np.random.default_rng(0)
n = 20_000
years = rng.uniform(0.05, 1, n)
past_claims, region = rng.poisson(0.4, n).clip(max=3), rng.integers(30, size=n)
true_rates = 0.3 * 1.4**past_claims * np.where(region < 3, 1.8, 1)
claims = rng.poisson(years * true_rates)

# Three columns mark 1, 2 and 3 past claims; a negative code sets none. Then come the regions.
X = matrices.one_hot(np.c_[past_claims - 1, region])
lower = np.r_[np.zeros(3), np.full(30, -np.inf)]

search = PathSearchCV(PoissonRegressor(l1_ratio=1, lower_bounds=lower), 20, eps=0.01, cv=3)
search.fit(X, claims, offset=np.log(years))

factors = np.exp(search.best_estimator_.coef_)
expected = search.predict(X, offset=np.log(years))
print("factors for 1, 2 and 3 past claims:", factors[:3].round(2))
print("regions with a surcharge of over 20%:", np.flatnonzero(factors[3:] > 1.2))
print(f"{claims.sum()} claims, and {expected.sum():.0f} expected")
print("claims per year of the first policies:", search.predict(X[:3], offset=0).round(2))
