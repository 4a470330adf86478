"""Traced functions as one ONNX graph, with an output for each."""

from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from biortho.io.export.functions import Function
from biortho.rom.arithmetic import Arithmetic

_OPSET, _IR_VERSION = 17, 8  # Those of ONNX 1.12, which every runtime in use reads.


def onnx_model(functions: list[Function]) -> bytes:
    """The inputs are the functions' arguments that have a length, each (batch, length)."""
    graph, outputs = _Graph(), []
    sizes: dict[str, int] = {}
    for function in functions:
        names = [name for name, size in function.arguments.items() if size]
        sizes |= {name: function.arguments[name] for name in names}
        for _ in range(function.repeats):
            names[0] = graph.computed(function.arithmetic, names)
        graph.nodes.append(helper.make_node("Identity", names[:1], [function.name]))
        outputs.append(_matrix(function.name, len(function.arithmetic.outputs), function.note))
    inputs = [_matrix(name, size) for name, size in sizes.items()]
    body = helper.make_graph(graph.nodes, "rom", inputs, outputs, graph.constants)
    versions: dict[str, Any] = {"opset_imports": [helper.make_opsetid("", _OPSET)], "ir_version": _IR_VERSION}
    return helper.make_model(body, producer_name="biortho", **versions).SerializeToString()


def _matrix(name: str, size: int, note: str = "") -> Any:
    text = note.encode(errors="replace").decode()
    return helper.make_tensor_value_info(name, TensorProto.DOUBLE, ["batch", size], text)


class _Graph:
    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self._names: dict[tuple, str] = {}

    def computed(self, arithmetic: Arithmetic, arguments: list[str]) -> str:
        """Add the nodes, and return the name of their result."""
        joined = self._node("Concat", *arguments, axis=1)
        column = self._node("Shape", self._node("Gather", joined, np.array([0]), axis=1))
        parts = [
            joined,
            self._node("Expand", arithmetic.constants[None], column) if len(arithmetic.constants) else "",
        ]

        def read(slots: np.ndarray) -> str:
            owners, places = arithmetic.sources(slots)
            source = (
                parts[owners[0]]
                if len(owners) == 1
                else self._node("Concat", *(parts[k] for k in owners), axis=1)
            )
            is_whole = np.array_equal(places, np.arange(np.diff(arithmetic.starts)[owners].sum()))
            return source if is_whole else self._node("Gather", source, places.astype(np.int64), axis=1)

        for block in arithmetic.blocks:
            operands = [read(slots) for slots in block.operands]
            if block.operation == "dot":
                parts.append(self._node("MatMul", *operands, block.right.T))
            elif block.operation == "less":
                parts.append(self._node("Cast", self._node("Less", *operands), to=TensorProto.DOUBLE))
            else:
                parts.append(self._node(block.operation.capitalize(), *operands))
        return read(arithmetic.outputs)

    def _node(self, kind: str, *inputs: str | np.ndarray, **attributes: Any) -> str:
        name = f"value_{len(self.nodes)}"
        operands = [item if isinstance(item, str) else self._constant(item) for item in inputs]
        self.nodes.append(helper.make_node(kind, operands, [name], **attributes))
        return name

    def _constant(self, values: np.ndarray) -> str:
        """Every stage of every substep has the same weights, which are stored once."""
        key = values.dtype, values.shape, values.tobytes()
        if key not in self._names:
            self._names[key] = f"constant_{len(self.constants)}"
            self.constants.append(numpy_helper.from_array(np.ascontiguousarray(values), self._names[key]))
        return self._names[key]
