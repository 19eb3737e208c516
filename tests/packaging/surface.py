"""Describe the surface that the user docs show as flat facts.

`python surface.py surface-VERSION.json` records a release. Run it with the newest dependencies and
then with the oldest: a second run drops the facts that are scikit-learn's to change.
"""

import argparse
import inspect
import json
import re
import sys
from functools import reduce
from pathlib import Path
from unittest import mock

import numpy as np
from sklearn.base import is_classifier

import dbcd_sklearn
from dbcd_sklearn.cli import main

POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
DOCS = Path(dbcd_sklearn.__file__).parents[1] / "docs"


def describe():
    """Map each fact's name to its value. Adding to the package only adds facts."""
    facts = {"__version__": type(dbcd_sklearn.__version__).__name__}
    for name, target in public_names().items():
        facts |= _callable(name, target)
        if inspect.isclass(target):
            facts |= _members(name, target)
        if hasattr(target, "predict"):
            facts |= _fitted(name, target)
    return facts | _flags("dbcd", _parser())


def public_names():
    """Map the names in the table of docs/api.md to what they name."""
    names = re.findall(r"{obj}`~dbcd_sklearn\.([\w.]+)`", (DOCS / "api.md").read_text("utf-8"))
    return {name: reduce(getattr, name.split("."), dbcd_sklearn) for name in names}


def undocumented(facts):
    """Find the facts about a member, an attribute or an option that no user doc names."""
    pages = [page for page in DOCS.glob("*.md") if page.stem != "architecture"]
    text = " ".join(page.read_text("utf-8") for page in [*pages, DOCS.parent / "README.md"])
    in_pages, targets, found = _words(text), public_names(), set()
    # The API's page shows each class's docstring, and the command's page refers to `--help`.
    own = {name: _words(inspect.getdoc(target)) for name, target in targets.items()}
    commands = _parser()._subparsers._group_actions[0].choices.values()
    in_help = _words(" ".join(each.format_help() for each in [_parser(), *commands]))
    for fact in facts:
        if fact.startswith("dbcd "):
            words, shown = {word for word in fact.split() if word.startswith("-")}, in_help
        else:
            name = re.split("[ (]", fact)[0]
            owner, _, member = name.rpartition(".")
            words, shown = set() if name in targets else {member}, own.get(owner, set())
        if words - shown - in_pages:
            found.add(fact)
    return found


def _words(text):
    return set(re.findall(r"(?<![\w-])-[\w-]+|\w+", text))


def _callable(name, target):
    required = []
    facts = {}
    for place, argument in enumerate(inspect.signature(target).parameters.values()):
        text = argument.kind.name.lower()
        if argument.kind in POSITIONAL:
            text += f" at {place}"
        if argument.default is not argument.empty:
            text += f" = {_default(argument.default)}"
        elif argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            required.append(argument.name)
        facts[f"{name}({argument.name})"] = text
    return {f"{name} requires": ", ".join(required), **facts}


def _default(value):
    return value.__name__ if inspect.isclass(value) else repr(value)


def _members(name, cls):
    facts = {}
    for member in dir(cls):
        if member.startswith("_"):
            continue
        target = getattr(cls, member)
        # What scikit-learn defines varies with its version.
        function = target.fget if isinstance(target, property) else target
        if getattr(function, "__module__", "").startswith("dbcd_sklearn"):
            if callable(target):
                facts |= _callable(f"{name}.{member}", target)
            else:
                facts[f"{name}.{member}"] = "property"
    if hasattr(cls, "predict"):
        facts[f"{name}.score"] = callable(cls.score)
    return facts


def _fitted(name, cls):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 4))
    needed = {"GroupLasso": {"groups": 2}, "PathSearchCV": {"estimator": dbcd_sklearn.Lasso()}}
    options = needed.get(name, {})
    if is_classifier(cls(**options)):
        targets = {"2 classes": np.arange(30) % 2, "3 classes": np.arange(30) % 3}
    else:
        Y = np.exp(X[:, :2])
        targets = {"1 target": Y[:, 0], "2 targets": Y}
    facts = {}
    for case, y in targets.items():
        try:
            model = cls(**options).fit(X, y)
        except ValueError:  # It takes only the other shape of y.
            continue
        for attribute, value in vars(model).items():
            if attribute.endswith("_") and not attribute.startswith("_"):
                facts |= _value(f"{name}.{attribute} with {case}", value)
    return facts


def _value(name, value):
    if isinstance(value, dict):
        arrays = {key: np.asarray(item) for key, item in value.items()}
        return {f"{name} [{key}]": f"{item.ndim}-d {item.dtype}" for key, item in arrays.items()}
    if isinstance(value, np.ndarray):
        return {name: f"{value.dtype} of shape {value.shape}"}
    return {name: type(value).__name__}


def _parser():
    class Found(BaseException):
        pass

    def stop(parser, *_):
        raise Found(parser)

    with mock.patch.object(argparse.ArgumentParser, "parse_args", stop):
        try:
            main(["--version"])
        except Found as found:
            return found.args[0]
    raise AssertionError("The command did not parse its arguments.")


def _flags(name, parser):
    facts, required = {}, []
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, child in action.choices.items():
                facts |= _flags(f"{name} {command}", child)
            continue
        flags = action.option_strings or [action.dest]
        if action.required:
            required.append(flags[-1])
        # Both leave the choice to the command, and a user cannot tell them apart.
        default = "its own choice" if action.default in (None, "auto") else repr(action.default)
        for flag in flags:
            facts[f"{name} {flag}"] = f"nargs {action.nargs}, default {default}"
            facts |= {f"{name} {flag} {choice}": "accepted" for choice in action.choices or ()}
    return {f"{name} requires": ", ".join(required), **facts}


if __name__ == "__main__":
    file, facts = Path(sys.argv[1]), describe()
    earlier = json.loads(file.read_text()) if file.exists() else facts
    hidden = undocumented(facts)
    kept = {name: was for name, was in earlier.items() if facts.get(name) == was}
    kept = {name: was for name, was in kept.items() if name not in hidden}
    file.write_text(json.dumps(kept, indent=0) + "\n")
