"""Find the variants that shorten survival, with age and sex kept in the model."""

import numpy as np

from dbcd_sklearn import CoxRegressor, fit_path, matrices

rng = np.random.default_rng(0)
n, n_variants, causal = 1500, 3000, [10, 500, 1200, 2900]
genotypes = rng.binomial(2, 0.3, (n, n_variants)).astype(np.int8)
covariates = np.c_[rng.normal(60, 10, n), rng.integers(2, size=n)]
log_risk = (covariates - [60, 0]) @ [0.05, 0.4] + 0.5 * genotypes[:, causal].sum(axis=1)
death, last_seen = rng.exponential(200 * np.exp(-log_risk)), rng.uniform(20, 120, n)
y = np.c_[np.ceil(np.minimum(death, last_seen)), death <= last_seen]  # Months, and the event.

# The genotypes stay at one byte each, and the covariates have no penalty.
X = matrices.hstack([covariates, genotypes])
model = CoxRegressor(penalty_weights=np.r_[0, 0, np.ones(n_variants)])
path = fit_path(model, X[:1200], y[:1200], 40, eps=0.05, validation=(X[1200:], y[1200:]))

best = path.model(path.best_index)
strongest = np.sort(np.argsort(-np.abs(best.coef_[2:]))[:4])
concordance = best.score(X[1200:], y[1200:])
print(f"the path stopped after {len(path.strengths)} strengths, at alpha = {best.alpha:.3g}")
print("hazard ratios for a year of age and for sex:", np.exp(best.coef_[:2]).round(2))
print(f"strongest variants: {strongest}; concordance on the validation rows: {concordance:.2f}")
