"""The command's arguments. Values are checked here, so that a typo is not found after the read."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from ..distributed.backend import EXCHANGES
from . import values
from .models import LOSSES, MODELS, defaults_of
from .usage import UsageError, check_fit, check_predict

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
  dbcd fit days/ --target click --model logistic --validate last.parquet -o model.joblib
  dbcd evaluate model.joblib test.parquet
  dbcd fit train.svm --model svc -C 0.1 -o model.joblib
  mpirun -n 4 dbcd fit train-*.svm.gz --model lasso --alpha 1e-3 \\
      --checkpoint ckpt/ -o model.joblib
  dbcd predict model.joblib test.svm -o predictions.txt
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation in a job script would break when a later release adds an option.
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **settings
        )

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


def _off(parameter: str) -> dict[str, Any]:
    return {"dest": parameter, "action": "store_false"}


#: Options that set the estimator's parameter of the same name, or that of their `dest`.
_PARAMETERS: dict[str, tuple[str, dict[str, Any]]] = {
    "--alpha": ("strength of the penalty, tuned unless given", {"type": values.NON_NEGATIVE}),
    "-C": ("inverse strength of the penalty, tuned unless given", {"type": values.POSITIVE}),
    "--l1-ratio": ("share of L1 in the penalty", {"type": values.RATIO, "metavar": "RATIO"}),
    "--group-size": (
        "features in a group",
        {"type": values.COUNT, "dest": "groups", "metavar": "N"},
    ),
    "--loss": (
        f"the loss: {', '.join([*LOSSES['svc'], *LOSSES['svr']])}",
        {"choices": [*LOSSES["svc"], *LOSSES["svr"]], "metavar": "NAME"},
    ),
    "--epsilon": ("errors up to this size cost nothing", {"type": values.NON_NEGATIVE}),
    "--power": ("0, or the Tweedie power from 1 to 2", {"type": values.POWER}),
    "--quantile": ("the quantile to predict", {"type": values.QUANTILE, "metavar": "Q"}),
    "--ties": ("the rule for events at one time", {"choices": ["efron", "breslow"]}),
    "--l1-ratios": (
        "shares of L1 to try, with commas between",
        {"type": values.ratios, "metavar": "LIST"},
    ),
    "--penalty": ("the penalty", {"choices": ["l2", "l1"]}),
    "--class-weight": ("give all classes the same total weight", {"choices": ["balanced"]}),
    "--cv": ("number of folds to tune on", {"type": values.FOLDS, "metavar": "N"}),
    "--positive": ("allow no negative coefficient", {"action": "store_true"}),
    "--no-intercept": ("fit no intercept", _off("fit_intercept")),
    "--standardize": ("penalise as if features had unit variance", {"action": "store_true"}),
    "--tol": ("relative duality gap at which to stop", {"type": values.NON_NEGATIVE}),
    "--max-iter": ("most passes over the data", {"type": values.COUNT, "metavar": "N"}),
    "--tau": (
        "blocks a rank updates in a round: auto, a count or a fraction",
        {"type": values.tau},
    ),
    "--step": ("the step rule", {"choices": ["search", "eso"]}),
    "--no-working-set": ("work on all blocks all the time", _off("working_set")),
}

_COLUMNS = {
    "--text": "a column of free text, for tf-idf",
    "--category": "a column of categories, each as it is written",
    "--number": "a column of numbers, though it may look like codes, dates or ids",
    "--ignore": "a column to leave out",
}

_SPELLING: dict[str, dict[str, Any]] = {
    "--separator": {
        "type": values.separator,
        "metavar": "CHAR",
        "help": "between fields, or `tab`",
    },
    "--decimal": {"choices": [".", ","], "metavar": "MARK", "help": "a point or a comma"},
    "--day-first": {
        "type": values.yes_or_no,
        "metavar": "{yes,no}",
        "help": "in a date like 1/2/2024",
    },
    "--no-quotes": {**_off("quotes"), "help": "take quotes for ordinary characters"},
    "--encoding": {"metavar": "NAME", "help": "that of files that are not UTF-8"},
    "--no-header": {
        **_off("header"),
        "help": "the first line is data; columns are named 1, 2, ...",
    },
    "--header-line": {"type": values.COUNT, "metavar": "N", "help": "the line of the header"},
    "--keep-totals": {
        "action": "store_const",
        "const": True,
        "help": "take rows of sums and averages for data",
    },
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
    _add_evaluate(commands)
    _add_export(commands)
    _add_show(commands)
    options = parser.parse_args(arguments)
    if options.command == "fit":
        options.parameters = {name: getattr(options, name) for name in flags if name in options}
        check_fit(options, flags)
    elif options.command == "predict":
        check_predict(options)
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
    add(
        "-o",
        "--output",
        type=values.output,
        required=True,
        metavar="MODEL",
        help="the file to write",
    )
    add("--checkpoint", metavar="DIR", help="save progress here, and resume from it")
    add(
        "--cache",
        type=values.path,
        metavar="DIR",
        help="keep the encoded rows on disk there, and reuse them while the files are unchanged",
    )
    add("--init", metavar="MODEL", help="start from this model's coefficients and strength")
    _add_trust(parser)
    add(
        "--seed",
        type=values.SEED,
        default=0,
        metavar="N",
        help="of the random choices (default: 0)",
    )
    _add_shared(parser)

    add("--float32", action="store_true", help="keep values in single precision, to save memory")

    add = parser.add_argument_group("validation and tuning").add_argument
    add(
        "--validate",
        action="append",
        default=[],
        metavar="FILE",
        help="tune on this file, and report the model's metrics on it; may be repeated",
    )
    add(
        "--tune",
        action="store_true",
        help="choose --alpha or -C, as a fit does that is given neither, nor --init",
    )
    add(
        "--scoring",
        type=values.scorer,
        metavar="NAME",
        help="scikit-learn's name of the metric to tune by (default: the model's own loss)",
    )

    add = parser.add_argument_group("tables").add_argument
    add("--target", metavar="COLUMN", help="the column to predict; it makes the files tables")
    for flag, text in _COLUMNS.items():
        add(flag, action="append", default=[], metavar="COLUMN", help=f"{text}; may be repeated")
    add("--weight", metavar="COLUMN", help="a column of row weights")
    add("--exposure", metavar="COLUMN", help="a column whose log is the offset, also in predicting")
    add(
        "--event", metavar="COLUMN", help="for cox: 1 if --target is an event's time, 0 if censored"
    )
    add(
        "--min-count",
        type=values.COUNT,
        metavar="N",
        help="the categories of a column that fewer rows have share one feature",
    )
    add(
        "--missing",
        action="append",
        default=[],
        metavar="CODE",
        help="a value that means missing, such as -999; may be repeated",
    )
    _add_spelling(parser)

    add = parser.add_argument_group("svmlight files").add_argument
    add("--n-features", type=values.COUNT, metavar="N", help="width (default: that of the files)")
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
        "--torus-width",
        type=values.COUNT,
        metavar="N",
        help="ranks in a group of the torus (default: 2)",
    )
    return flags


def _add_predict(commands: Any) -> None:
    parser = commands.add_parser(
        "predict",
        help="apply a saved model",
        usage="%(prog)s MODEL FILE [FILE ...] [-o OUTPUT] [options]",
        description="Write a prediction for each row of the files, in order.",
    )
    add = parser.add_argument
    _add_model(parser)
    _add_files(parser)
    add("-o", "--output", type=values.output, help="the file to write (default: standard output)")
    add(
        "--format",
        choices=["text", "csv", "tsv", "parquet"],
        help="of the output (default: as -o ends; else text, or csv with --keep)",
    )
    add(
        "--keep",
        action="append",
        default=[],
        metavar="COLUMN",
        help="a column to copy to the output, such as an id; may be repeated",
    )
    add(
        "--method",
        choices=["predict", "decision_function", "predict_proba"],
        default="predict",
        metavar="NAME",
        help="predict (the default), decision_function or predict_proba",
    )
    _add_reading(parser)


def _add_evaluate(commands: Any) -> None:
    parser = commands.add_parser(
        "evaluate",
        help="measure a saved model on files with targets",
        usage="%(prog)s MODEL FILE [FILE ...] [--json] [options]",
        description="Print the metrics that suit the model, under scikit-learn's names.",
    )
    _add_model(parser)
    _add_files(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    _add_reading(parser)


def _add_export(commands: Any) -> None:
    parser = commands.add_parser(
        "export",
        help="save a model for use without this package",
        description="Write the same model in scikit-learn's own classes.",
    )
    add = parser.add_argument
    _add_model(parser)
    add(
        "-o",
        "--output",
        type=values.output,
        required=True,
        metavar="FILE",
        help="the file to write",
    )
    _add_mpi(parser)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    """The options of the commands that apply a model to files."""
    parser.add_argument(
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
        description="Print a model's settings, duality gap and largest coefficients.",
    )
    add = parser.add_argument
    _add_model(parser)
    add(
        "--top",
        type=values.COUNT,
        default=20,
        metavar="N",
        help="coefficients to list (default: 20)",
    )


def _add_spelling(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("CSV and TSV files (default: as the top of each file shows)")
    for flag, settings in _SPELLING.items():
        group.add_argument(flag, default=None, **settings)


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file written by `dbcd fit`")
    _add_trust(parser)


def _add_trust(parser: argparse.ArgumentParser) -> None:
    text = "load a model that holds other classes than ours, which runs code from its file"
    parser.add_argument("--trust", action="store_true", help=text)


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
        "--n-jobs",
        type=values.JOBS,
        metavar="N",
        help="threads per rank (default: its share of cores)",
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


def _scope(parameter: str, takes_value: bool) -> str:
    defaults = defaults_of(parameter)
    notes = [] if len(defaults) in (0, len(MODELS)) else [f"for {', '.join(defaults)}"]
    usual = [v for v in dict.fromkeys(defaults.values()) if v not in (None, "warn")]
    if takes_value and usual and parameter not in ("alpha", "C"):
        notes.append(f"default: {' or '.join(map(str, usual))}")
    return f" ({'; '.join(notes)})" if notes else ""
