"""Running a program on every resource element. It is one kernel, so no plugin waits for a compiler.

Each instruction works on several vectors, which hides the time that it takes to choose the operation.
"""

from collections.abc import Mapping

import numpy as np

from duidd.core.compiler.formula import Op
from duidd.core.compiler.ports import Planes, Port
from duidd.core.compiler.program import Program
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import inline, kernel
from duidd.core.vectors.simd import absolute, first_lanes, flip, floor, load, rint, splat, sqrt, store, where
from duidd.core.vectors.vector_math import Vector, add_to, exp, log
from duidd.core.vectors.vector_types import LANES

_WIDTH = 64  # resource elements in a register
_VECTORS = _WIDTH // LANES
_LEAST_NORMAL = float(np.finfo(np.float32).tiny)
_EXP_RANGE = 87.0  # of `exp`; float32's reaches a little further
_TANH_SERIES = 0.3  # below this the exponential would lose digits
_TANH_FLAT = 10.0


@inline
def _any_exp(x: Vector) -> Vector:
    """As in TensorFlow, a result below the normal numbers is zero."""
    near = absolute(x) <= _EXP_RANGE
    root = exp(where(near, x, x * 0.5))
    y = where(near, root, root * root)
    beyond = where(x < 0, 0, x * np.inf)  # a NaN stays one
    return where(absolute(x) <= 2 * _EXP_RANGE, where(y < _LEAST_NORMAL, 0, y), beyond)


@inline
def _tanh(x: Vector) -> Vector:
    size, q = absolute(x), x * x
    series = x * (1 + q * (-1 / 3 + q * (2 / 15 + q * (-17 / 315 + q * (62 / 2835)))))
    large = where(size < _TANH_FLAT, 1 - 2 / (exp(2 * size) + 1), 1)
    return where(size >= _TANH_SERIES, flip(large, x), series)


@inline
def _any_log(x: Vector) -> Vector:
    tiny_or_negative = where(x >= 0, -np.inf, np.nan)
    return where(x >= _LEAST_NORMAL, where(x < np.inf, log(x), x), tiny_or_negative)


@inline
def _rare(op: int, x: Vector, y: Vector, z: Vector) -> Vector:
    if op == Op.MAXIMUM:
        return where(x >= y, x, where(x < y, y, x + y))  # a NaN is not lost
    if op == Op.MINIMUM:
        return where(x <= y, x, where(x > y, y, x + y))
    if op == Op.LESS:
        return where(x < y, 1, 0)
    if op == Op.EQUAL:
        return where(x == y, 1, 0)
    if op == Op.SELECT:
        return where(x == 0, z, y)
    if op == Op.DIVIDE:
        return x / y
    if op == Op.ABS:
        return absolute(x)
    if op == Op.SQRT:
        return sqrt(x)
    if op == Op.EXP:
        return _any_exp(x)
    if op == Op.LOG:
        return _any_log(x)
    if op == Op.TANH:
        return _tanh(x)
    return floor(x) if op == Op.FLOOR else rint(x)


@inline
def _operand(cells: np.ndarray, code: np.ndarray, operand: int, vector: int) -> Vector:
    """A parameter or a constant has one vector, and so a stride of zero."""
    return load(cells, np.uint64(code[2 + operand] + vector * code[5 + operand]))


@inline
def _compute(cells: np.ndarray, code: np.ndarray) -> None:
    op, target = code[0], code[1]
    if op == Op.PLUS_PRODUCT:
        for v in range(_VECTORS):
            product = _operand(cells, code, 1, v) * _operand(cells, code, 2, v)
            store(cells, target + v * LANES, _operand(cells, code, 0, v) + product)
    elif op == Op.MINUS_PRODUCT:
        for v in range(_VECTORS):
            product = _operand(cells, code, 1, v) * _operand(cells, code, 2, v)
            store(cells, target + v * LANES, _operand(cells, code, 0, v) - product)
    elif op == Op.MULTIPLY:
        for v in range(_VECTORS):
            store(cells, target + v * LANES, _operand(cells, code, 0, v) * _operand(cells, code, 1, v))
    elif op == Op.ADD:
        for v in range(_VECTORS):
            store(cells, target + v * LANES, _operand(cells, code, 0, v) + _operand(cells, code, 1, v))
    elif op == Op.SUBTRACT:
        for v in range(_VECTORS):
            store(cells, target + v * LANES, _operand(cells, code, 0, v) - _operand(cells, code, 1, v))
    else:
        for v in range(_VECTORS):
            x, y, z = _operand(cells, code, 0, v), _operand(cells, code, 1, v), _operand(cells, code, 2, v)
            store(cells, target + v * LANES, _rare(op, x, y, z))


@kernel
def _run(
    codes: np.ndarray,
    cells: np.ndarray,
    sources: tuple[np.ndarray, ...],
    sinks: tuple[np.ndarray, ...],
    places: np.ndarray,
    frames: int,
    elements: int,
) -> None:
    """`places` is [port, vector]: where each vector of elements lies in that port's planes."""
    for frame in range(frames):
        for start in range(0, elements, _WIDTH):
            first = start // LANES
            for index in range(len(codes)):
                code = codes[index]
                op, cell, port, row = code[0], code[1], code[2], code[3]
                if op == Op.INPUT:
                    source = sources[port]
                    for v in range(_VECTORS):
                        store(cells, cell + v * LANES, load(source, (frame, row, places[port, first + v])))
                elif op == Op.OUTPUT:
                    sink = sinks[port]
                    for v in range(_VECTORS):
                        exists = first_lanes(elements - start - v * LANES)
                        value = where(exists, load(cells, cell + v * code[5]), splat(0))
                        add_to(sink, (frame, row, places[port, first + v]), value)
                else:
                    _compute(cells, code)


def _codes(program: Program, numbers: int) -> np.ndarray:
    """The instructions with offsets in place of cells, and then a stride for each operand."""
    ops, cells = program.instructions[:, :1], program.instructions[:, 1:]
    is_register = cells >= numbers
    offsets = np.where(is_register, numbers * LANES + (cells - numbers) * _WIDTH, cells * LANES)
    strides = is_register[:, 1:] * LANES
    moves = np.isin(ops[:, 0], (Op.INPUT, Op.OUTPUT))
    offsets[moves, 1:] = cells[moves, 1:]
    strides[moves, 0] = is_register[moves, 0] * LANES
    return np.concatenate([ops, offsets, strides], axis=1).astype(np.uint32)


def _by_port(given: Mapping[Port, Planes]) -> tuple[np.ndarray, ...]:
    unused = np.zeros((1, 1, LANES), np.float32)
    found = (given[port].values if port in given else unused for port in Port)
    return tuple(
        np.require(each, np.float32, ["C", "W"]).reshape(len(each), -1, each.shape[-1]) for each in found
    )


class Machine:
    """A program that is ready to run. Threads may share it."""

    def __init__(self, program: Program, parameters: int) -> None:
        self.program, self.sources = program, {Port(each) for each in program.sources}
        self._codes = _codes(program, parameters + len(program.constants))

    def run(
        self,
        parameters: np.ndarray,
        sources: Mapping[Port, Planes],
        sinks: Mapping[Port, Planes],
        frames: int,
        elements: int,
    ) -> None:
        """Add the outputs to `sinks`. A port that is both a source and a sink has one period."""
        numbers = np.repeat(np.concatenate([parameters, self.program.constants]), LANES)
        cells = arrays.zeros(len(numbers) + (self.program.registers + 1) * _WIDTH)
        cells[: len(numbers)] = numbers
        starts = np.arange(0, elements + _WIDTH, LANES)
        starts[starts >= elements] = 0  # these lanes are computed, and dropped
        places = np.zeros((len(Port), len(starts)), np.uint32)
        for port, planes in (*sources.items(), *sinks.items()):
            places[port] = starts % planes.period
        _run(self._codes, cells, _by_port(sources), _by_port(sinks), places, frames, elements)
