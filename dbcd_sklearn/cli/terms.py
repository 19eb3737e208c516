"""A model's coefficients by column and level, in the columns' own units."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..preprocessing.layout import QUANTITIES, Column, layout_of
from .linear import Linear, n_steps

#: These stand where a column's or a level's name would.
INTERCEPT, _MISSING, _RARE, _PER_DAY, _LOG = _MARKS = (
    "(intercept)",
    "(missing)",
    "(rare)",
    "(per day)",
    "(log)",
)
#: The encoder counts times in seconds, and a coefficient for one second is too small to read.
_DAY_SECONDS = 86_400


class Terms(NamedTuple):
    """What is added up to a score. The terms of a column are next to one another."""

    #: Each term's column, as a name or as an index.
    columns: NDArray[Any]
    levels: NDArray[Any]
    #: The number of each term's column.
    groups: NDArray[np.intp]
    #: A row for each score.
    coef: NDArray[np.float64]
    #: The coefficients on a scale on which columns of different units can be compared.
    sizes: NDArray[np.float64]
    intercept: NDArray[np.float64]

    def largest(self, k: int, top: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Choose terms of score `k`, and count for each column those that are left.

        The columns take turns, so that one of many levels does not crowd out the others. The terms
        come by column, and the column with the largest term is first.
        """
        used = np.flatnonzero(self.sizes[k])
        used = used[np.argsort(-self.sizes[k, used], kind="stable")]
        _, firsts, inverse = np.unique(self.groups[used], return_index=True, return_inverse=True)
        order = np.argsort(firsts[inverse], kind="stable")
        leaders = firsts[inverse][order]
        turns = np.arange(len(used)) - np.searchsorted(leaders, leaders)
        chosen = used[order[np.sort(np.lexsort((order, turns))[:top])]]
        left = self.groups[np.setdiff1d(used, chosen)]
        return chosen, np.bincount(left, minlength=self.groups[-1] + 1)


def terms_of(model: Any, linear: Linear) -> Terms:
    if linear.encoder is None:
        places = np.arange(linear.coef.shape[1])
        names = _feature_names(model, places)
        levels = np.full(len(places), "", object)
        return Terms(names, levels, places, linear.coef, np.abs(linear.coef), linear.intercept)
    names, levels, coef, sizes, shifts = zip(*_columns(linear), strict=True)
    groups = np.repeat(np.arange(len(names)), list(map(len, levels)))
    return Terms(
        np.array(list(map(_unlike_marks, names)), object)[groups],
        np.array([level for each in levels for level in each], object),
        groups,
        np.hstack(coef),
        np.hstack(sizes),
        linear.intercept + sum(shifts),
    )


def _feature_names(model: Any, places: NDArray[np.intp]) -> NDArray[Any]:
    with suppress(AttributeError):
        names = (
            model[:-1].get_feature_names_out() if n_steps(model) > 1 else model.feature_names_in_
        )
        return np.array([_unlike_marks(str(name)) for name in names], object)
    return places + int(not getattr(model, "zero_based_", True))


def _columns(linear: Linear) -> Iterator[tuple[str, list[str], Any, Any, Any]]:
    """Yield each column's name, levels, coefficients and sizes, and its share of the intercept."""
    encoder = linear.encoder
    for column in layout_of(encoder):
        coef = linear.coef[:, column.features]
        if column.kind in QUANTITIES:
            yield column.name, *_quantity(encoder, column, coef)
            continue
        if column.kind == "texts":
            levels = encoder.vectorizers_[column.place].get_feature_names_out().tolist()
        else:
            levels = [_unlike_marks(name) or _MISSING for name in encoder.categories_[column.place]]
            levels += [_RARE] * bool(encoder.pooled_[column.place])
        yield column.name, levels, coef, np.abs(coef), 0.0
    if linear.exposure is not None:
        # It was not fitted, so it is never among the largest.
        yield linear.exposure, [_LOG], np.ones((1, 1)), np.zeros((1, 1)), 0.0


def _quantity(encoder: Any, column: Column, coef: NDArray[Any]) -> tuple[list[str], Any, Any, Any]:
    """Undo the standardising. A missing value counts as the mean, and sets any flag."""
    slope, flag = coef[:, 0] / encoder.scale_[column.place], coef[:, 1:].sum(axis=1)
    at_mean = slope * encoder.mean_[column.place]
    level, unit = (_PER_DAY, _DAY_SECONDS) if column.kind == "times" else ("", 1)
    sizes = np.abs(np.column_stack([coef[:, 0], flag]))
    # The term of a missing value is misread without the slope, so it never comes before that.
    sizes[:, 0] = np.where(slope, sizes.max(axis=1), 0)
    return [level, _MISSING], np.column_stack([slope * unit, at_mean + flag]), sizes, -at_mean


def _unlike_marks(name: str) -> str:
    return f"'{name}" if name in _MARKS else name
