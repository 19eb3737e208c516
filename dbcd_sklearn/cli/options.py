"""The command's arguments. Values are checked here, so that a typo is not found after the read."""

from __future__ import annotations

import argparse
import inspect
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from .. import (
    ElasticNet,
    ElasticNetCV,
    GammaRegressor,
    GroupLasso,
    Lasso,
    LassoCV,
    LinearSVC,
    LinearSVR,
    LogisticRegression,
    LogisticRegressionCV,
    MultiTaskElasticNet,
    MultiTaskLasso,
    PoissonRegressor,
    SparseLogisticRegression,
    TweedieRegressor,
    __version__,
)
from ..distributed.backend import EXCHANGES

MODELS: dict[str, Any] = {
    "lasso": Lasso,
    "elastic-net": ElasticNet,
    "group-lasso": GroupLasso,
    "lasso-cv": LassoCV,
    "elastic-net-cv": ElasticNetCV,
    "svc": LinearSVC,
    "logistic": SparseLogisticRegression,
    "logistic-regression": LogisticRegression,
    "logistic-regression-cv": LogisticRegressionCV,
    "svr": LinearSVR,
    "poisson": PoissonRegressor,
    "gamma": GammaRegressor,
    "tweedie": TweedieRegressor,
    "multi-task-lasso": MultiTaskLasso,
    "multi-task-elastic-net": MultiTaskElasticNet,
}

_EXIT_CODES = """\
exit codes:
  0  done
  1  failed; the output file is as it was
  2  wrong arguments
  3  the model was written, but the fit did not converge
"""

_EXAMPLES = """\
examples:
  dbcd fit reviews.csv --target liked --text review --model logistic -o model.joblib
  dbcd show model.joblib
  dbcd fit train.svm --model svc -C 0.1 -o model.joblib
  mpirun -n 4 dbcd fit train-*.svm.gz --model lasso --alpha 1e-3 \\
      --checkpoint ckpt/ -o model.joblib
  dbcd predict model.joblib test.svm -o predictions.txt
"""


class UsageError(Exception):
    """The arguments are wrong."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation in a job script would break when a later release adds an option.
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **settings
        )

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


def _number(kind: type, wanted: str, allowed: Callable[[float], bool]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            value = kind(text)
            if math.isfinite(value) and allowed(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return convert


_COUNT = _number(int, "a positive integer", lambda value: value > 0)
_FOLDS = _number(int, "an integer from 2 up", lambda value: value > 1)
_JOBS = _number(int, "an integer other than 0", lambda value: value != 0)
_SEED = _number(int, "an integer from 0 to 2**32 - 1", lambda value: 0 <= value < 2**32)
_POSITIVE = _number(float, "a positive number", lambda value: value > 0)
_NON_NEGATIVE = _number(float, "a number from 0 up", lambda value: value >= 0)
_RATIO = _number(float, "a number from 0 to 1", lambda value: 0 <= value <= 1)
_FRACTION = _number(float, "auto, a count, or a fraction in (0, 1]", lambda value: 0 < value <= 1)
_POWER = _number(float, "0, or a number from 1 to 2", lambda value: value == 0 or 1 <= value <= 2)
_LOSSES = {
    "svc": ("squared_hinge", "hinge"),
    "svr": ("epsilon_insensitive", "squared_epsilon_insensitive"),
}


def _ratios(text: str) -> list[float]:
    return [*map(_RATIO, text.split(","))]


def targets_of(options: argparse.Namespace) -> list[str]:
    """The columns to predict. Only a multi-task model reads commas as separating several."""
    return options.target.split(",") if options.model.startswith("multi-task") else [options.target]


def _tau(text: str) -> str | float:
    return text if text == "auto" else _COUNT(text) if text.isdigit() else _FRACTION(text)


def _output(text: str) -> str:
    return "/dev/stdout" if text == "-" else text


def _separator(text: str) -> str:
    if text not in ("tab", "\\t") and len(text) != 1:
        raise argparse.ArgumentTypeError(f"must be one character or tab, not {text!r}")
    return text if len(text) == 1 else "\t"


def _yes_or_no(text: str) -> bool:
    if text not in ("yes", "no"):
        raise argparse.ArgumentTypeError(f"must be yes or no, not {text!r}")
    return text == "yes"


def _off(parameter: str) -> dict[str, Any]:
    return {"dest": parameter, "action": "store_false"}


#: Options that set the estimator's parameter of the same name, or that of their `dest`.
_PARAMETERS: dict[str, tuple[str, dict[str, Any]]] = {
    "--alpha": ("strength of the penalty", {"type": _NON_NEGATIVE}),
    "-C": ("inverse strength of the penalty", {"type": _POSITIVE}),
    "--l1-ratio": ("share of L1 in the penalty", {"type": _RATIO, "metavar": "RATIO"}),
    "--group-size": ("features in a group", {"type": _COUNT, "dest": "groups", "metavar": "N"}),
    "--loss": (
        f"the loss: {', '.join([*_LOSSES['svc'], *_LOSSES['svr']])}",
        {"choices": [*_LOSSES["svc"], *_LOSSES["svr"]], "metavar": "NAME"},
    ),
    "--epsilon": ("errors up to this size cost nothing", {"type": _NON_NEGATIVE}),
    "--power": ("0, or the Tweedie power from 1 to 2", {"type": _POWER}),
    "--l1-ratios": (
        "shares of L1 to try, with commas between",
        {"type": _ratios, "metavar": "LIST"},
    ),
    "--penalty": ("the penalty", {"choices": ["l2", "l1"]}),
    "--class-weight": ("give all classes the same total weight", {"choices": ["balanced"]}),
    "--cv": ("number of folds", {"type": _FOLDS, "metavar": "N"}),
    "--positive": ("allow no negative coefficient", {"action": "store_true"}),
    "--no-intercept": ("fit no intercept", _off("fit_intercept")),
    "--standardize": ("penalise as if features had unit variance", {"action": "store_true"}),
    "--tol": ("relative duality gap at which to stop", {"type": _NON_NEGATIVE}),
    "--max-iter": ("most passes over the data", {"type": _COUNT, "metavar": "N"}),
    "--tau": ("blocks a rank updates in a round: auto, a count or a fraction", {"type": _tau}),
    "--step": ("the step rule", {"choices": ["search", "eso"]}),
    "--no-working-set": ("work on all blocks all the time", _off("working_set")),
}

_ROLES = {
    "--text": "a column of free text, for tf-idf",
    "--category": "a column of categories, though it may look like numbers",
    "--ignore": "a column to leave out",
}

_SPELLING: dict[str, dict[str, Any]] = {
    "--separator": {"type": _separator, "metavar": "CHAR", "help": "between fields, or `tab`"},
    "--decimal": {"choices": [".", ","], "metavar": "MARK", "help": "a point or a comma"},
    "--day-first": {"type": _yes_or_no, "metavar": "{yes,no}", "help": "in a date like 1/2/2024"},
    "--no-quotes": {**_off("quotes"), "help": "take quotes for ordinary characters"},
    "--encoding": {"metavar": "NAME", "help": "the code page of files that are not Unicode"},
}


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Read the arguments. For `fit`, `parameters` holds those given for the estimator."""
    parser = _Parser(
        prog="dbcd",
        description="Fit sparse linear models to tables or svmlight files, alone or under mpirun.",
        epilog=f"{_EXAMPLES}\n{_EXIT_CODES}",
    )
    parser.add_argument("--version", action="version", version=f"dbcd {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    flags = _add_fit(commands)
    _add_predict(commands)
    _add_show(commands)
    options = parser.parse_args(arguments)
    if options.command == "fit":
        options.parameters = {name: getattr(options, name) for name in flags if name in options}
        _check_fit(options, flags)
    return options


def mpi_choice(arguments: Sequence[str] | None) -> str:
    """Read `--mpi` alone, since it decides which process reports any other wrong argument."""
    parser = _Parser(add_help=False)
    _add_mpi(parser)
    try:
        return str(parser.parse_known_args(arguments)[0].mpi)
    except UsageError:
        return "auto"


def _add_fit(commands: Any) -> dict[str, str]:
    """Describe `dbcd fit`, and return the option that sets each parameter."""
    parser = commands.add_parser(
        "fit",
        help="fit a model and save it",
        usage="%(prog)s FILE [FILE ...] [--target COLUMN] --model NAME -o MODEL [options]",
        description="Fit a model and save it. Under mpirun, each rank reads a share of the rows.",
        epilog=_EXIT_CODES,
    )
    add = parser.add_argument
    _add_files(parser)
    add("--model", required=True, choices=MODELS, metavar="NAME", help=", ".join(MODELS))
    add("-o", "--output", type=_output, required=True, metavar="MODEL", help="the file to write")
    add("--checkpoint", metavar="DIR", help="save progress here, and resume from it")
    add("--seed", type=_SEED, default=0, metavar="N", help="of the random choices (default: 0)")
    _add_shared(parser)

    add("--float32", action="store_true", help="keep values in single precision, to save memory")

    add = parser.add_argument_group("tables").add_argument
    add("--target", metavar="COLUMN", help="the column to predict; it makes the files tables")
    for flag, text in _ROLES.items():
        add(flag, action="append", default=[], metavar="COLUMN", help=f"{text}; may be repeated")
    _add_spelling(parser)

    add = parser.add_argument_group("svmlight files").add_argument
    add("--n-features", type=_COUNT, metavar="N", help="width (default: that of the files)")
    add(
        "--zero-based",
        choices=["auto", "yes", "no"],
        default="auto",
        help="whether indices start at 0 (default: yes if any file uses index 0)",
    )

    add = parser.add_argument_group("model and solver").add_argument
    flags = {}
    for flag, (text, settings) in _PARAMETERS.items():
        action = add(flag, *["--C"] * (flag == "-C"), default=argparse.SUPPRESS, **settings)
        action.help = text + _scope(action.dest, takes_value="action" not in settings)
        flags[action.dest] = flag

    add = parser.add_argument_group("under mpirun").add_argument
    add(
        "--exchange",
        choices=EXCHANGES,
        default="allreduce",
        help="how changes spread among the ranks (default: allreduce)",
    )
    add("--overlap", action="store_true", help="compute while messages move")
    add(
        "--torus-width", type=_COUNT, metavar="N", help="ranks in a group of the torus (default: 2)"
    )
    return flags


def _add_predict(commands: Any) -> None:
    parser = commands.add_parser(
        "predict",
        help="apply a saved model",
        usage="%(prog)s MODEL FILE [FILE ...] [-o OUTPUT] [options]",
        description=(
            "Write one line for each row of the files, in order.\n"
            "Loading a model runs code from its file: use only models that you trust."
        ),
    )
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file written by `dbcd fit`")
    _add_files(parser)
    add("-o", "--output", type=_output, help="the text file to write (default: standard output)")
    add(
        "--method",
        choices=["predict", "decision_function", "predict_proba"],
        default="predict",
        metavar="NAME",
        help="predict (the default), decision_function or predict_proba",
    )
    add(
        "--zero-based",
        choices=["auto", "yes", "no"],
        default="auto",
        help="whether indices start at 0 (default: as a comment states, or as in training)",
    )
    _add_shared(parser)
    _add_spelling(parser)


def _add_show(commands: Any) -> None:
    parser = commands.add_parser(
        "show",
        help="describe a saved model",
        description=(
            "Print a model's settings, its duality gap and its largest coefficients.\n"
            "Loading a model runs code from its file: use only models that you trust."
        ),
    )
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file written by `dbcd fit`")
    add("--top", type=_COUNT, default=20, metavar="N", help="coefficients to list (default: 20)")


def _add_spelling(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("CSV and TSV files (default: as the top of each file shows)")
    for flag, settings in _SPELLING.items():
        group.add_argument(flag, default=None, **settings)


def _add_files(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="Parquet, CSV, TSV, a folder of those, or svmlight; - is standard input",
    )


def _add_mpi(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--mpi",
        choices=["auto", "yes", "no"],
        default="auto",
        help="whether this process is one of several ranks (default: as its launcher says)",
    )


def _add_shared(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--n-jobs", type=_JOBS, metavar="N", help="threads per rank (default: its share of cores)"
    )
    _add_mpi(parser)
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "-v",
        "--verbose",
        action="store_true",
        default=None,
        help="show progress (default: on a terminal, which mpirun hides)",
    )
    add("-q", "--quiet", dest="verbose", action="store_false", default=None, help="show none")


def _defaults(parameter: str) -> dict[str, Any]:
    """Map the models that take a parameter to their default for it."""
    taken = {name: inspect.signature(model).parameters for name, model in MODELS.items()}
    found = {name: known[parameter].default for name, known in taken.items() if parameter in known}
    return {name: default for name, default in found.items() if default != "deprecated"}


def _scope(parameter: str, takes_value: bool) -> str:
    defaults = _defaults(parameter)
    notes = [] if len(defaults) == len(MODELS) else [f"for {', '.join(defaults)}"]
    values = [v for v in dict.fromkeys(defaults.values()) if v not in (None, "warn")]
    if takes_value and values:
        notes.append(f"default: {' or '.join(map(str, values))}")
    return f" ({'; '.join(notes)})" if notes else ""


def check_format(options: argparse.Namespace, is_table: bool, reason: str) -> None:
    """Refuse the options of the other format. `reason` is completed by the format's name."""
    given = vars(options)
    if is_table:
        wrong = ["--n-features"] * (given.get("n_features") is not None)
        wrong += ["--zero-based"] * (options.zero_based != "auto")
    else:
        names = {flag: flag.removeprefix("--").removeprefix("no-") for flag in _ROLES | _SPELLING}
        wrong = [f for f, n in names.items() if given.get(n.replace("-", "_")) not in (None, [])]
    if wrong:
        kinds = ("svmlight files", "tables")
        raise UsageError(
            f"{wrong[0]} is for {kinds[not is_table]}, but {reason} {kinds[is_table]}."
        )


def _check_fit(options: argparse.Namespace, flags: dict[str, str]) -> None:
    is_table = options.target is not None
    check_format(options, is_table, f"{'with' if is_table else 'without'} --target these are")
    roles = Counter([*{*options.text}, *{*options.category}, *{*options.ignore}])
    if options.model.startswith("multi-task") and not is_table:
        raise UsageError(f"--model {options.model} needs tables, and --target FIRST,SECOND,...")
    if is_table:
        roles.update(name for name in targets_of(options) if name not in options.category)
    if twice := [name for name, count in roles.items() if count > 1]:
        raise UsageError(
            f"Column {twice[0]!r} is given to two of --target, --text, --category and --ignore."
        )
    for parameter in options.parameters:
        if options.model not in (models := _defaults(parameter)):
            raise UsageError(
                f"{flags[parameter]} does not apply to --model {options.model}, "
                f"only to {', '.join(models)}."
            )
    if (loss := options.parameters.get("loss")) and loss not in _LOSSES[options.model]:
        raise UsageError(
            f"--model {options.model} takes --loss {' or '.join(_LOSSES[options.model])}."
        )
    if options.parameters.get("penalty") == "l1" and options.parameters.get("loss") == "hinge":
        raise UsageError("--penalty l1 needs --loss squared_hinge.")
    if options.checkpoint == "":
        raise UsageError("--checkpoint needs the name of a folder, and got an empty one.")
    if options.torus_width and options.exchange != "torus":
        raise UsageError("--torus-width needs --exchange torus.")
