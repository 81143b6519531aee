"""TensorFlow's entry-wise operations in terms of a formula's. They have its gradients, at kinks too."""

import functools
import operator
from collections.abc import Callable
from typing import Any

from duidd.core.engines.kernels.traced.formula import Complex, NotTraceableError, Op, Real

_HIGHEST_POWER = 8  # that is written as a product


def _primitive(op: Op) -> Callable[..., Real]:
    def apply(first: Any, *others: Any) -> Real:
        if type(first) is not Real:
            raise NotTraceableError("this operation is traced for real numbers only")
        return first.apply(op, *others)

    return apply


maximum, minimum, less, equal, sqrt, exp, log, stop = map(
    _primitive, (Op.MAXIMUM, Op.MINIMUM, Op.LESS, Op.EQUAL, Op.SQRT, Op.EXP, Op.LOG, Op.STOP)
)


def _on_parts(function: Callable[..., Real]) -> Callable[..., Any]:
    """`function` on real entries, and on each part of complex ones."""

    def apply(*entries: Any) -> Any:
        if type(entries[0]) is Real:
            return function(*entries)
        return Complex(function(*(z.real for z in entries)), function(*(z.imag for z in entries)))

    return apply


def select(condition: Real, chosen: Any, otherwise: Any) -> Any:
    choose = functools.partial(condition.apply, Op.SELECT)
    return _on_parts(choose)(chosen, otherwise) if type(chosen) is Complex else choose(chosen, otherwise)


def is_positive(x: Real) -> Real:
    return less(x.formula.zero, x)


def sign(x: Real) -> Real:
    return less(x, 0) * -1 + is_positive(x)


def _log1p(x: Real) -> Real:
    """The second term gives back what the sum has rounded away."""
    rounded = 1 + x
    return log(rounded) + stop((x - (rounded - 1)) / rounded)


def _sigmoid(x: Real) -> Real:
    return 1 / (1 + exp(minimum(x * -1, 80)))


def _softplus(x: Real) -> Real:
    positive = is_positive(x)
    return select(positive, x, 0) + _log1p(exp(select(positive, -x, x)))


def _magnitude(z: Complex) -> Real:
    """Its gradient at zero is zero."""
    present = is_positive(z.power())
    return present * sqrt(select(present, z.power(), 1))


def _power(base: Any, exponent: Any) -> Real:
    if type(base) is Real:
        op, arguments = base.formula.nodes[exponent.node]
        if op is Op.CONSTANT and abs(arguments[0]) in range(1, _HIGHEST_POWER + 1):
            product = functools.reduce(operator.mul, [base] * int(abs(arguments[0])))
            return product if arguments[0] > 0 else 1 / product
        if op is Op.CONSTANT and abs(arguments[0]) == 0.5:
            return sqrt(base) if arguments[0] > 0 else 1 / sqrt(base)
    raise NotTraceableError("powers are traced for real numbers with small constant exponents only")


def _divide_or_zero(x: Real, y: Real) -> Real:
    lacking = equal(y, 0)
    return select(lacking, 0, x / select(lacking, 1, y))


def _reciprocal(x: Any) -> Any:
    if type(x) is Real:
        return 1 / x
    return Complex(x.real / x.power(), -x.imag / x.power())


ENTRYWISE: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "AddV2": operator.add,
    "AddN": lambda *terms: functools.reduce(operator.add, terms),
    "BiasAdd": operator.add,
    "Sub": operator.sub,
    "Mul": operator.mul,
    "RealDiv": operator.truediv,
    "DivNoNan": _divide_or_zero,
    "Neg": operator.neg,
    "Reciprocal": _reciprocal,
    "Square": lambda x: x * x,
    "SquaredDifference": lambda x, y: (x - y).conjugate() * (x - y),
    "Pow": _power,
    "Sqrt": sqrt,
    "Rsqrt": lambda x: 1 / sqrt(x),
    "Exp": exp,
    "Log": log,
    "Log1p": _log1p,
    "Sigmoid": _sigmoid,
    "Tanh": lambda x: 2 * _sigmoid(2 * x) - 1,
    "Softplus": _softplus,
    "Relu": lambda x: is_positive(x) * maximum(x, 0),
    "Elu": lambda x: select(is_positive(x), x, exp(minimum(x, 0)) - 1),
    "Maximum": maximum,
    "Minimum": minimum,
    "Abs": _primitive(Op.ABS),
    "Sign": sign,
    "Floor": _primitive(Op.FLOOR),
    "Round": _primitive(Op.ROUND),
    "Rint": _primitive(Op.ROUND),
    "StopGradient": _on_parts(stop),
    "Less": less,
    "Greater": lambda x, y: less(y, x),
    "LessEqual": lambda x, y: less(x, y) + equal(x, y),
    "GreaterEqual": lambda x, y: less(y, x) + equal(x, y),
    "Equal": equal,
    "NotEqual": lambda x, y: 1 - equal(x, y),
    "LogicalAnd": operator.mul,
    "LogicalOr": maximum,
    "LogicalNot": lambda x: 1 - x,
    "IsFinite": lambda x: equal(x - x, 0),
    "SelectV2": select,
    "Complex": Complex,
    "Real": lambda z: z.real,
    "Imag": lambda z: z.imag,
    "Conj": lambda z: z.conjugate(),
    "ComplexAbs": _magnitude,
}
