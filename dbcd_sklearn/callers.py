"""Find the pipelines and searches that a fit is a part of.

scikit-learn tells an estimator nothing of what encloses it, so the only place to look is the stack.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from typing import Any


def enclosing_calls(*names: str) -> Iterator[Mapping[str, Any]]:
    """Yield the local variables of each running call of a function so named, innermost first."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name in names:
            yield frame.f_locals
        frame = frame.f_back
