"""From a TensorFlow function of tensors on the grid to the formula of one resource element."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from duidd.core.compiler import locality, operations
from duidd.core.compiler.calls import refusal
from duidd.core.compiler.formula import Complex, Formula, NotTraceableError, Op
from duidd.core.compiler.locality import Local
from duidd.core.compiler.ports import Part, Port
from duidd.core.interfaces.detector import Detector
from duidd.core.support.lazy import tf


def source_entries(formula: Formula, port: Port, parts: Sequence[Part], frames: int) -> list[Local]:
    """The tensors of a port, whose entries are its rows."""
    tensors, first = [], 0
    for part in parts:
        rows = np.array([formula.leaf(Op.INPUT, port, first + row) for row in range(part.rows)], object)
        if part.dtype == "complex64":
            rows = np.array(list(map(Complex, rows[0::2], rows[1::2])), object)
        tensors.append(Local.leading(rows.reshape(1, 1, 1, *part.shape[2:]), (frames, *part.shape[:2])))
        first += part.rows
    return tensors


def parameter_entries(formula: Formula, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Local]:
    """Every entry is a leaf of its own, so the formula holds for all values."""
    sizes = [math.prod(shape) for shape in shapes.values()]
    leaves = np.array([formula.leaf(Op.PARAMETER, place) for place in range(sum(sizes))], object)
    parts = zip(shapes.items(), np.split(leaves, np.cumsum(sizes, dtype=int)), strict=False)
    return {name: Local.plain(part.reshape(shape)) for (name, shape), part in parts}


def _needed(graph: Any) -> list[Any]:
    """The operations behind the graph's outputs, and any that has an effect of its own."""
    needed = {tensor.op for tensor in graph.outputs}
    for op in reversed(graph.get_operations()):
        if op in needed or op.op_def.is_stateful:
            needed |= {op, *(tensor.op for tensor in op.inputs)}
    return [op for op in graph.get_operations() if op in needed and op.type != "Placeholder"]


def evaluate(
    formula: Formula,
    block: Detector,
    graph: Any,
    inputs: Mapping[str, Local],
    outputs: list[Any],
    grid: tuple[int, ...],
    operation: Callable[..., list[Local]] = operations.evaluate,
) -> list[list[int]]:
    """The nodes of each output [frame, symbol, subcarrier, …], as rows. `inputs` are by name."""
    captured = ((outer, inner) for outer, inner in graph.captures if inner.dtype != tf.resource)
    known = {inner.name: Local.plain(np.asarray(outer)) for outer, inner in captured} | dict(inputs)
    for op in _needed(graph):
        try:
            if any(tensor.name not in known for tensor in op.inputs):
                raise NotTraceableError("it reads a variable that is no parameter")
            results = operation(formula, op, [known[tensor.name] for tensor in op.inputs], grid)
        except NotTraceableError as error:
            raise refusal(block, op.traceback, error) from error
        known |= {tensor.name: values for tensor, values in zip(op.outputs, results, strict=True)}
    return [_rows(formula, known[tensor.name]) for tensor in outputs]


def _rows(formula: Formula, result: Local) -> list[int]:
    entries = operations.entries(formula, locality.on_grid(result).entries)
    return [part.node for z in entries.flat for part in ((z.real, z.imag) if type(z) is Complex else (z,))]
