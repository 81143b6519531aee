"""Numba types of `LANES` lanes and their operators. LLVM lowers them to whatever vectors the CPU has."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin, models, register_model, type_callable

# Numba's cache is keyed by the same features, so it never mixes two widths.
CPU_FEATURES = (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(",")
# AVX without AVX-512 has 16 registers of 8 floats, too few to hold every vector as a pair.
LANES = 8 if "+avx" in CPU_FEATURES and "+avx512f" not in CPU_FEATURES else 16
FLOAT_IR, WORD_IR, MASK_IR = (
    ir.VectorType(lane, LANES) for lane in (ir.FloatType(), *map(ir.IntType, (32, 1)))
)
COMPLEX_IR = ir.ArrayType(FLOAT_IR, 2)
FUSED = ("contract",)  # a·b + c may round once; nothing is reordered


class VectorType(types.Type):
    pass


floats, complexes, words, mask = map(VectorType, ("floats", "complexes", "words", "mask"))
IR_TYPES = {floats: FLOAT_IR, complexes: COMPLEX_IR, words: WORD_IR, mask: MASK_IR}


@register_model(VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector_type: VectorType) -> None:
        super().__init__(manager, vector_type, IR_TYPES[vector_type])


def broadcast(context: Any, builder: Any, value: Any, given: Any, wanted: VectorType) -> Any:
    """Repeat a scalar in every lane; leave a vector as it is."""
    if isinstance(given, VectorType):
        return value
    lane, vector = (types.uint32, WORD_IR) if wanted == words else (types.float32, FLOAT_IR)
    scalar = context.cast(builder, value, given, lane)
    first = builder.insert_element(vector(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, WORD_IR([0] * LANES))


def join(builder: Any, real: Any, imag: Any) -> Any:
    return builder.insert_value(builder.insert_value(COMPLEX_IR(ir.Undefined), real, 0), imag, 1)


def split(builder: Any, value: Any) -> list[Any]:
    return [builder.extract_value(value, part) for part in range(2)]


def _complex_operation(builder: Any, name: str, left: Any, right: Any) -> Any:
    def apply(operation: str, a: Any, b: Any) -> Any:
        return getattr(builder, operation)(a, b, flags=FUSED)

    a, b = (split(builder, value) if value.type == COMPLEX_IR else [value] for value in (left, right))
    if len(a) != len(b):
        assert name == "fmul", "a complex and a real vector can only be multiplied"
        pair, factor = (a, b[0]) if len(a) == 2 else (b, a[0])
        return join(builder, *(apply(name, part, factor) for part in pair))
    if name != "fmul":
        assert name != "fdiv", "complex vectors cannot be divided"
        return join(builder, apply(name, a[0], b[0]), apply(name, a[1], b[1]))
    real = apply("fsub", apply("fmul", a[0], b[0]), apply("fmul", a[1], b[1]))
    return join(builder, real, apply("fadd", apply("fmul", a[0], b[1]), apply("fmul", a[1], b[0])))


def _widest(*operands: Any) -> VectorType | None:
    return next((kind for kind in (complexes, floats, words, mask) if kind in operands), None)


def _define(function: Callable[..., Any], real: str = "", integer: str = "", comparison: str = "") -> None:
    @type_callable(function)
    def _type(context: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            return mask if comparison and _widest(left, right) else _widest(left, right)

        return typer

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = _widest(*signature.args)
        assert kind is not None
        a, b = (broadcast(context, builder, *pair, kind) for pair in zip(values, signature.args, strict=True))
        if comparison:
            return (builder.icmp_signed if kind == words else builder.fcmp_ordered)(comparison, a, b)
        if kind == complexes:
            return _complex_operation(builder, real, a, b)
        return (
            getattr(builder, real)(a, b, flags=FUSED) if kind == floats else getattr(builder, integer)(a, b)
        )

    for operands in ((VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)):
        lower_builtin(function, *operands)(lower)


for _name, _real, _integer in [
    ("add", "fadd", "add"),
    ("sub", "fsub", "sub"),
    ("mul", "fmul", "mul"),
    ("truediv", "fdiv", ""),
    ("and", "", "and_"),
    ("or", "", "or_"),
    ("xor", "", "xor"),
    ("lshift", "", "shl"),
    ("rshift", "", "lshr"),
]:
    _define(getattr(operator, f"__{_name}__"), _real, _integer)
    _define(getattr(operator, f"__i{_name}__"), _real, _integer)
for _name, _symbol in [("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "=="), ("ne", "!=")]:
    _define(getattr(operator, _name), comparison=_symbol)
