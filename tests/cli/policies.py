"""A table with every kind of column, and new rows with what training did not have."""

import io

import numpy as np
import pandas as pd

TARGETS = ("amount", "count", "yes", "grade")
TOWNS = ["Bern", "Zürich", "St. Gall", "Lyon", "=1+1", 'a,"b"', "(rare)", "", "Sion", "Chur"]
CHANCES = np.array([8, 8, 8, 8, 8, 8, 8, 8, 1, 1]) / 66


def _policies(n, seed):
    rng = np.random.default_rng(seed)
    age, town = rng.normal(45, 12, n).round(1), rng.choice(len(TOWNS), n, p=CHANCES)
    days, gaps = rng.integers(700, size=n), rng.random(n)
    note = [" ".join(rng.choice(["late", "paid", "new", "old", "car"], 3)) for _ in range(n)]
    score = (age - 45) / 20 + (gaps < 0.2) + days / 700 + ["late" in each for each in note]
    score += np.array([1, -1, 0.7, 0, 0, 0.5, -0.6, 0.8, 3, 3])[town] - 1.5
    years, noisy = rng.uniform(0.5, 2, n).round(2), score + rng.logistic(size=n) / 2
    return pd.DataFrame(
        {
            "age": np.select([gaps < 0.1, gaps < 0.2], [np.nan, -999], age),
            "town": np.array(TOWNS)[town],
            "size": rng.normal(size=n).round(2),
            "start": pd.Timestamp("2023-01-01") + pd.to_timedelta(days, "D"),
            "zip": rng.choice([1000, 2000, 3000], n),
            "note": note,
            "years": years,
            "amount": noisy,
            "count": rng.poisson(np.exp(score / 2) * years),
            "yes": np.where(noisy > 0, "yes", "no"),
            "grade": np.digitize(noisy, [-0.5, 0.5]) * 10,
        }
    )


TRAIN, NEW = _policies(330, 0), _policies(60, 1)
NEW.loc[:3, "town"] = ["Paris", "-999", "Sion", ""]
NEW.loc[2:5, "size"] = np.nan
NEW.loc[5:7, "start"] = pd.NaT
NEW.loc[7:9, "zip"] = 4000


def fit(dbcd, target, options, text=False):
    """Write train.csv, new.csv and model."""
    TRAIN.to_csv("train.csv", index=False)
    NEW.to_csv("new.csv", index=False)
    others = " ".join(f"--ignore {name}" for name in TARGETS if name not in target.split(","))
    others = others.replace("--ignore count", "--event event") if "cox" in options else others
    if "cox" in options:
        rows = TRAIN.assign(amount=np.exp(-TRAIN["amount"]), event=TRAIN["count"] > 0)
        rows.drop(columns="count").to_csv("train.csv", index=False)
    columns = f"--category zip --missing -999 {'--text' if text else '--ignore'} note {others}"
    dbcd(f"fit train.csv --target {target} {columns} --model {options} -o model")


def predicted(dbcd, method="predict"):
    """Give what `dbcd predict` makes of the new rows."""
    out = dbcd(f"predict model new.csv --method {method} --format csv").out
    return pd.read_csv(io.StringIO(out)).to_numpy().squeeze()
