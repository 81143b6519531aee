"""From a detector's definition to the formula of one resource element."""

import linecache
import math
import traceback
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from duidd.core.engines.kernels.traced import operations
from duidd.core.engines.kernels.traced.formula import MOST_NODES, Complex, Formula, NotTraceableError, Op
from duidd.core.engines.kernels.traced.machine import Port
from duidd.core.graph.held import acting
from duidd.core.interfaces.detector import Detector, detect_with_state
from duidd.core.interfaces.grid import Grid
from duidd.core.interfaces.observation import Observation, with_grid
from duidd.core.maths.filters import mmse_filter
from duidd.core.maths.linalg import scale
from duidd.core.support.lazy import Tensor, tf

# Frames, symbols and subcarriers. Both must give every element the same formula, which shows that the
# result depends neither on other elements, nor on an element's place, nor on the size of the grid.
_GRIDS = (1, 1, 1), (2, 2, 2)


class Part(NamedTuple):
    """One tensor of a state, on one element."""

    shape: tuple[int, ...]
    dtype: str

    @property
    def rows(self) -> int:
        return math.prod(self.shape) * (2 if self.dtype == "complex64" else 1)


class Inputs(NamedTuple):
    """What a formula depends on, apart from the detector."""

    parameters: dict[str, tuple[int, ...]]  # the shape of each
    varies: tuple[bool, bool]  # whether the channel does, over the symbols and over the subcarriers
    state: Any  # None, or the nest of the given state, whose leaves say nothing
    state_parts: list[Part | None]


class Traced(NamedTuple):
    """A detector's formula, and the nodes of its results in the order of their planes' rows."""

    formula: Formula
    llr_nodes: list[int]
    state_nodes: list[int]
    state: Any
    state_parts: list[Part | None]


def line_in(calls: Iterable[Any], block: Detector) -> str | None:
    """The innermost of `calls` that is in the plugin's own file, in words."""
    own = [call for call in calls if call.filename == block.detect.__code__.co_filename]
    if not own:
        return None
    file, number = own[-1].filename, own[-1].lineno
    text = linecache.getline(file, number).strip()
    return f"line {number} of {Path(file).name} leaves the fast subset ({text})"


class _Leaves:
    """The input tensors on a small grid, whose entries are rows of the machine's ports."""

    def __init__(self, formula: Formula, grid: tuple[int, int, int]) -> None:
        self._formula = formula
        self._bits = 2 ** np.arange(math.prod(grid)).reshape(grid)

    def tensor(
        self, port: Port, part: Part, varies: tuple[bool, ...] = (True, True), row: int = 0
    ) -> np.ndarray:
        constant_axes = tuple(axis for axis in (1, 2) if not varies[axis - 1])
        owners = self._bits.sum(axis=constant_axes, keepdims=True)
        found = np.empty((*owners.shape, part.rows), object)
        for index in np.ndindex(found.shape):
            found[index] = self._formula.leaf(Op.INPUT, port, row + index[3], elements=int(owners[index[:3]]))
        if part.dtype == "complex64":
            found = np.asarray(np.frompyfunc(Complex, 2, 1)(found[..., 0::2], found[..., 1::2]))
        return found.reshape(*owners.shape, *part.shape)

    def parameters(self, shapes: dict[str, tuple[int, ...]]) -> list[np.ndarray]:
        sizes = [math.prod(shape) for shape in shapes.values()]
        entries = np.array([self._formula.leaf(Op.PARAMETER, place) for place in range(sum(sizes))], object)
        parts = np.split(entries, np.cumsum(sizes, dtype=int))
        return [part.reshape(shape) for part, shape in zip(parts, shapes.values(), strict=False)]

    def all(self, block: Detector, inputs: Inputs) -> list[np.ndarray]:
        """In the order of `_definition`'s arguments."""
        users, antennas, bits = block.link.users, block.link.antennas, block.link.bits_per_symbol
        found = [
            self.tensor(Port.Y, Part((antennas,), "complex64")),
            self.tensor(Port.H, Part((users, antennas), "complex64"), inputs.varies).swapaxes(3, 4),
            self.tensor(Port.GRAM, Part((users, users), "complex64"), inputs.varies),
            self.tensor(Port.MATCHED, Part((users,), "complex64")),
            self.tensor(Port.NOISE, Part((), "float32"), inputs.varies),
            self.tensor(Port.N0, Part((), "float32"), (False, False))[:, 0, 0],
            self.tensor(Port.PRIOR, Part((users, bits), "float32")),
            *self.parameters(inputs.parameters),
        ]
        row = 0
        for part in filter(None, inputs.state_parts):
            found.append(self.tensor(Port.STATE, part, row=row))
            row += part.rows
        return found


def _definition(block: Detector, inputs: Inputs, *tensors: Tensor) -> tuple[Tensor, Any]:
    """The kernels' arrays are not whitened, so that is the first step."""
    y, h, gram, matched, noise, n0, prior, *others = tensors
    rest = iter(others)
    params = {name: next(rest) for name in inputs.parameters}
    state = tf.nest.pack_sequence_as(inputs.state, [part and next(rest) for part in inputs.state_parts])
    precision = 1 / noise[..., None]
    whitening, gram = tf.sqrt(precision), scale(gram, precision[..., None])
    white = scale(y, whitening), scale(h, whitening[..., None]), gram, scale(matched, precision)
    seen = with_grid(Observation(*white, *mmse_filter(gram, tf.ones(block.link.users))), Grid(n0))
    with acting(block, params) as actor:
        return detect_with_state(actor, seen, prior, params, state)


def _needed(graph: Any) -> list[Any]:
    """The operations behind the graph's outputs, and any that has an effect of its own."""
    needed = {tensor.op for tensor in graph.outputs}
    for op in reversed(graph.get_operations()):
        if op in needed or op.op_def.is_stateful:
            needed |= {op, *(tensor.op for tensor in op.inputs)}
    return [op for op in graph.get_operations() if op in needed]


def _evaluate(formula: Formula, block: Detector, graph: Any, leaves: list[np.ndarray]) -> list[np.ndarray]:
    known = {tensor.name: values for tensor, values in zip(graph.inputs, leaves, strict=False)}
    known |= {inner.name: np.asarray(outer) for outer, inner in graph.captures if inner.dtype != tf.resource}
    elements = math.prod(leaves[0].shape[:3])
    for op in _needed(graph):
        if op.type == "Placeholder" and (op.outputs[0].name in known or op.outputs[0].dtype == tf.resource):
            continue
        try:
            if op.op_def.is_stateful or any(tensor.name not in known for tensor in op.inputs):
                raise NotTraceableError(f"the operation {op.type} is not traced")
            if len(formula.nodes) + operations.operation_count(op) // elements > MOST_NODES:
                raise NotTraceableError(
                    f"by then it has over {MOST_NODES:,} operations for each resource element"
                )
            results = operations.evaluate(formula, op, [known[tensor.name] for tensor in op.inputs])
        except Exception as error:
            reason = error if isinstance(error, NotTraceableError) else f"this use of {op.type} is not traced"
            line = line_in(op.traceback, block)
            raise NotTraceableError(f"{line}: {reason}" if line else reason) from error
        known |= {tensor.name: values for tensor, values in zip(op.outputs, results, strict=True)}
    return [operations.entries(formula, known[tensor.name]) for tensor in graph.outputs]


def _rows(values: np.ndarray, grid: tuple[int, int, int]) -> list[int]:
    """The nodes of a result [frame, symbol, subcarrier, …], which all elements must share."""
    if values.shape[:3] != grid:
        raise NotTraceableError("its state is not [frame, symbol, subcarrier, …]")
    found = set()
    for element, entries in enumerate(values.reshape(math.prod(grid), -1)):
        reals = [part for z in entries for part in ((z.real, z.imag) if type(z) is Complex else (z,))]
        if not all(real.elements >> element & 1 for real in reals):
            raise NotTraceableError("it moves values between resource elements")
        found.add(tuple(real.node for real in reals))
    if len(found) > 1:
        raise NotTraceableError("it treats resource elements differently")
    return list(found.pop())


def _on_grid(formula: Formula, block: Detector, inputs: Inputs, grid: tuple[int, int, int]) -> Traced:
    leaves = _Leaves(formula, grid).all(block, inputs)
    specs = [
        tf.TensorSpec(each.shape, tf.complex64 if each.size and type(each.flat[0]) is Complex else tf.float32)
        for each in leaves
    ]
    try:
        function = tf.function(lambda *tensors: _definition(block, inputs, *tensors), autograph=False)
        graph = function.get_concrete_function(*specs).graph
    except Exception as error:  # a real fault shows again on the real grid
        line = line_in(traceback.extract_tb(error.__traceback__), block)
        raise NotTraceableError(f"{line or 'it fails'}: it needs the whole grid") from error
    llr, state = graph.structured_outputs
    parts = tf.nest.flatten(state)
    shape = *grid, block.link.users, block.link.bits_per_symbol
    if not tf.is_tensor(llr) or (llr.dtype, llr.shape) != (tf.float32, shape):
        raise NotTraceableError("it needs the whole grid")
    if not all(
        each is None or (tf.is_tensor(each) and each.dtype in (tf.float32, tf.complex64)) for each in parts
    ):
        raise NotTraceableError("its state is neither float32 nor complex64")
    llrs, *states = _evaluate(formula, block, graph, leaves)
    return Traced(
        formula,
        llr_nodes=_rows(llrs, grid),
        state_nodes=[node for values in states for node in _rows(values, grid)],
        state=tf.nest.map_structure(lambda _: None, state),
        state_parts=[
            None if each is None else Part(tuple(each.shape[3:]), each.dtype.name) for each in parts
        ],
    )


def trace(block: Detector, inputs: Inputs) -> Traced:
    """The detector's formula. A `NotTraceableError` says why it has none."""
    formula = Formula()
    first, second = (_on_grid(formula, block, inputs, grid) for grid in _GRIDS)
    if first != second:
        raise NotTraceableError("its result depends on the size of the grid")
    return first
