"""scikit-learn's callbacks, on the versions that have them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from sklearn import get_config
from sklearn.utils.metadata_routing import process_routing

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:

    class CallbackSupportMixin:  # type: ignore[no-redef]
        """This scikit-learn has no callbacks."""


#: Builds the fitted attributes of the model as it stands, or None if there is no model to show.
Attributes = Callable[[], dict[str, Any]] | None


def has_callbacks(estimator: Any) -> bool:
    """Tell whether a fit must call hooks, which costs time and keeps its problems in turn."""
    # No public call says so, and meta-estimators hand callbacks down without `set_callbacks`.
    return bool(getattr(estimator, "_skl_callbacks", None))


@dataclass(frozen=True)
class Hooks:
    """One node of a fit's tree of tasks: the fit, a class, target or fold in it, or a check."""

    estimator: Any
    context: Any
    #: The data that each of the two hooks is shown.
    at_begin: dict[str, Any]
    at_end: dict[str, Any]

    def begin(self) -> Hooks:
        """Announce this task."""
        self.context.call_on_fit_task_begin(estimator=self.estimator, **self.at_begin)
        return self

    def subtask(self, name: str, is_leaf: bool) -> Hooks:
        """Announce the next task within this one."""
        context = self.context.subcontext(task_name=name, max_subtasks=0 if is_leaf else None)
        return replace(self, context=context).begin()

    def end(self, attributes: Attributes) -> bool:
        """Close this task, and say whether a callback wants to stop."""
        return bool(
            self.context.call_on_fit_task_end(
                estimator=self.estimator, reconstruction_attributes=attributes, **self.at_end
            )
        )


def run_with_hooks(
    estimator: Any, fit: Callable[[Hooks], None], X: Any, y: Any, metadata: dict[str, Any]
) -> None:
    """Run `fit` between the set-up and the tear-down of the estimator's callbacks."""
    at_begin = at_end = {name: value for name, value in metadata.items() if value is not None}
    # From scikit-learn 1.10, callbacks take part in routing and refuse what they did not ask for.
    routes = hasattr(CallbackSupportMixin, "get_metadata_routing")
    if at_end and routes and get_config()["enable_metadata_routing"]:
        routed = process_routing(estimator, "fit", **at_end).callback
        at_begin, at_end = routed.on_fit_task_begin, routed.on_fit_task_end

    def run(estimator: Any) -> None:
        # In spite of its underscore, this is the documented entry point for other libraries.
        context = estimator._init_callback_context(max_subtasks=None)
        shown = [{"X": X, "y": y, "metadata": given} for given in (at_begin, at_end)]
        hooks = Hooks(estimator, context, *shown)
        fit(hooks)
        hooks.end(dict)

    with_callbacks(run)(estimator)
