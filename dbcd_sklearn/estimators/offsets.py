"""What the models that take an offset share: once fitted with one, they never go without."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any, ClassVar

from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted

from ..callers import enclosing_calls
from ..solver.spec import Array
from .base import LinearModel
from .data.exposures import offset_from_pipeline
from .data.inputs import read_offset, read_sample_weight, with_offset
from .fitting.session import FitRequest


class OffsetModel(LinearModel):
    """A model to whose linear score a known term may be added."""

    _per_row: ClassVar = {"sample_weight": read_sample_weight, "offset": read_offset}

    __metadata_request__fit: ClassVar = {"offset": True}
    __metadata_request__predict: ClassVar = {"offset": True}
    __metadata_request__score: ClassVar = {"offset": True}

    def _request(self, X: Any, y: Any, sample_weight: Any, offset: Any = None) -> FitRequest:
        if offset is None:
            offset = offset_from_pipeline(self, fitting=True)
        return super()._request(X, y, sample_weight, offset)

    def _check_callers(self, request: FitRequest) -> None:
        # scikit-learn turns an error in scoring into NaN and picks a model all the same.
        if request.offset is None:
            return
        for call in enclosing_calls("_fit_and_score"):
            # An estimator around this one that finds the offsets in X also finds them to score.
            hands_down = any(
                value is request.offset or name.rpartition("__")[2] == "offset"
                for name, value in (call.get("fit_params") or {}).items()
            )
            if hands_down and _misses_offsets(call.get("scorer"), call.get("score_params") or {}):
                raise ValueError(
                    f"This cross-validation fits {type(self).__name__} with an offset, but would "
                    "score it without. Use dbcd_sklearn.PathSearchCV, whose scores include the "
                    "offsets. Or call sklearn.set_config(enable_metadata_routing=True) and leave "
                    "scoring at None, since scikit-learn's scorers pass no offset to a model."
                )

    def _require(self, offset: Any) -> None:
        if offset is None and self._needs_offset:
            raise ValueError(
                f"This {type(self).__name__} was fitted with an offset, so it needs offset= here "
                "too. Pass offset=0 to leave the term out, which for the logarithm of an exposure "
                "gives the rate. scikit-learn's scorers pass none, but PathSearchCV does."
            )

    def _offset(self, given: Any) -> Any:
        """Return the offset to predict with: the one given, or that of a column of exposures."""
        offset = offset_from_pipeline(self) if given is None else given
        self._require(offset)
        return offset

    def _plus_offset(self, scores: Array, offset: Any) -> Array:
        return with_offset(scores, self._offset(offset))

    def to_sklearn(self, offset: float | None = None) -> Any:
        """Make a fitted scikit-learn estimator that predicts as this one does.

        It can be pickled, served or converted where this package is absent. It shares no memory
        with this one, and fitting it again would not use the arguments that scikit-learn lacks.

        Parameters
        ----------
        offset : float, default=None
            The one offset with which it predicts all samples, since scikit-learn's estimators take
            none. A model that was fitted with an offset needs this.

        Returns
        -------
        estimator : object
            scikit-learn's estimator of the same name, or the nearest that it has.
        """
        check_is_fitted(self)
        self._require(offset)
        if offset is None:
            return self._exportable()._export()
        if not isinstance(offset, Real):
            raise ValueError(f"to_sklearn takes one number as offset; got {type(offset).__name__}.")
        read_offset(offset, 1)
        if self.coef_.ndim > 1 and (n_scores := self.coef_.shape[0]) > 1:
            raise ValueError(f"offset needs a model with one score, but this has {n_scores}.")
        return self._exportable()._shifted(float(offset))._export()


def _misses_offsets(scorer: Any, names: Mapping[str, Any] | set[str]) -> bool:
    """Whether a scorer that is given metadata of these names would predict without offsets."""
    if members := getattr(scorer, "_scorers", None):  # These are several metrics.
        return any(
            _misses_offsets(each, get_routing_for_object(each).consumes("score", set(names)))
            for each in members.values()
        )
    if getattr(scorer, "__name__", None) == "neg_time_to_gap":  # It predicts nothing.
        return False
    # A scorer that is named, or comes from `make_scorer`, keeps all metadata for its metric.
    return hasattr(scorer, "_score_func") or not set(names) - {"sample_weight"}
