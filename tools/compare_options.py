"""Compare offsets and bounds with glum's, and Cox's model with scikit-survival's and glmnet's.

    python tools/compare_options.py PYTHON

`PYTHON` is an interpreter that has those packages; `benchmarks/setup_peers.sh` makes one. It need
not have this package. The exit code is 1 if a model differs.
"""

import json
import subprocess
import sys
from typing import Any

import numpy as np

#: The largest difference in a coefficient, an intercept or a concordance.
AGREEMENT = 1e-5
ALPHA, L1_RATIO = 0.02, 0.7
FAMILIES = ("normal", "poisson", "gamma", "tweedie (1.5)", "binomial")
RULES = ("efron", "breslow")

# The legacy generator gives the same numbers in every version of NumPy.
rng = np.random.RandomState(0)
X = rng.normal(size=(300, 20)) + 0.5 * rng.normal(size=(300, 1))
WEIGHT, OFFSET = rng.uniform(0.5, 2, 300), rng.normal(0, 0.5, 300)
Z = X[:, :5] @ [0.5, -0.5, 0.3, -0.4, 0.2] + OFFSET
COUNTS = rng.poisson(np.exp(Z)) * 1.0
TARGETS = dict(zip(FAMILIES, [COUNTS, COUNTS, COUNTS + 0.5, COUNTS, COUNTS > 0], strict=True))
TIMES = np.ceil(5 * rng.exponential(np.exp(-Z)))
SURVIVAL = np.rec.fromarrays([rng.rand(300) < 0.7, TIMES], names=["status", "time"])
LOWER, UPPER = np.sort(rng.normal(0, 0.3, (2, 20)), axis=0)
LOWER[::3], UPPER[::4] = -np.inf, np.inf
BOXES = {"no bounds": {}, "bounds": {"lower_bounds": LOWER, "upper_bounds": UPPER}}


def ours() -> dict[str, Any]:
    import dbcd_sklearn as dbcd

    found, shared = {}, {"l1_ratio": L1_RATIO, "tol": 1e-12}
    for family, power in zip(FAMILIES, (0, 1, 2, 1.5, None), strict=True):
        model: Any = dbcd.LogisticRegression(C=1 / (ALPHA * WEIGHT.sum()), **shared)
        if power is not None:
            model = dbcd.TweedieRegressor(power=power, alpha=ALPHA, **shared)
        for name, box in BOXES.items():
            model.set_params(**box).fit(X, TARGETS[family], WEIGHT, OFFSET)
            found[f"glum, {family}, offset, {name}"] = np.append(model.coef_, model.intercept_)
    for ties in RULES:
        model = dbcd.CoxRegressor(ALPHA, 0, ties, tol=1e-12).fit(X, SURVIVAL)
        found[f"scikit-survival, {ties}"] = np.append(model.coef_, model.score(X, SURVIVAL))
        model.set_params(**shared).fit(X, SURVIVAL, WEIGHT, OFFSET)
        found[f"glmnet, {ties}, weights, offset"] = model.coef_
    return found


def theirs() -> dict[str, Any]:
    import pandas as pd
    from glmnet.cox import CoxFamily
    from glmnet.paths.coxnet import CoxNet
    from glmnet.paths.fastnet import FastNetControl
    from glum import GeneralizedLinearRegressor
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    found = {}
    for family in FAMILIES:
        for name, box in BOXES.items():
            model = GeneralizedLinearRegressor(
                family=family, alpha=ALPHA, l1_ratio=L1_RATIO, gradient_tol=1e-9, **box
            ).fit(X, TARGETS[family] * 1.0, WEIGHT, OFFSET)
            found[f"glum, {family}, offset, {name}"] = np.append(model.coef_, model.intercept_)
    table = pd.DataFrame(SURVIVAL).astype(float).assign(weight=WEIGHT, offset=OFFSET)
    for ties in RULES:
        model = CoxPHSurvivalAnalysis(ALPHA * len(X), ties=ties, tol=1e-14).fit(X, SURVIVAL)
        found[f"scikit-survival, {ties}"] = np.append(model.coef_, model.score(X, SURVIVAL))
        path = CoxNet(
            family=CoxFamily(tie_breaking=ties, event_id="time", status_id="status"),
            lambda_values=ALPHA * np.array([4.0, 2.0, 1.0]),
            alpha=L1_RATIO,
            weight_id="weight",
            offset_id="offset",
            standardize=False,
            control=FastNetControl(fdev=0, devmax=1, thresh=1e-18),
        ).fit(X, table)
        found[f"glmnet, {ties}, weights, offset"] = path.coefs_[-1]
    return found


def main(arguments: list[str]) -> int:
    if arguments == ["--as-peer"]:
        print(json.dumps({name: values.tolist() for name, values in theirs().items()}))
        return 0
    if len(arguments) != 1:
        print(__doc__, file=sys.stderr)
        return 2
    command = [arguments[0], __file__, "--as-peer"]
    peers = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    differences = {name: np.abs(values - peers[name]).max() for name, values in ours().items()}
    for name, difference in differences.items():
        print(f"{name:45} {difference:8.1e}{'' if difference <= AGREEMENT else '  DIFFERS'}")
    return int(not all(difference <= AGREEMENT for difference in differences.values()))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
