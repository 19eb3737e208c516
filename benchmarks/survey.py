"""Large fits of every kind, beside scikit-learn's: where does changing the import not pay?

A seed and a number fix one fit of 1 to 20 million values: a model, a kind of data, a treatment of
its columns, a target, and a strength within 100 times of the usual one. Both sides keep their other
defaults and use one thread, and times are CPU seconds. A fit that passes the limit counts as that.

  FAILS   no convergence, an error, or the time limit
  WORSE   an objective above scikit-learn's by 1e-3 of it, or a held-out loss by 1e-2
  SLOWER  slower than a scikit-learn that reached the same objective
  DRAGS   over a second, and over twice as slow as a scikit-learn that stopped short of it
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from collections import Counter, defaultdict

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp, xlogy
from sklearn import linear_model, svm
from sklearn.feature_extraction.text import TfidfTransformer
from threadpoolctl import threadpool_limits

import dbcd_sklearn as d
from benchmarks.data import load_raw
from benchmarks.generators import clicks, correlated, embeddings, genotypes

MODELS = {  # name: class, kind of target, arguments
    "lasso": ("Lasso", "real", {}),
    "net": ("ElasticNet", "real", {}),
    "lasso-cv": ("LassoCV", "real", {}),
    "tasks": ("MultiTaskLasso", "reals", {}),
    "svr": ("LinearSVR", "real", {}),
    "quantile": ("QuantileRegressor", "real", {}),
    "poisson": ("PoissonRegressor", "count", {}),
    "gamma": ("GammaRegressor", "positive", {}),
    "svc": ("LinearSVC", "binary", {}),
    "svc-classes": ("LinearSVC", "classes", {}),
    "hinge": ("LinearSVC", "binary", dict(loss="hinge")),
    "l1-svc": ("LinearSVC", "binary", dict(penalty="l1")),
    "logistic": ("LogisticRegression", "binary", {}),
    "l1-logistic": ("LogisticRegression", "binary", dict(l1_ratio=1.0, solver="liblinear")),
    "multinomial": ("LogisticRegression", "classes", {}),
    "l1-multinomial": ("LogisticRegression", "classes", dict(l1_ratio=1.0, solver="saga")),
    "logistic-cv": ("LogisticRegressionCV", "binary", dict(scoring="neg_log_loss")),
}
RIDGES = {  # With --ridges, these take their place.
    "linear": ("LinearRegression", "real", {}),
    "ridge": ("Ridge", "real", {}),
    "ridge-targets": ("Ridge", "reals", {}),
    "ridge-classes": ("RidgeClassifier", "classes", {}),
    "ridge-cv": ("RidgeCV", "reals", {}),
}


def stored(name, n_rows, rng):
    X, y = load_raw(name)
    rows = rng.permutation(X.shape[0])[:n_rows]
    return X[rows], y[rows]


def scaled(X):
    return (X - X.mean(0)) / np.where(X.std(0) > 0, X.std(0), 1)


def text(rng):
    X, y = stored(rng.choice(["news20_bigram", "imdb_bigram"]), rng.choice([6000, 15000]), rng)
    X = X[:, np.sort(np.argsort(-X.getnnz(0))[: rng.choice([5000, 30_000, 150_000])])]
    return (
        (X, y, "word counts")
        if rng.random() < 0.3
        else (TfidfTransformer().fit_transform(X), y, "tf-idf")
    )


def pixels(rng):
    X, y = stored("mnist10k", rng.choice([3000, 10_000]), rng)
    return (X / 255, y, "pixels") if rng.random() < 0.5 else (scaled(X), y, "scaled pixels")


def forest(rng):
    X, y = stored("covtype", rng.choice([50_000, 200_000]), rng)
    return (X, y, "raw covtype") if rng.random() < 0.3 else (scaled(X), y, "scaled covtype")


def fields(rng):
    X, _ = clicks(
        rng.choice([60_000, 300_000]), rng.integers(10**6), scale=rng.choice([0.003, 0.03, 0.3])
    )
    if rng.random() < 0.5:
        return X, None, "one-hot fields"
    return (
        sp.hstack([X, rng.lognormal(size=(X.shape[0], 4)) * [1, 1, 3, 10]], format="csr"),
        None,
        "fields and amounts",
    )


def vectors(rng):
    return *embeddings(
        rng.choice([8000, 25_000]), rng.choice([384, 768]), rng.choice([5, 30]), rng.integers(10**6)
    ), "embeddings"


def markers(rng):
    return genotypes(rng.choice([600, 2000]), 10_000, rng.integers(10**6))[0], None, "genotypes"


def spectra(rng):
    return (
        correlated(
            *[(1000, 5000), (4000, 4000), (20_000, 500)][rng.integers(3)],
            rng.choice([0.5, 0.95]),
            rng.integers(10**6),
        )[0],
        None,
        "correlated",
    )


def target(X, labels, kind, rng):
    """Real labels where the data has them, else a noisy linear model of a tenth of the columns."""
    if labels is not None and kind in ("classes", "binary"):
        return (
            labels
            if kind == "classes"
            else np.isin(labels, rng.permutation(np.unique(labels))[::2]) * 1
        )
    k = 8 if kind in ("classes", "reals") else 1
    z = scaled(X @ (rng.normal(size=(X.shape[1], k)) * (rng.random((X.shape[1], 1)) < 0.1)))
    if labels is not None:
        z = scaled(z + rng.normal(size=(int(labels.max()) + 1, k))[labels.astype(int)])
    noisy, mean = z + 0.7 * rng.normal(size=z.shape), np.exp(z[:, 0].clip(-4, 4) / 2)
    return {
        "real": noisy[:, 0],
        "reals": noisy,
        "binary": (noisy[:, 0] > 0.5) * 1,
        "classes": noisy.argmax(1),
        "count": rng.poisson(mean),
        "positive": rng.gamma(2, mean),
    }[kind]


def draw(seed, number):
    rng, name = np.random.default_rng([seed, number]), list(MODELS)[number % len(MODELS)]
    estimator, kind, arguments = MODELS[name]
    makers = [pixels, forest, vectors, markers, spectra] + [text, text, fields, fields] * (
        kind != "reals"
    )
    X, labels, what = makers[rng.integers(len(makers))](rng)
    y, factor = target(X, labels, kind, rng), 10.0 ** int(rng.choice([-2, -1, 0, 0, 1, 2]))
    if name in ("lasso", "net", "tasks", "quantile"):
        top = np.linalg.norm((X.T @ (y - y.mean(0))).reshape(X.shape[1], -1), axis=1).max() / len(y)
        arguments = arguments | {"alpha": float(f"{top / 30 / factor**0.5:.2g}")}
    elif name.startswith("ridge") and name != "ridge-cv":
        arguments = {"alpha": factor}
    elif name != "linear" and not name.endswith("-cv"):
        arguments = arguments | (
            {"alpha": 1e-3 / factor} if kind in ("count", "positive") else {"C": factor}
        )
    return name, estimator, arguments, X, y, f"{name}, {what} {X.shape[0]}x{X.shape[1]} {arguments}"


def objective(name, model, X, y):
    if name == "ridge-cv":
        return -model.best_score_
    if name in RIDGES:
        y = np.where(y[:, None] == model.classes_, 1, -1) if name == "ridge-classes" else y
        errors = y - getattr(model, "decision_function", model.predict)(X)
        return (
            (errors**2).sum()
            + getattr(model, "alpha", 0) * (model.coef_**2).sum()
            + 1e-6 * (y**2).sum()
        )
    if name.endswith("-cv"):
        return (
            model.mse_path_.mean(1).min()
            if name == "lasso-cv"
            else -next(iter(model.scores_.values())).mean(0).max()
        )
    w, b = np.atleast_2d(model.coef_).astype(float), np.atleast_1d(model.intercept_).astype(float)
    z, both = X @ w.T + b, np.append(w, b)
    if name in ("lasso", "net", "tasks"):
        penalty = (
            model.l1_ratio * np.linalg.norm(w, axis=0).sum()
            + (1 - model.l1_ratio) * (w**2).sum() / 2
        )
        return ((y.reshape(z.shape) - z) ** 2).sum() / 2 / len(y) + model.alpha * penalty
    if name in ("poisson", "gamma"):
        mean = np.exp(z[:, 0])
        loss = (
            xlogy(y, y / mean) - y + mean if name == "poisson" else np.log(mean / y) + y / mean - 1
        )
        return loss.mean() + model.alpha * (w**2).sum() / 2
    if name in ("svr", "quantile"):
        loss = abs(y - z[:, 0])
        return (
            model.C * loss.sum() + both @ both / 2
            if name == "svr"
            else loss.mean() / 2 + model.alpha * abs(w).sum()
        )
    margins = z * np.where(y[:, None] == model.classes_[-len(w) :], 1, -1)
    if hasattr(model, "predict_proba"):
        loss = (
            np.logaddexp(0, -margins)
            if len(w) == 1
            else logsumexp(z, axis=1) - z[y[:, None] == model.classes_]
        )
        return model.C * loss.sum() + {
            "l1-logistic": abs(both).sum(),
            "l1-multinomial": abs(w).sum(),
        }.get(name, (w**2).sum() / 2)
    loss = np.maximum(0, 1 - margins) ** (1 if name == "hinge" else 2)
    return model.C * loss.sum() + (abs(both).sum() if name == "l1-svc" else both @ both / 2)


def fit(name, model, X, y, pipe):
    if "random_state" in model.get_params():
        model.set_params(random_state=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        model.fit(X, y)
        seconds = time.process_time() - start
    fault = "not converged" * any("Convergence" in w.category.__name__ for w in caught)
    pipe.send(
        (
            seconds,
            objective(name, model, X, y),
            fault,
            f"{getattr(model, 'solver_', '')} {np.max(getattr(model, 'n_iter_', 0))}".strip(),
        )
    )


def timed(name, model, X, y, limit):
    """CPU seconds, objective, fault and method, from a child that the kernel stops at the limit."""

    def child():
        resource.setrlimit(resource.RLIMIT_CPU, (limit + 1, limit + 1))
        fit(name, model, X, y, far)

    near, far = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    return (
        near.recv()
        if near.poll()
        else (limit, np.nan, "over the limit" if process.exitcode == -9 else "raised", "")
    )


def judge(seed, number, limit):
    name, estimator, arguments, X, y, label = draw(seed, number)
    ours, theirs = (
        getattr(d, estimator)(n_jobs=1, **arguments),
        getattr(svm if "SV" in estimator else linear_model, estimator)(**arguments),
    )
    (seconds, F, fault, how), (their_seconds, G, their_fault, _) = (
        timed(name, m, X, y, limit) for m in (ours, theirs)
    )
    slack = 1.01 if name.endswith("-cv") else 1.001
    lead, stopped_short = their_seconds / seconds, F * slack < G
    flags = ["FAILS"] if fault else ["WORSE"] if G * slack < F else []
    if not fault and lead < (0.5 if stopped_short else 1) and seconds > stopped_short:
        flags.append("DRAGS" if stopped_short else "SLOWER")
    line = f"{number} {'+'.join(flags)} {label}: {lead:.1f}x; {seconds:.2f} s {fault} ({how}); "
    line += f"theirs {their_seconds:.2f} s {their_fault}; F theirs/ours {G / F:.4f}"
    return name, flags, lead, line


def main():
    cli = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    cli.add_argument("first", type=int)
    cli.add_argument("last", type=int)
    cli.add_argument("--seed", type=int, default=0)
    cli.add_argument("--limit", type=int, default=20)
    cli.add_argument(
        "--ridges", action="store_true", help="draw least squares and the ridge models"
    )
    cli.add_argument(
        "--need", type=float, help="fail below this lead, or if too many fits are flagged"
    )
    args = cli.parse_args()
    if args.ridges:
        MODELS.clear()
        MODELS.update(RIDGES)
    warnings.simplefilter("ignore")
    tally, leads, n = Counter(), defaultdict(list), args.last - args.first + 1
    with threadpool_limits(1):
        d.LogisticRegression(n_jobs=1).fit([[0], [1]], [0, 1])  # The first fit imports the solver.
        for number in range(args.first, args.last + 1):
            name, flags, lead, line = judge(args.seed, number, args.limit)
            tally.update(flags)
            leads[name].append(np.log(lead))
            print(line, flush=True)
    print(*(f"{name} {np.exp(np.mean(logs)):.1f}x" for name, logs in leads.items()), sep="; ")
    lead = np.exp(np.mean(np.concatenate([*leads.values()])))
    print(
        f"of {n} fits",
        *(f"{tally[flag]} {flag}," for flag in ("FAILS", "WORSE", "SLOWER", "DRAGS")),
        f"lead {lead:.2f}x over all",
    )
    short = tally["WORSE"] or tally["FAILS"] > n / 50 or tally["SLOWER"] + tally["DRAGS"] > n / 25
    raise SystemExit(bool(args.need and (short or lead < args.need)))


if __name__ == "__main__":
    main()
