"""The operations of a TensorFlow graph, on NumPy arrays whose entries are a formula's `Real` or `Complex`."""

import functools
import inspect
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from duidd.core.engines.kernels.traced import functions
from duidd.core.engines.kernels.traced.formula import Complex, Formula, NotTraceableError
from duidd.core.support.lazy import tf

# These only move entries about, or fill in zeros. TensorFlow itself says where each one goes.
_MOVING = {
    *("Identity", "EnsureShape", "Reshape", "Squeeze", "ExpandDims", "BroadcastTo", "Transpose", "Tile"),
    *("Pack", "Unpack", "ConcatV2", "Split", "SplitV", "Slice", "StridedSlice", "ReverseV2", "Roll", "Fill"),
    *("GatherV2", "GatherNd", "Pad", "PadV2", "ZerosLike"),
    *("MatrixDiagV3", "MatrixDiagPartV3", "MatrixSetDiagV3", "MatrixBandPart"),
}
_REDUCTIONS = {
    "Sum": operator.add,
    "Mean": operator.add,
    "Prod": operator.mul,
    "Max": functions.maximum,
    "Min": functions.minimum,
}
_OF_THE_SHAPE = {"Shape", "Size", "Rank", "OnesLike"}
_DTYPES = ("float32", "complex64", "bool")


def _entrywise(function: Callable[..., Any], *operands: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(operands), 1)(*operands), object)


def _reduce(function: Callable[..., Any], values: np.ndarray, axes: Any) -> np.ndarray:
    """The axes stay, with length 1."""
    for axis in np.ravel(axes):
        values = np.frompyfunc(function, 2, 1).reduce(values, axis=int(axis), keepdims=True)
    return values


def _is_traced(values: np.ndarray) -> bool:
    return values.dtype == object


def entries(formula: Formula, values: np.ndarray) -> np.ndarray:
    """A constant tensor, too, as entries of the formula."""
    if _is_traced(values):
        return values
    if np.iscomplexobj(values):
        return _entrywise(lambda z: Complex(formula.constant(z.real), formula.constant(z.imag)), values)
    return _entrywise(formula.constant, values)


def _declared_inputs(op: Any) -> list[Any]:
    """The declaration behind each of the operation's inputs; a list has one for all its members."""
    return [
        declared
        for declared in op.op_def.input_arg
        for _ in range(op.get_attr(declared.number_attr) if declared.number_attr else 1)
    ]


def _in_tensorflow(op: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    """Run the operation on plain numbers."""
    function, given = getattr(tf.raw_ops, op.type), map(tf.constant, inputs)
    arguments, implied = [], set()
    for declared in op.op_def.input_arg:
        count = declared.number_attr and op.get_attr(declared.number_attr)
        arguments.append(list(itertools.islice(given, count)) if count else next(given))
        implied |= {declared.type_attr, declared.number_attr}
    # The function renames some of them. Its order is the inputs, the required attributes, and the others.
    attributes = sorted(op.op_def.attr, key=lambda each: each.HasField("default_value"))
    arguments += [op.get_attr(each.name) for each in attributes if each.name not in implied]
    results = function(**dict(zip(inspect.signature(function).parameters, arguments, strict=False)))
    return [np.asarray(result) for result in tf.nest.flatten(results)]


def _move(formula: Formula, op: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    """Number the entries, and let TensorFlow move the numbers. The number 0 stands for a zero."""
    pool = [entries(formula, np.zeros(1, op.outputs[0].dtype.as_numpy_dtype))]
    numbered = []
    for declared, values in zip(_declared_inputs(op), inputs, strict=True):
        if declared.type_attr in ("T", "Tparams"):
            first = sum(map(len, pool))
            pool.append(entries(formula, values).ravel())
            values = first + np.arange(values.size, dtype=np.int32).reshape(values.shape)
        numbered.append(values)
    by_number = np.concatenate(pool)
    return [np.asarray(by_number[numbers], object) for numbers in _in_tensorflow(op, numbered)]


def _reduction(formula: Formula, op: Any, values: np.ndarray, axes: np.ndarray) -> np.ndarray:
    reduced = _reduce(_REDUCTIONS[op.type], values, axes)
    if op.type == "Mean":
        count = np.array(values.size // reduced.size, op.outputs[0].dtype.as_numpy_dtype)
        reduced = _entrywise(operator.truediv, reduced, entries(formula, count))
    if op.get_attr("keep_dims"):
        return reduced
    return np.squeeze(reduced, tuple(np.ravel(axes)))


def _matrix_product(op: Any, *factors: np.ndarray) -> np.ndarray:
    plain = op.type == "MatMul"
    oriented = []
    for factor, flag in zip(
        factors, ("transpose_a", "transpose_b") if plain else ("adj_x", "adj_y"), strict=True
    ):
        if op.get_attr(flag):
            factor = np.swapaxes(factor if plain else np.conj(factor), -1, -2)
        oriented.append(factor)
    return np.matmul(*oriented)


def _einsum(op: Any, *factors: np.ndarray) -> np.ndarray:
    """NumPy works out which entries meet. TensorFlow's equations are explicit, and name each axis."""
    given, wanted = op.get_attr("equation").decode().split("->")
    summed = "".join(sorted(set(given) - set(wanted) - set(",.")))
    numbers = [np.arange(factor.size).reshape(factor.shape) for factor in factors]
    spread = []
    for index, factor in enumerate(factors):
        only_this = [each if place == index else np.ones_like(each) for place, each in enumerate(numbers)]
        spread.append(factor.ravel()[np.einsum(f"{given}->{wanted}{summed}", *only_this)])
    products, axes = functools.reduce(operator.mul, spread), tuple(range(-len(summed), 0))
    return np.squeeze(_reduce(operator.add, products, axes), axes)


def _softmax(op: Any, logits: np.ndarray) -> np.ndarray:
    shifted = logits - _entrywise(functions.stop, _reduce(functions.maximum, logits, -1))
    weights = _entrywise(functions.exp, shifted)
    total = _reduce(operator.add, weights, -1)
    if op.type == "LogSoftmax":
        return shifted - _entrywise(functions.log, total)
    return weights * _entrywise(lambda x: 1 / x, total)


def _cast(op: Any, values: np.ndarray) -> np.ndarray:
    source, target = op.inputs[0].dtype, op.outputs[0].dtype
    if source == target:
        return values
    if source.is_complex:
        values = _entrywise(lambda z: z.real, values)
    if target.is_complex:
        return _entrywise(lambda x: Complex(x, x.formula.zero), values)
    return _entrywise(lambda x: 1 - functions.equal(x, 0), values) if target.is_bool else values


def _leaky_relu(op: Any, values: np.ndarray) -> np.ndarray:
    slope = op.get_attr("alpha")
    return _entrywise(lambda x: functions.select(functions.is_positive(x), x, x * slope), values)


_ON_TENSORS: dict[str, Callable[..., np.ndarray]] = {
    "MatMul": _matrix_product,
    "BatchMatMulV2": _matrix_product,
    "Einsum": _einsum,
    "Softmax": _softmax,
    "LogSoftmax": _softmax,
    "Cast": _cast,
    "LeakyRelu": _leaky_relu,
}


def operation_count(op: Any) -> int:
    """Roughly, so that an operation that is far too large is never begun."""
    sizes = [math.prod(each.shape) for each in op.outputs if each.shape.is_fully_defined()]
    depth = op.inputs[0].shape[-1] if op.type in ("MatMul", "BatchMatMulV2") else 1
    return sum(sizes) * (depth or 1)


def evaluate(formula: Formula, op: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    """The outputs of a graph's operation. What depends on no traced entry stays plain numbers."""
    if "_gradient_op_type" in op.node_def.attr:
        raise NotTraceableError("it has a gradient of its own")
    if any(each.type_list_attr for each in op.op_def.input_arg) or op.type.startswith("Placeholder"):
        raise NotTraceableError(f"the operation {op.type} is not traced")
    if op.type == "Const":
        return [np.asarray(tf.make_ndarray(op.get_attr("value")))]
    if op.type in _OF_THE_SHAPE:
        inputs = [np.zeros(inputs[0].shape, op.inputs[0].dtype.as_numpy_dtype)]
    if not any(map(_is_traced, inputs)):
        return _in_tensorflow(op, inputs)
    if (dtype := op.outputs[0].dtype.name) not in _DTYPES:
        raise NotTraceableError(f"it computes with {dtype}")
    if op.type in _MOVING:
        return _move(formula, op, inputs)
    if op.type == "ConjugateTranspose":
        return [np.conj(inputs[0]).transpose(inputs[1])]
    if op.type in _REDUCTIONS:
        return [_reduction(formula, op, *inputs)]
    operands = [entries(formula, each) for each in inputs]
    if op.type in _ON_TENSORS:
        return [np.asarray(_ON_TENSORS[op.type](op, *operands), object)]
    if op.type in functions.ENTRYWISE and (op.type != "BiasAdd" or op.get_attr("data_format") == b"NHWC"):
        return [_entrywise(functions.ENTRYWISE[op.type], *operands)]
    raise NotTraceableError(f"the operation {op.type} is not traced")
