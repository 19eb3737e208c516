"""Small svmlight files with a known model, and ways to run the command on them."""

import os
import subprocess
import sys

import numpy as np
from sklearn.datasets import dump_svmlight_file

RNG = np.random.default_rng(0)
TEST = RNG.normal(size=(60, 5))
TRAIN = RNG.normal(size=(80, 5)) * [0, 1, 1, 1, 1]
COEF = np.array([0, 1, -2, 3, 0.5])
FIT = "--model lasso --alpha 1e-9 --tol 1e-12 -o model"


def dump(X, name, **options):
    dump_svmlight_file(X, X @ COEF, name, **options)


def predictions(output):
    return np.loadtxt(output.out.splitlines())


def command(arguments, data=b"", **variables):
    return subprocess.run(
        [sys.executable, "-m", "dbcd_sklearn", *arguments.split()],
        input=data,
        capture_output=True,
        timeout=60,
        env={**os.environ, **variables},
    )
