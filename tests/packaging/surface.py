"""Describe the public surface of the installed package as flat facts.

`python surface.py > surface-VERSION.json` records a release. A recorded file is never rewritten.
"""

import argparse
import inspect
import json
from unittest import mock

import numpy as np
from sklearn.base import is_classifier

import dbcd_sklearn
from dbcd_sklearn.cli import main

POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def describe():
    """Map each fact's name to its value. Adding to the package only adds facts."""
    facts = {"__version__": type(dbcd_sklearn.__version__).__name__}
    for name, target in _public_names(dbcd_sklearn):
        facts |= _callable(name, target)
        if inspect.isclass(target):
            facts |= _members(name, target)
        if hasattr(target, "predict"):
            facts |= _fitted(name, target)
    return facts | _flags("dbcd", _parser())


def _public_names(module, prefix=""):
    for name in module.__all__:
        target = getattr(module, name)
        if inspect.ismodule(target):
            yield from _public_names(target, f"{name}.")
        else:
            yield prefix + name, target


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
    print(json.dumps(describe(), indent=0))
