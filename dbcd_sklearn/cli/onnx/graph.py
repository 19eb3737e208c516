"""An ONNX graph that is written one operator at a time."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import count
from typing import Any

import numpy as np

from ... import __version__

try:
    from onnx import helper, numpy_helper
except ImportError as error:
    raise ImportError(
        "Writing ONNX needs the extra `onnx`. Run `pip install onnx`. The import failed with: "
        f"{error}"
    ) from error

#: The oldest sets of operators that have what we use, so that old runtimes can load the file.
_OPSETS = {"": 13, "ai.onnx.ml": 2}


class Graph:
    """Values go by their names. An argument that is no name becomes a constant."""

    def __init__(self, input_names: Iterable[str]) -> None:
        self._taken = set(input_names)
        self._names = (name for k in count() if (name := f"v{k}") not in self._taken)
        self._nodes: list[Any] = []
        self._constants: list[Any] = []
        self._inputs: list[Any] = []
        self._outputs: list[Any] = []

    def input(self, name: str, dtype: Any, *widths: int) -> str:
        self._inputs.append(_described(name, dtype, widths))
        return name

    def output(self, name: str, value: str, dtype: Any, *widths: int) -> None:
        if name in self._taken:
            raise ValueError(
                f"ONNX cannot have an input for column {name!r}, since an output has that name. "
                "Rename the column and fit again."
            )
        self._nodes.append(helper.make_node("Identity", [value], [name]))
        self._outputs.append(_described(name, dtype, widths))

    def apply(self, operator: str, *arguments: Any, **attributes: Any) -> str:
        names = [each if isinstance(each, str) else self._constant(each) for each in arguments]
        self._nodes.append(helper.make_node(operator, names, [next(self._names)], **attributes))
        return str(self._nodes[-1].output[0])

    def side_by_side(self, vectors: list[str]) -> str:
        return self.apply("Concat", *(self.apply("Unsqueeze", v, [1]) for v in vectors), axis=1)

    def _constant(self, value: Any) -> str:
        self._constants.append(numpy_helper.from_array(np.asarray(value), next(self._names)))
        return str(self._constants[-1].name)

    def serialized(self, title: str) -> bytes:
        graph = helper.make_graph(self._nodes, title, self._inputs, self._outputs, self._constants)
        model = helper.make_model_gen_version(
            graph,
            opset_imports=[helper.make_opsetid(*each) for each in _OPSETS.items()],
            producer_name="dbcd",
            producer_version=__version__,
        )
        return bytes(model.SerializeToString())


def _described(name: str, dtype: Any, widths: tuple[int, ...]) -> Any:
    kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    return helper.make_tensor_value_info(name, kind, ["rows", *widths])
