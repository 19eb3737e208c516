"""`dbcd show`: what a saved model is, how well it was solved, and what it rests on."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..datasets.table import require_extra
from ..datasets.tables.names import listed, shown
from ..preprocessing.table import KINDS
from .files import load_model, origin_of, parts_of
from .linear import Linear
from .rows import SLICE_ROWS
from .sources import targets_in
from .terms import INTERCEPT, Terms, terms_of

#: These say where a fit ran, and are reset in a model file.
_NOT_SETTINGS = ("backend", "checkpoint_dir", "n_jobs", "verbose")
#: The defaults by which an estimator tells, as scikit-learn's do, that an argument was not given.
_NOT_GIVEN = ("'warn'", "'deprecated'")
#: A longer name would push the numbers off a terminal's line.
_WIDEST_CELL = 40


def show(options: Namespace) -> int:
    """Print a model. Return the exit code."""
    model = load_model(options.model, options.trust)
    final = parts_of(model)[1]
    if not hasattr(final, "coef_"):
        raise ValueError(f"{options.model} holds a {type(final).__name__}, not a linear model.")
    linear = Linear.of(model)
    terms, outputs = terms_of(model, linear), _outputs(model, linear)
    if options.format == "csv":
        _write_csv(linear, terms, outputs)
    else:
        tables = _tables(linear, terms, outputs, options.top)
        print(*_summary(model, final), *tables, sep="\n", flush=True)
    return 0


def describe(encoder: Any) -> list[str]:
    """Say what each column was taken for."""
    named = {kind: getattr(encoder.named(), kind) for kind in KINDS}
    return [f"{kind.capitalize()}: {listed(names)}" for kind, names in named.items() if names]


def _summary(model: Any, final: Any) -> Iterator[str]:
    yield f"Model: {type(final).__name__}"
    settings = {k: _short(v) for k, v in final.get_params(deep=False).items()}
    yield "Settings: " + ", ".join(
        f"{k}={v}" for k, v in settings.items() if k not in _NOT_SETTINGS and v not in _NOT_GIVEN
    )
    chosen = [name for name in ("alpha_", "C_", "l1_ratio_") if hasattr(final, name)]
    if chosen:
        # A classifier repeats its choice for each class.
        values = {k[:-1]: dict.fromkeys(np.ravel(getattr(final, k)).tolist()) for k in chosen}
        yield "Chosen: " + ", ".join(f"{k}={' '.join(map(_short, v))}" for k, v in values.items())
    if (encoder := parts_of(model)[0]) is not None:
        yield f"Target: {origin_of(encoder)['target']!r}"
        for role, name in origin_of(encoder)["roles"].items():
            yield f"{role.capitalize()}: {name!r}"
        yield from describe(encoder)
    if hasattr(final, "classes_"):
        yield f"Classes: {', '.join(map(label_text, final.classes_.tolist()))}"
    if hasattr(final, "converged_"):
        gap = np.max(final.dual_gap_)
        value = "none" if np.isnan(gap) else f"{gap:.3g}"
        many = " (the largest)" if np.size(final.dual_gap_) > 1 else ""
        state = "converged" if final.converged_ else "NOT converged"
        yield f"Duality gap: {value}{many}, {state} after {np.max(final.n_iter_):,} passes"


def _outputs(model: Any, linear: Linear) -> list[str]:
    """Name each score by its class or target, or else by its number."""
    n_scores = len(linear.coef)
    if hasattr(linear.estimator, "classes_"):
        return list(map(label_text, linear.estimator.classes_.tolist()))[-n_scores:]
    targets = targets_in(model)
    return targets if len(targets) == n_scores else list(map(str, range(n_scores)))


def _tables(linear: Linear, terms: Terms, outputs: list[str], top: int) -> Iterator[str]:
    titles = ["column", "level", *_number_names(linear)]
    for k, output in enumerate(outputs):
        if hasattr(linear.estimator, "classes_"):
            whose = f" for class {output}"
        else:
            whose = f" for target {output!r}" * (len(outputs) > 1)
        n_used, n_features = np.count_nonzero(linear.coef[k]), linear.coef.shape[1]
        yield ""
        yield f"Coefficients{whose}: {n_used:,} of {n_features:,} are non-zero"
        chosen, n_left = terms.largest(k, top)
        numbers = _numbers(linear, np.append(terms.intercept[k], terms.coef[k, chosen]))
        cells = [[f"{number:.6g}" for number in row] for row in numbers]
        rows = [titles, [INTERCEPT, "", *cells[0]]]
        for _, group in groupby(zip(chosen, cells[1:], strict=True), lambda e: terms.groups[e[0]]):
            for place, (term, row) in enumerate(group):
                name = "" if place else _cell(terms.columns[term])
                rows.append([name, _cell(terms.levels[term]), *row])
            if n_more := n_left[terms.groups[term]]:
                rows.append(["", f"({n_more:,} more)", *[""] * len(row)])
        yield from _aligned(rows)
        if n_columns := int(np.count_nonzero(np.delete(n_left, terms.groups[chosen]))):
            yield f"({n_columns:,} more column{'s' * (n_columns > 1)})"


def _cell(value: Any) -> str:
    """Keep a name on one short line, and its control characters from the terminal."""
    if not isinstance(value, str):
        return f"feature {value}"
    return value if value.isprintable() and len(value) <= _WIDEST_CELL else shown(value)


def _aligned(rows: list[list[str]]) -> Iterator[str]:
    """Put the two names to the left, and the numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (f"{cell:{'<' if j < 2 else '>'}{widths[j]}}" for j, cell in enumerate(row))
        yield "  ".join(cells).rstrip()


def _write_csv(linear: Linear, terms: Terms, outputs: list[str]) -> None:
    require_extra()
    import pyarrow as pa

    from .tables.formats import CsvFormat

    form = CsvFormat(_number_names(linear), ",")

    def render(k: int, columns: Any, levels: Any, coef: Any) -> tuple[bytes, bytes]:
        names = {"output": [outputs[k]] * len(coef), "column": columns, "level": levels}
        return form.render(_numbers(linear, coef), {n: pa.array(v) for n, v in names.items()})

    def rendered() -> Iterator[tuple[bytes, bytes]]:
        for k, coef in enumerate(terms.coef):
            yield render(k, [INTERCEPT], [""], terms.intercept[[k]])
            for start in range(0, len(coef), SLICE_ROWS):
                some = slice(start, start + SLICE_ROWS)
                yield render(k, terms.columns[some], terms.levels[some], coef[some])

    form.write(rendered(), sys.stdout.buffer)
    sys.stdout.buffer.flush()


def _number_names(linear: Linear) -> list[str]:
    return ["coefficient", *["factor"] * linear.has_factors]


def _numbers(linear: Linear, coef: NDArray[np.float64]) -> NDArray[np.float64]:
    # Adding zero takes the sign off a negative zero.
    with np.errstate(over="ignore"):
        return np.column_stack([coef + 0.0, *[np.exp(coef)] * linear.has_factors])


def _short(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, np.ndarray | list):
        return (
            f"<{len(value):,} values>"
            if len(value) > 10
            else str(np.asarray(value, object).tolist())
        )
    return repr(value)


def label_text(value: Any) -> str:
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
