"""The command's arguments. Values are checked here, so that a typo is not found after the read."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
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


class _Default(int):
    """A number that can be told from the same one given as an argument."""


def _option(text: str, read: Any = None, metavar: str | None = None, **rest: Any) -> dict[str, Any]:
    """Give the arguments of `add_argument`. `read` is the value's type."""
    settings = {"help": text, "type": read, "metavar": metavar}
    return {name: value for name, value in settings.items() if value is not None} | rest


def _switch(text: str, **rest: Any) -> dict[str, Any]:
    return _option(text, action="store_true", **rest)


def _off(text: str, name: str) -> dict[str, Any]:
    return _option(text, action="store_false", dest=name, default=None)


def _repeated(text: str, metavar: str = "COLUMN") -> dict[str, Any]:
    return _option(f"{text}; may be repeated", None, metavar, action="append", default=[])


def _yes_or_no(text: str) -> dict[str, Any]:
    return _option(text, choices=["auto", "yes", "no"], default="auto")


_COMMANDS: dict[str, dict[str, Any]] = {
    "fit": {
        "help": "fit a model and save it",
        "usage": "%(prog)s FILE [FILE ...] [--target COLUMN] --model NAME -o MODEL [options]",
        "description": "Fit a model and save it. Under mpirun, each rank reads a share of the "
        "rows.",
        "epilog": _EXIT_CODES,
    },
    "predict": {
        "help": "apply a saved model",
        "usage": "%(prog)s MODEL FILE [FILE ...] [-o OUTPUT] [options]",
        "description": "Write a prediction for each row of the files, in order.",
    },
    "evaluate": {
        "help": "measure a saved model on files with targets",
        "usage": "%(prog)s MODEL FILE [FILE ...] [--json] [options]",
        "description": "Print the metrics that suit the model, under scikit-learn's names.",
    },
    "export": {
        "help": "save a model for use without this package",
        "description": "Write the same model in scikit-learn's own classes, or in ONNX if the "
        "output's name ends in .onnx.",
    },
    "show": {
        "help": "describe a saved model",
        "description": "Print a model's settings, duality gap and largest coefficients by column, "
        "or all its coefficients as CSV.",
    },
}
_MPI = _yes_or_no("whether this process is one of several ranks (default: as its launcher says)")
#: So many coefficients fit on a screen.
_TOP = _Default(20)
_LOSSES = [*LOSSES["svc"], *LOSSES["svr"]]
_FILES = "Parquet, CSV, TSV, a folder of those, or svmlight; - is standard input"
#: Options under these titles are for one format of files only.
_TABLES, _SVMLIGHT = "tables", "svmlight files"
_CSV = "CSV and TSV files (default: as the top of each file shows)"
#: Options under this title set the estimator's parameter of their name, or that of their `dest`.
_PARAMETERS = "model and solver"
#: These exclude one another.
_PROGRESS = "progress"

#: The options, by the commands that take them and their title in the help.
_OPTIONS: dict[tuple[str, str], dict[str, dict[str, Any]]] = {
    ("predict evaluate export show", ""): {
        "model": _option("a file written by `dbcd fit`", None, "MODEL"),
    },
    ("fit predict evaluate", ""): {
        "files": _option(_FILES, None, "FILE", nargs="+"),
        "--n-jobs": _option("threads per rank (default: its share of cores)", values.JOBS, "N"),
    },
    ("fit", ""): {
        "--model": _option(", ".join(MODELS), None, "NAME", required=True, choices=MODELS),
        "--checkpoint": _option("save progress here, and resume from it", values.folder, "DIR"),
        "--cache": _option(
            "keep the encoded rows on disk there, and reuse them while the files are unchanged",
            values.folder,
            "DIR",
        ),
        "--init": _option("start from this model's coefficients and strength", None, "MODEL"),
        "--seed": _option("of the random choices (default: 0)", values.SEED, "N", default=0),
        "--float32": _switch("keep values in single precision, to save memory"),
    },
    ("fit export", ""): {
        "-o --output": _option("the file to write", values.output, "MODEL", required=True),
    },
    ("predict", ""): {
        "-o --output": _option("the file to write (default: standard output)", values.output),
        "--format": _option(
            "of the output (default: as -o ends; else text, or csv with --keep)",
            choices=["text", "csv", "tsv", "parquet"],
        ),
        "--method": _option(
            "predict (the default), decision_function or predict_proba",
            metavar="NAME",
            choices=["predict", "decision_function", "predict_proba"],
            default="predict",
        ),
    },
    ("evaluate", ""): {"--json": _switch("print one JSON object")},
    ("show", ""): {
        "--top": _option("coefficients to list (default: 20)", values.COUNT, "N", default=_TOP),
        "--format": _option(
            "text (the default), or csv for every coefficient",
            choices=["text", "csv"],
            default="text",
        ),
    },
    (" ".join(_COMMANDS), ""): {
        "--trust": _switch(
            "load a model that holds other classes than ours, which runs code from its file"
        ),
    },
    ("fit predict evaluate export", ""): {"--mpi": _MPI},
    ("fit predict evaluate", _PROGRESS): {
        "-v --verbose": _switch(
            "show progress (default: on a terminal, which mpirun hides)", default=None
        ),
        "-q --quiet": _off("show none", "verbose"),
    },
    ("fit", "validation and tuning"): {
        "--validate": _repeated("tune on this file, and report the model's metrics on it", "FILE"),
        "--tune": _switch("choose --alpha or -C, as a fit does that is given neither, nor --init"),
        "--scoring": _option(
            "scikit-learn's name of the metric to tune by (default: the model's own loss)",
            values.scorer,
            "NAME",
        ),
    },
    ("fit", _TABLES): {
        "--target": _option("the column to predict; it makes the files tables", None, "COLUMN"),
        "--text": _repeated("a column of free text, for tf-idf"),
        "--category": _repeated("a column of categories, each as it is written"),
        "--number": _repeated("a column of numbers, though it may look like codes, dates or ids"),
        "--ignore": _repeated("a column to leave out"),
        "--weight": _option("a column of row weights", None, "COLUMN"),
        "--exposure": _option(
            "a column whose log is the offset, also in predicting", None, "COLUMN"
        ),
        "--event": _option(
            "for cox: 1 if --target is an event's time, 0 if censored", None, "COLUMN"
        ),
        "--min-count": _option(
            "the categories of a column that fewer rows have share one feature", values.COUNT, "N"
        ),
        "--missing": _repeated("a value that means missing, such as -999", "CODE"),
    },
    ("predict", _TABLES): {"--keep": _repeated("a column to copy to the output, such as an id")},
    ("fit predict evaluate", _CSV): {
        "--separator": _option("between fields, or `tab`", values.separator, "CHAR"),
        "--decimal": _option("a point or a comma", None, "MARK", choices=[".", ","]),
        "--day-first": _option("in a date like 1/2/2024", values.yes_or_no, "{yes,no}"),
        "--no-quotes": _off("take quotes for ordinary characters", "quotes"),
        "--encoding": _option("that of files that are not UTF-8", None, "NAME"),
        "--no-header": _off("the first line is data; columns are named 1, 2, ...", "header"),
        "--header-line": _option("the line of the header", values.COUNT, "N"),
        "--keep-totals": _switch("take rows of sums and averages for data", default=None),
    },
    ("fit", _SVMLIGHT): {
        "--n-features": _option("width (default: that of the files)", values.COUNT, "N"),
        "--zero-based": _yes_or_no(
            "whether indices start at 0 (default: yes if any file uses index 0)"
        ),
    },
    ("predict evaluate", _SVMLIGHT): {
        "--zero-based": _yes_or_no(
            "whether indices start at 0 (default: as a comment states, or as in training)"
        ),
    },
    ("fit", _PARAMETERS): {
        "--alpha": _option("strength of the penalty, tuned unless given", values.NON_NEGATIVE),
        "-C --C": _option("inverse strength of the penalty, tuned unless given", values.POSITIVE),
        "--l1-ratio": _option("share of L1 in the penalty", values.RATIO, "RATIO"),
        "--group-size": _option("features in a group", values.COUNT, "N", dest="groups"),
        "--loss": _option(f"the loss: {', '.join(_LOSSES)}", None, "NAME", choices=_LOSSES),
        "--epsilon": _option("errors up to this size cost nothing", values.NON_NEGATIVE),
        "--power": _option("0, or the Tweedie power from 1 to 2", values.POWER),
        "--quantile": _option("the quantile to predict", values.QUANTILE, "Q"),
        "--ties": _option("the rule for events at one time", choices=["efron", "breslow"]),
        "--l1-ratios": _option("shares of L1 to try, with commas between", values.ratios, "LIST"),
        "--cv": _option("number of folds to tune on", values.FOLDS, "N"),
        "--penalty": _option("the penalty", choices=["l2", "l1"]),
        "--class-weight": _option("give all classes the same total weight", choices=["balanced"]),
        "--positive": _switch("allow no negative coefficient"),
        "--no-intercept": _off("fit no intercept", "fit_intercept"),
        "--standardize": _switch("penalise as if features had unit variance"),
        "--tol": _option("relative duality gap at which to stop", values.NON_NEGATIVE),
        "--max-iter": _option("most passes over the data", values.COUNT, "N"),
        "--tau": _option(
            "blocks a rank updates in a round: auto, a count or a fraction", values.tau
        ),
        "--step": _option("the step rule", choices=["search", "eso"]),
        "--no-working-set": _off("work on all blocks all the time", "working_set"),
    },
    ("fit", "under mpirun"): {
        "--exchange": _option(
            "how changes spread among the ranks (default: allreduce)",
            choices=EXCHANGES,
            default="allreduce",
        ),
        "--overlap": _switch("compute while messages move"),
        "--torus-width": _option("ranks in a group of the torus (default: 2)", values.COUNT, "N"),
    },
}


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Read the arguments.

    `parameters` holds those that were given for the estimator, and `formats` the flags that were
    given for svmlight files only and for tables only.
    """
    parser = _Parser(
        prog="dbcd",
        description="Fit sparse linear models to tables or svmlight files, alone or under mpirun.",
        epilog=f"{_EXAMPLES}\n{_EXIT_CODES}",
    )
    parser.add_argument("--version", action="version", version=f"dbcd {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    actions = {n: list(_add_options(n, commands.add_parser(n, **c))) for n, c in _COMMANDS.items()}
    options = parser.parse_args(arguments)

    def given(*titles: str) -> dict[str, str]:
        own = (action for title, action in actions[options.command] if title in titles)
        changed = (a for a in own if getattr(options, a.dest, a.default) != a.default)
        return {action.dest: action.option_strings[0] for action in changed}

    options.formats = given(_SVMLIGHT), given(_TABLES, _CSV)
    if options.command == "fit":
        options.parameters = {name: getattr(options, name) for name in given(_PARAMETERS)}
        check_fit(options, given(_PARAMETERS))
    elif options.command == "predict":
        check_predict(options)
    elif options.command == "show" and options.format == "csv" and options.top is not _TOP:
        raise UsageError("--format csv writes every coefficient, so it takes no --top.")
    return options


def mpi_choice(arguments: Sequence[str] | None) -> str:
    """Read `--mpi` alone, since it decides which process reports any other wrong argument."""
    parser = _Parser(add_help=False)
    parser.add_argument("--mpi", **_MPI)
    try:
        return str(parser.parse_known_args(arguments)[0].mpi)
    except UsageError:
        return "auto"


def _add_options(command: str, parser: Any) -> Iterator[tuple[str, argparse.Action]]:
    for (commands, title), options in _OPTIONS.items():
        if command in commands.split():
            group = parser.add_argument_group(title) if title else parser
            group = group.add_mutually_exclusive_group() if title == _PROGRESS else group
            for flags, settings in options.items():
                action = group.add_argument(*flags.split(), **settings)
                if title == _PARAMETERS:
                    action.default = argparse.SUPPRESS
                    action.help += _scope(action.dest, takes_value=action.nargs != 0)
                yield title, action


def _scope(parameter: str, takes_value: bool) -> str:
    defaults = defaults_of(parameter)
    notes = [] if len(defaults) in (0, len(MODELS)) else [f"for {', '.join(defaults)}"]
    usual = [v for v in dict.fromkeys(defaults.values()) if v not in (None, "warn")]
    if takes_value and usual and parameter not in ("alpha", "C"):
        notes.append(f"default: {' or '.join(map(str, usual))}")
    return f" ({'; '.join(notes)})" if notes else ""
