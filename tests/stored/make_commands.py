"""Store a model of each kind that `dbcd fit` makes, and what the command prints for it.

`commands.json` lists each run with its output, so replaying them needs nothing but the command.
"""

import contextlib
import io
import json
import os
from datetime import date, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.datasets import dump_svmlight_file

from dbcd_sklearn.cli import main

TARGETS = ["cost", "claims", "time", "died", "lapsed", "grade", "years", "weight"]
#: What each model is fitted with, beside the options of its table.
FITS = {
    "lasso": "--target cost --model lasso --alpha 0.01 --weight weight",
    "elastic-net": "--target cost --model elastic-net --alpha 0.01 --float32",
    "group-lasso": "--target cost --model group-lasso --alpha 0.01",
    "lasso-cv": "--target cost --model lasso-cv --cv 3",
    "elastic-net-cv": "--target cost --model elastic-net-cv --cv 3",
    "linear": "--target cost --model linear",
    "ridge": "--target cost --model ridge",
    "ridge-classifier": "--target grade --model ridge-classifier --alpha 1",
    "svr": "--target cost --model svr",
    "quantile": "--target cost --model quantile --quantile 0.7 --alpha 0.01",
    "multi-task-lasso": "--target cost,claims --model multi-task-lasso --alpha 0.01",
    "multi-task-elastic-net": "--target cost,claims --model multi-task-elastic-net --alpha 0.01",
    "svc": "--target grade --model svc",
    "logistic": "--target grade --category grade --model logistic",
    "logistic-regression": "--target grade --model logistic-regression --min-count 12",
    "logistic-regression-cv": "--target lapsed --model logistic-regression-cv --cv 2 "
    "--scoring neg_log_loss",
    "poisson": "--target claims --model poisson --alpha 0.01",
    "cox": "--target time --event died --model cox --alpha 0.05",
    "validated": "--target cost --model lasso --tune --validate {new}",
    "exposed-poisson": "--target claims --model poisson --alpha 0.01 --weight weight",
    "exposed-gamma": "--target cost --model gamma --alpha 0.01",
    "exposed-tweedie": "--target claims --model tweedie --power 1.5 --alpha 0.01",
    "exposed-cox": "--target time --event died --model cox --alpha 0.05",
    "exposed-logistic": "--target lapsed --model logistic",
    "exposed-logistic-regression": "--target lapsed --model logistic-regression",
    "exposed-tuned": "--target claims --model poisson --l1-ratio 0.5 --tune --cv 3",
}
COLUMNS = "--category zip --text note --missing -999 --missing unknown"
#: The same rows as people write them, as they are typed, and with nothing to interpret.
ENDINGS = ("de.csv", "us.csv", "parquet", "plain.csv")


def draw(rng, n, is_new):
    """New rows leave the order of dates and the decimal mark open, and have unseen values."""
    days = [date(2023, 1, 1) + timedelta(int(d)) for d in rng.integers(700, size=n)]
    mass, share = rng.uniform(1, 9, n).round(1), rng.integers(1, 99, n) / 200
    years = rng.uniform(0.2, 6, n).round(2)
    return pd.DataFrame(
        {
            "mass": mass,
            "share": share,
            "price": rng.integers(1001, 9999, n) + (0 if is_new else 0.25),
            "length": rng.integers(1001, 9999, n) / (1 if is_new else 4),
            "day": [day.replace(day=day.day % 12 + 1) for day in days] if is_new else days,
            "age": rng.choice([-999, 20, 35, 50, 65], n),
            "zip": rng.choice(["01234", "1234", "007", "7", *["0007"] * is_new], n),
            "city": rng.choice(["Zürich", "NA", "unknown", "Paris", "", *["Rome"] * is_new], n),
            "garage": rng.random(n) < 0.5,
            "note": rng.choice(["good, and cheap", "bad; very bad", 'not "good"', "unknown"], n),
            "cost": (np.exp(0.2 * mass + share) * rng.gamma(8, 1 / 8, n)).round(2),
            "claims": rng.poisson(years * np.exp(0.15 * mass - share)),
            "time": rng.exponential(40 / mass).round(),
            "died": rng.integers(4, size=n).clip(0, 1),
            "lapsed": np.where(rng.random(n) < mass * years / 30, "yes", "no"),
            "grade": np.array(["A", "B", "C"])[(mass + rng.uniform(0, 2, n)).astype(int) // 4],
            "years": years,
            "weight": rng.integers(1, 4, n),
        }
    )


def write_tables(stem, frame):
    def spelled(name, form, german=False):
        texts = frame[name].map(form.format).str.replace(r"\.00\b", "", regex=True)
        return texts.str.translate(str.maketrans(",.", ".,")) if german else texts

    frame.to_csv(f"{stem}.plain.csv", index=False)
    frame.assign(
        mass=spelled("mass", "{} kg"),
        share=frame["share"].map(lambda share: f"{100 * share:.1f}%"),
        price=spelled("price", "${:,.2f}"),
        length=spelled("length", "{:.2f}"),
        day=spelled("day", "{:%m/%d/%Y}"),
    ).to_csv(f"{stem}.us.csv", index=False)
    frame.assign(
        mass=spelled("mass", "{} kg", True),
        share=frame["share"].map(lambda share: f"{100 * share:.1f} %".replace(".", ",")),
        price=spelled("price", "{:,.2f} €", True),
        length=spelled("length", "{:,.2f}", True),
        day=spelled("day", "{:%d/%m/%Y}"),
    ).to_csv(f"{stem}.de.csv", index=False, sep=";", decimal=",", lineterminator="\r\n")
    typed = {name: pa.array(frame[name].tolist()) for name in frame}
    typed["price"] = pa.array([Decimal(f"{price:.2f}") for price in frame["price"]])
    typed["length"] = typed["length"].cast(pa.float32())
    typed["age"], typed["city"] = typed["age"].cast(pa.int16()), typed["city"].dictionary_encode()
    pq.write_table(pa.table(typed), f"{stem}.parquet")


def run(command):
    printed = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)
    with contextlib.redirect_stdout(printed):
        assert not main(command.split()), command
    return printed.buffer.getvalue().decode()


def fit_and_apply(name, fit, files):
    """Return the record of one model."""
    run(fit := f"fit {fit} -o {name}.joblib")
    commands = [f"predict {name}.joblib {file}" for file in files]
    if "logistic" in fit:
        commands.append(f"{commands[0]} --method predict_proba")
    if "logistic" in fit or "svc" in fit or "classifier" in fit:
        commands += [f"{each} --method decision_function" for each in commands[: len(files)]]
    commands.append(f"evaluate {name}.joblib {files[0]} --json")
    return {"fit": fit, "outputs": {command: run(command) for command in commands}}


def store_commands(folder, rng, only=None):
    (folder := folder / "commands").mkdir()
    before, records = os.getcwd(), {}
    os.chdir(folder)
    write_tables("train", train := draw(rng, 80, False))
    write_tables("new", new := draw(rng, 12, True))
    for k, (name, options) in enumerate(FITS.items()):
        if only and name not in only:
            continue
        ending = ENDINGS[k % len(ENDINGS)]
        options = options.format(new=f"new.{ending}") + " --exposure years" * ("exposed" in name)
        used = options.replace(",", " ").split()
        ignored = " ".join(f"--ignore {column}" for column in TARGETS if column not in used)
        files = dict.fromkeys([f"new.{ending}", "new.parquet", "new.plain.csv"])
        fit = f"train.{ending} {options} {COLUMNS} {ignored}"
        records[name] = fit_and_apply(name, fit, list(files))

    for stem, frame in (("train", train), ("new", new)):
        numbers = frame[["mass", "share", "years", "claims"]]
        numbers.to_csv(f"{stem}.tsv", sep="\t", index=False, header=False)
        X = numbers.to_numpy()[:, :3]
        dump_svmlight_file(X, frame["cost"], f"{stem}.0.svm", zero_based=True)
        dump_svmlight_file(X, frame["died"], f"{stem}.1.svm", zero_based=False)
    for name, ending, options in [
        ("exposed-no-header", "tsv", "--no-header --target 4 --exposure 3 --model poisson"),
        ("svmlight-lasso", "0.svm", "--model lasso --alpha 0.01"),
        ("svmlight-logistic", "1.svm", "--model logistic-regression"),
    ]:
        if not only:
            records[name] = fit_and_apply(name, f"train.{ending} {options}", [f"new.{ending}"])
    with open("commands.json", "w", encoding="utf-8") as file:
        json.dump(records, file, indent=1)
    os.chdir(before)
