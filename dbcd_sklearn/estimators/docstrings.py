"""The reference text of the arguments and attributes that several estimators share."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from textwrap import fill
from typing import Any, TypeVar

T = TypeVar("T", bound=Callable[..., Any])

#: Each argument's type and meaning. Its default is read from the signature.
_PARAMETERS = {
    "X": ("{array-like, sparse matrix} of shape (n_samples, n_features)", "Training data."),
    "y": ("array-like of shape (n_samples,)", "Targets."),
    "alpha": ("float", "Strength of the penalty. Zero gives least squares."),
    "alphas": (
        "int or array-like",
        "The strengths to try, or how many to space geometrically from the smallest that zeroes "
        "every penalised coefficient down to `eps` times that. None means 100.",
    ),
    "backend": (
        '"mpi", MPIBackend or None',
        "Fit over MPI ranks, which must all make the same call. None fits in this process.",
    ),
    "C": ("float", "Weight of the loss against the penalty. Smaller values regularise more."),
    "check_input": (
        "bool",
        "False trusts `precompute` and `Xy` instead of comparing them with the data. X and y are "
        "checked either way.",
    ),
    "checkpoint_dir": (
        "path or None",
        "A folder in which progress is saved periodically and on SIGTERM. The same fit resumes "
        "from it, and removes its files when it succeeds.",
    ),
    "class_weight": (
        'dict, "balanced" or None',
        'A factor on `C` for each class. "balanced" gives all classes the same total weight.',
    ),
    "coef_init": ("array-like of shape (n_features,) or None", "Where the first fit starts."),
    "copy_X": (
        "bool",
        "False permits overwriting X. The solver never needs to, so X is neither copied nor "
        "written under either value.",
    ),
    "cv": (
        "int, splitter, iterable or None",
        "The folds, as in scikit-learn; None means 5. Under MPI, indices count the rows of all "
        "ranks in rank order.",
    ),
    "eps": ("float", "Ratio of the smallest to the largest alpha of an automatic grid."),
    "fit_intercept": ("bool", "Whether to fit an intercept, which is not penalised."),
    "l1_ratio": ("float", "Share of the L1 norm in the penalty: 1 is pure L1, and 0 pure L2."),
    "lower_bounds": (
        "float, array-like of shape (n_features,) or None",
        "The least value of each coefficient, in the units of `coef_`; `-np.inf` sets none. The "
        "intercept has no bounds. A classifier must have two classes.",
    ),
    "max_iter": (
        "int or None",
        "Limit on the work for one problem, in passes over the data. A factorisation counts as at "
        "most 3. None sets no limit.",
    ),
    "n_alphas": ("int or None", "The older spelling of an integer `alphas`."),
    "n_jobs": (
        "int or None",
        "Cores to use, for threads, classes and folds together. None takes those that this "
        "process may use, and negative values count back from all as in joblib.",
    ),
    "penalty_weights": (
        "array-like of shape (n_features,) or None",
        "A non-negative factor on each feature's penalty, used as given. Zero leaves it free, "
        "and `np.inf` keeps it at zero.",
    ),
    "positive": ("bool", "Whether to keep the coefficients non-negative."),
    "precompute": (
        '"auto", bool or array-like of shape (n_features, n_features)',
        'Whether to work on a Gram matrix, or the matrix itself. "auto" decides from the shape '
        "and density of X. True and arrays cannot go with options that ask for rounds, such as an "
        "explicit `tau`. It picks the first method, which may hand over to another.",
    ),
    "random_state": (
        "int, RandomState or None",
        "Seeds the choice of blocks. The same seed, threads and ranks give identical results.",
    ),
    "return_n_iter": ("bool", "Whether to return the work done at each alpha too."),
    "rule": (
        '{"min", "1se"}',
        'Choose the alpha of least mean error, or with "1se" the largest alpha whose mean error '
        "is within one standard error of that.",
    ),
    "sample_weight": ("array-like of shape (n_samples,) or None", "Non-negative row weights."),
    "selection": ('{"cyclic", "random"}', 'The order of the sweeps of `step="search"`.'),
    "standardize": (
        "bool",
        "Fit as if a `StandardScaler` came first, centring only if there is an intercept. X is "
        "not copied, and the coefficients are in its own units.",
    ),
    "step": (
        '{"search", "eso"}',
        '"search" sweeps the blocks of a round in turn and scales their sum by a line search. '
        '"eso" updates them all from one iterate, with steps shortened by the factor `beta_`.',
    ),
    "tau": (
        '"auto", int or float',
        "Blocks that a rank updates between two exchanges: a count, or a fraction in (0, 1] of its "
        'share. A number selects the best method that has rounds; "auto" also allows the others.',
    ),
    "tol": (
        "float",
        "Stop when the duality gap is at most `tol` times the mean square of y, which is "
        "centred first if there is an intercept.",
    ),
    "upper_bounds": (
        "float, array-like of shape (n_features,) or None",
        "The greatest value of each coefficient; `np.inf` sets none.",
    ),
    "verbose": (
        "int",
        "1 shows the methods, the gap, its target and the time on standard error, and 2 prints "
        "every check. Only rank 0 prints.",
    ),
    "warm_start": ("bool", "Whether to start from the previous fit."),
    "working_set": ("bool", "Whether to solve on a growing subset of the blocks between checks."),
    "Xy": (
        "array-like of shape (n_features,) or None",
        "`X.T @ y`. It is compared with the data, and a mismatch is an error; the solver still "
        "forms its own products, on which its certificate rests.",
    ),
}

_ATTRIBUTES = """\
dual_gap_ : float or ndarray
    A bound on how far the objective is above its minimum, one per class or target if there are
    several. NaN where a gradient test had to stand in for it.
converged_ : bool
    Whether every model met `tol`.
solver_ : {"search", "eso", "gram", "lbfgs", "newton-cg", "newton", "sdca"}
    The method of the last step.
tau_ : int
    Blocks per rank in the last round.
beta_ : float or None
    The last round's step factor under `step="eso"`, else None.
history_ : dict of ndarray, or a list of them for several classes or targets
    The "time", "objective", "gap", "passes", "exchanges" and "bytes" at each check.
n_features_in_ : int
    Number of features, over all ranks.
feature_names_in_ : ndarray of shape (n_features,)
    Their names, if X had string column names."""

GRADIENT_TOL_ENTRY = (
    "float",
    "Stop when the duality gap is at most `tol` times the objective. At 1e-7 or less, a few more "
    "steps bring the gradient of the mean objective within `tol` too.",
)


def documented(**own: tuple[str, str]) -> Callable[[T], T]:
    """Fill `{parameters}` and `{attributes}` in a docstring. `own` adds or replaces entries."""

    def decorate(target: T) -> T:
        if target.__doc__ is None:  # python -OO
            return target
        entries = []
        for name, parameter in inspect.signature(target).parameters.items():
            kind, meaning = own.get(name) or _PARAMETERS[name]
            if parameter.default is not parameter.empty:
                kind += f", default={parameter.default!r}".replace("'", '"')
            stars = "**" if parameter.kind is parameter.VAR_KEYWORD else ""
            text = fill(meaning, 88, initial_indent="    ", subsequent_indent="    ")
            entries.append(f"{stars}{name} : {kind}\n{text}")
        target.__doc__ = (
            inspect.cleandoc(target.__doc__)
            .replace("{parameters}", "\n".join(entries))
            .replace("{attributes}", _ATTRIBUTES)
        )
        return target

    return decorate
