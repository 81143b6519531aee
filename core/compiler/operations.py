"""The operations of a TensorFlow graph, on one resource element's entries of a formula.

Each says which axes of its operands meet and which it works along, so that `locality` can do its proof.
"""

import contextlib
import functools
import inspect
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from duidd.core.compiler import functions, locality
from duidd.core.compiler.formula import MOST_NODES, TOO_LARGE, Complex, Formula, NotTraceableError
from duidd.core.compiler.locality import Local, Span
from duidd.core.support.lazy import tf

Results = tuple[list[np.ndarray], list[Span]]  # one element's entries of each output, and their spans
Shape = tuple[int, ...]

_DTYPES = ("float32", "complex64", "bool")
_OF_THE_SHAPE: dict[str, Callable[[Shape], Any]] = {"Shape": tuple, "Size": math.prod, "Rank": len}
_RESHAPES = ("Identity", "EnsureShape", "Reshape", "Squeeze", "ExpandDims")
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "Sum": functions.OF_ANY["AddN"],
    "Mean": functions.OF_ANY["AddN"],
    "Prod": lambda *factors: functools.reduce(operator.mul, factors),
    "Max": functools.partial(functions.extreme, functions.maximum),
    "Min": functools.partial(functions.extreme, functions.minimum),
}
# These only move entries about, or fill in zeros. Each gives the axes that it works along, from the operation
# and those of its inputs that are no data.
_MOVING: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("ConcatV2", "Split", "SplitV", "ReverseV2", "Roll"), lambda op, *given: given[-1]),
    **dict.fromkeys(("Pad", "PadV2"), lambda op, widths: np.flatnonzero(widths.any(axis=1))),
    **dict.fromkeys(("MatrixDiagPartV3", "MatrixSetDiagV3", "MatrixBandPart"), lambda *_: (-2, -1)),
    "MatrixDiagV3": lambda op, diagonals, *_: (-2, -1) if np.ptp(diagonals) else -1,
    "Pack": lambda op: (),
    "Unpack": lambda op: op.get_attr("axis"),
    "Tile": lambda op, counts: np.flatnonzero(counts != 1),
    "GatherV2": lambda op, _, axis: range(op.inputs[0].shape.rank) if op.get_attr("batch_dims") else axis,
    "GatherNd": lambda op, places: range(places.shape[-1]),
}


def _entrywise(function: Callable[..., Any], *operands: np.ndarray) -> np.ndarray:
    if np.broadcast(*operands).size > MOST_NODES:
        raise NotTraceableError(TOO_LARGE)
    return np.asarray(np.frompyfunc(function, len(operands), 1)(*operands), object)


def _reduce(function: Callable[..., Any], values: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """`function` gets all entries along `axes`, which stay with length 1."""
    if not values.size:
        raise NotTraceableError("it reduces an empty tensor")
    moved = np.moveaxis(values, axes, range(-len(axes), 0))
    kept = moved.shape[: values.ndim - len(axes)]
    found = [function(*entries) for entries in moved.reshape(math.prod(kept), -1)]
    return np.expand_dims(np.array(found, object).reshape(kept), tuple(axes))


def _is_traced(values: np.ndarray) -> bool:
    return values.dtype == object


def entries(formula: Formula, values: np.ndarray) -> np.ndarray:
    """A constant tensor, too, as entries of the formula."""
    if _is_traced(values):
        return values
    if np.iscomplexobj(values):
        return _entrywise(lambda z: Complex(formula.constant(z.real), formula.constant(z.imag)), values)
    return _entrywise(formula.constant, values)


def _filled(formula: Formula, op: Any, shape: Shape, value: float) -> np.ndarray:
    return entries(formula, np.full(shape, value, op.outputs[0].dtype.as_numpy_dtype))


def _not_traced(op: Any) -> NotTraceableError:
    return NotTraceableError(f"this use of {op.type} is not traced")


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
    try:
        results = function(**dict(zip(inspect.signature(function).parameters, arguments, strict=False)))
    except (tf.errors.OpError, TypeError, ValueError) as error:  # XLA may still take it
        raise _not_traced(op) from error
    return [np.asarray(result) for result in tf.nest.flatten(results)]


def _aligned_from_the_front(operands: list[Local], axes: Any) -> Results:
    """`axes` are those of the first operand that the operation works along."""
    along = {int(axis) % (len(operands[0].spans) or 1) for axis in np.ravel(axes)}
    return locality.aligned(operands, [range(len(each.spans)) for each in operands], along)


def _move(formula: Formula, op: Any, inputs: list[Local]) -> Results:
    """Number the entries, and let TensorFlow move the numbers. The number 0 stands for a zero."""
    data = [place for place, each in enumerate(_declared_inputs(op)) if each.type_attr in ("T", "Tparams")]
    given = [each.entries for each in inputs]
    along = _MOVING[op.type](op, *(each for place, each in enumerate(given) if place not in data))
    moved, spans = _aligned_from_the_front([inputs[place] for place in data], along)
    pool = [_filled(formula, op, (1,), 0)]
    for place, values in zip(data, moved, strict=True):
        given[place] = sum(map(len, pool)) + np.arange(values.size, dtype=np.int32).reshape(values.shape)
        pool.append(entries(formula, values).ravel())
    by_number = np.concatenate(pool)
    return [np.asarray(by_number[numbers], object) for numbers in _in_tensorflow(op, given)], spans


def _index(op: Any, rank: int, begin: np.ndarray, *others: np.ndarray) -> list[Any]:
    """That of `Slice` or `StridedSlice`, as NumPy's, with an entry for every axis."""
    if op.type == "Slice":
        return [slice(at, None if size < 0 else at + size) for at, size in zip(begin, *others, strict=True)]
    index: list[Any] = []
    for place, (start, stop, step) in enumerate(zip(begin, *others, strict=True)):
        masks = ("begin", "end", "ellipsis", "new_axis", "shrink_axis")
        no_start, no_stop, rest, new, single = (op.get_attr(f"{each}_mask") >> place & 1 for each in masks)
        part = slice(None if no_start else start, None if no_stop else stop, step)
        index.append(... if rest else None if new else int(start) if single else part)
    at = index.index(...) if ... in index else len(index)
    index[at : at + 1] = [slice(None)] * (rank - sum(each not in (None, ...) for each in index))
    return index


def _slice(formula: Formula, op: Any, inputs: list[Local]) -> Results:
    tensor = inputs[0]
    index = _index(op, len(tensor.spans), *(each.entries for each in inputs[1:]))
    parts = zip((each for each in index if each is not None), tensor.shape, strict=True)
    whole = [isinstance(part, slice) and part.indices(size) == (0, size, 1) for part, size in parts]
    (values,), spans = _aligned_from_the_front([tensor], np.flatnonzero(np.logical_not(whole)))
    return [np.asarray(values[tuple(index)], object)], spans


def _transpose(formula: Formula, op: Any, inputs: list[Local]) -> Results:
    (values, spans), (order, _) = inputs
    values = np.conj(values) if op.type == "ConjugateTranspose" else values
    return [values.transpose(order)], [spans[axis] for axis in order if spans[axis]]


def _reduction(formula: Formula, op: Any, inputs: list[Local]) -> Results:
    (values,), spans = _aligned_from_the_front(inputs[:1], inputs[1].entries)
    axes = sorted({int(axis) % values.ndim for axis in np.ravel(inputs[1].entries)})
    reduced = _reduce(_REDUCTIONS[op.type], values, axes)
    if op.type == "Mean":
        reduced = _entrywise(functions.divide, reduced, _filled(formula, op, (), values.size // reduced.size))
    return [reduced if op.get_attr("keep_dims") else np.squeeze(reduced, tuple(axes))], spans


def _equation(op: Any) -> str:
    if op.type == "Einsum":
        return str(op.get_attr("equation").decode())
    left, right = map(
        op.get_attr, ("transpose_a", "transpose_b") if op.type == "MatMul" else ("adj_x", "adj_y")
    )
    return f"...{'ki' if left else 'ik'},...{'jk' if right else 'kj'}->...ij"


def _product_labels(op: Any, ranks: list[int]) -> tuple[list[list[int]], range]:
    """Of each factor's axes, and those that are summed. The result's axes are numbered first."""
    (given, wanted), rank = _equation(op).split("->"), op.outputs[0].shape.rank
    batch = "".join(map(str, range(rank - len(wanted.replace("...", "")))))
    terms = [
        term.replace("...", batch[len(batch) - (own - len(term.replace("...", ""))) :])
        for term, own in zip(given.split(","), ranks, strict=True)
    ]
    order = list(dict.fromkeys(wanted.replace("...", batch) + "".join(terms)))
    return [[order.index(letter) for letter in term] for term in terms], range(rank, len(order))


def _product(formula: Formula, op: Any, inputs: list[Local]) -> Results:
    labels, summed = _product_labels(op, [len(each.spans) for each in inputs])
    factors, spans = locality.aligned(inputs, labels, summed)
    spread = []  # with an axis for every label
    for factor, own, adjoint in zip(factors, labels, ("adj_x", "adj_y"), strict=False):
        factor = np.conj(factor) if op.type == "BatchMatMulV2" and op.get_attr(adjoint) else factor
        ordered = np.asarray(np.einsum(factor, own, sorted(set(own))))
        spread.append(np.expand_dims(entries(formula, ordered), tuple(set(range(summed.stop)) - set(own))))
    products = _entrywise(_REDUCTIONS["Prod"], *spread)
    return [np.squeeze(_reduce(_REDUCTIONS["Sum"], products, summed), tuple(summed))], spans


def _softmax(formula: Formula, op: Any, inputs: list[Local]) -> Results:
    (logits,), spans = _aligned_from_the_front(inputs, -1)
    shifted = logits - _entrywise(functions.stop, _reduce(_REDUCTIONS["Max"], logits, [-1]))
    weights = _entrywise(functions.exp, shifted)
    total = _reduce(_REDUCTIONS["Sum"], weights, [-1])
    if op.type == "LogSoftmax":
        return [shifted - _entrywise(functions.log, total)], spans
    return [weights * _entrywise(lambda x: 1 / x, total)], spans


def _cast(op: Any, x: Any) -> Any:
    source, target = op.inputs[0].dtype, op.outputs[0].dtype
    if source == target:
        return x
    if source.is_complex and target.is_bool:
        raise _not_traced(op)
    if target.is_complex:
        return Complex(x, x.formula.zero)
    return 1 - functions.equal(x, 0) if target.is_bool else x.real if source.is_complex else x


def _function(formula: Formula, op: Any) -> Callable[..., Any]:
    """Of an operation that works entry by entry."""
    is_real = not op.inputs[0].dtype.is_complex
    match op.type:
        case "Cast":
            return functools.partial(_cast, op)
        case "ZerosLike" | "OnesLike":
            return lambda _: _filled(formula, op, (), op.type == "OnesLike").item()
        case "LeakyRelu":
            return lambda x: functions.select(functions.is_positive(x), x, x * op.get_attr("alpha"))
        case "BiasAdd" if op.get_attr("data_format") != b"NHWC":
            raise _not_traced(op)
        case name if name in functions.OF_ANY or (is_real and name in functions.OF_REALS):
            return (functions.OF_ANY | functions.OF_REALS)[name]
    raise NotTraceableError(
        f"the operation {op.type} is not traced{'' if is_real else ' for complex numbers'}"
    )


def _entry_by_entry(formula: Formula, op: Any, inputs: list[Local]) -> Results:
    function = _function(formula, op)
    operands, spans = locality.aligned(inputs, [range(-len(each.spans), 0) for each in inputs])
    return [_entrywise(function, *(entries(formula, each) for each in operands))], spans


_ON_TENSORS: dict[str, Callable[[Formula, Any, list[Local]], Results]] = {
    **dict.fromkeys(_MOVING, _move),
    **dict.fromkeys(("Slice", "StridedSlice"), _slice),
    **dict.fromkeys(("Transpose", "ConjugateTranspose"), _transpose),
    **dict.fromkeys(_REDUCTIONS, _reduction),
    **dict.fromkeys(("MatMul", "BatchMatMulV2", "Einsum"), _product),
    **dict.fromkeys(("Softmax", "LogSoftmax"), _softmax),
}


def _broadcast(tensor: Local, shape: Shape) -> Local:
    spans = ((),) * (len(shape) - len(tensor.spans)) + tensor.spans
    own = [tensor.entries.shape[axis] if spans[axis] else shape[axis] for axis in range(-len(shape), 0)]
    return Local(np.broadcast_to(tensor.entries, own), spans)


def _outputs(formula: Formula, op: Any, inputs: list[Local]) -> list[Local]:
    if op.type == "Const":
        return [Local.plain(np.asarray(tf.make_ndarray(op.get_attr("value"))))]
    dtype, shapes = op.outputs[0].dtype, [each.shape for each in op.outputs]
    if op.type in _OF_THE_SHAPE:
        return [Local.plain(np.array(_OF_THE_SHAPE[op.type](inputs[0].shape), dtype.as_numpy_dtype))]
    if op.type in ("Fill", "BroadcastTo"):
        tensor, shape = inputs[::-1] if op.type == "Fill" else inputs
        return [_broadcast(tensor, tuple(shape.entries))]
    if not any(_is_traced(each.entries) for each in inputs):
        return list(map(Local.plain, _in_tensorflow(op, [each.entries for each in inputs])))
    if dtype.name not in _DTYPES:
        raise NotTraceableError(f"it computes with {dtype.name}")
    if not all(shape.is_fully_defined() for shape in shapes):
        raise NotTraceableError("the shape of this result is not known in advance")
    if op.type in _RESHAPES:
        return [locality.reshaped(inputs[0], shapes[0])]
    results, spans = _ON_TENSORS.get(op.type, _entry_by_entry)(formula, op, inputs)
    return [locality.placed(each, spans, shape) for each, shape in zip(results, shapes, strict=True)]


def evaluate(formula: Formula, op: Any, inputs: list[Local], grid: Shape) -> list[Local]:
    """The outputs of a graph's operation. What depends on no traced entry stays plain numbers."""
    if "_gradient_op_type" in op.node_def.attr:
        raise NotTraceableError("it has a gradient of its own")
    if op.op_def.is_stateful or any(each.type_list_attr for each in op.op_def.input_arg):
        raise NotTraceableError(f"the operation {op.type} is not traced")
    outputs = _outputs(formula, op, inputs)
    if len(formula.nodes) > MOST_NODES:
        raise NotTraceableError(TOO_LARGE)
    grids = set(itertools.product(grid[:1], (1, grid[1]), (1, grid[2])))
    for place, tensor in enumerate(outputs):
        # What is only repeated over the grid, as a first state of zeros is, need not be held whole.
        if tensor.shape[:3] in grids and op.outputs[place].dtype.name in _DTYPES:
            with contextlib.suppress(NotTraceableError):
                values, spans = locality.on_grid(tensor)
                outputs[place] = Local(entries(formula, values), spans)
    return outputs
