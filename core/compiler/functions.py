"""TensorFlow's entry-wise operations in terms of a formula's.

They have its values and gradients at the edges too: at zero, at infinity, for NaN, and where arguments tie.
A function whose parts would overflow or cancel in the chain rule states its own slope.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

from duidd.core.compiler.formula import Complex, NotTraceableError, Op, Real

_HIGHEST_POWER = 8  # that is written as a product


def _primitive(op: Op) -> Callable[..., Real]:
    return lambda first, *others: first.apply(op, *others)


maximum, minimum, less, equal = map(_primitive, (Op.MAXIMUM, Op.MINIMUM, Op.LESS, Op.EQUAL))
absolute, sqrt, exp, log = map(_primitive, (Op.ABS, Op.SQRT, Op.EXP, Op.LOG))
with_slopes = _primitive(Op.WITH_SLOPES)


def stop(x: Any) -> Any:
    """The value, with no gradient."""
    return with_slopes(x) if type(x) is Real else Complex(stop(x.real), stop(x.imag))


def select(condition: Real, chosen: Any, otherwise: Any) -> Any:
    choose = functools.partial(condition.apply, Op.SELECT)
    if type(chosen) is Complex:
        return Complex(choose(chosen.real, otherwise.real), choose(chosen.imag, otherwise.imag))
    return choose(chosen, otherwise)


def is_positive(x: Real) -> Real:
    return less(x.formula.zero, x)


def sign(x: Real) -> Real:
    return is_positive(x) - less(x, 0)


def extreme(choose: Callable[..., Real], *entries: Real) -> Real:
    """The largest or least of `entries`. Those that tie share its gradient."""
    value = functools.reduce(choose, entries)
    chosen = [equal(each, value) for each in entries]
    share = 1 / functools.reduce(operator.add, chosen)
    return with_slopes(
        value, *(part for x, own in zip(entries, chosen, strict=True) for part in (x, own * share))
    )


def _log1p(x: Real) -> Real:
    rounded = 1 + x
    lost = (x - (rounded - 1)) / rounded  # by that rounding; NaN where the logarithm is infinite
    return with_slopes(log(rounded) + select(equal(lost, lost), lost, 0), x, 1 / rounded)


def _sigmoid(x: Real) -> Real:
    y = 1 / (1 + exp(-x))
    return with_slopes(y, x, y * (1 - y))


def _softplus(x: Real) -> Real:
    return with_slopes(maximum(x, 0) + _log1p(exp(-absolute(x))), x, _sigmoid(x))


def _elu(x: Real) -> Real:
    half = (0.5 * minimum(x, 0)).apply(Op.TANH)
    below = 2 * half / (1 - half)  # eˣ − 1, without the cancellation
    return with_slopes(select(is_positive(x), x, below), x, exp(minimum(x, 0)))


def _rsqrt(x: Real) -> Real:
    y = 1 / sqrt(x)
    return with_slopes(y, x, -0.5 * y * y * y)


def _whole_power(x: Real, exponent: int) -> Real:
    return functools.reduce(operator.mul, [x if exponent > 0 else 1 / x] * abs(exponent), x.formula.one)


def _power(x: Real, exponent: Real) -> Real:
    op, (n, *_) = x.formula.nodes[exponent.node]
    if op is Op.CONSTANT and abs(n) in range(1, _HIGHEST_POWER + 1):
        return with_slopes(_whole_power(x, int(n)), x, n * _whole_power(x, int(n) - 1))
    if op is Op.CONSTANT and abs(n) == 0.5:
        root = select(equal(x, -math.inf), math.inf, absolute(sqrt(x)))  # as C's `pow` has it
        return with_slopes(_whole_power(root, int(2 * n)), x, n * _whole_power(root, int(2 * n) - 2))
    raise NotTraceableError("powers are traced for small constant exponents only")


def _divide_or_zero(x: Real, y: Real) -> Real:
    lacking = equal(y, 0)
    return select(lacking, 0, x / select(lacking, 1, y))


def _shrunk(z: Complex) -> tuple[Complex, Real]:
    """z/m and m, for an m that keeps the parts' squares within float32. At zero and infinity, z/m is 1."""
    size = stop(maximum(absolute(z.real), absolute(z.imag)))
    at_a_pole = equal(size, 0) + equal(size, math.inf)
    return Complex(select(at_a_pole, 1, z.real / size), select(at_a_pole, 0, z.imag / size)), size


def _magnitude(z: Complex) -> Real:
    """Its gradient at zero is zero."""
    unit, size = _shrunk(z)
    root = sqrt(unit.power())
    slope = is_positive(size) / root
    infinite = equal(absolute(z.real), math.inf) + equal(absolute(z.imag), math.inf)  # even beside a NaN
    return with_slopes(
        select(infinite, math.inf, root * size), z.real, unit.real * slope, z.imag, unit.imag * slope
    )


def divide(x: Any, y: Any) -> Any:
    if type(y) is Real:
        return x / y
    if y.imag == y.imag.formula.zero:
        return Complex(x.real / y.real, x.imag / y.real)
    unit, size = _shrunk(y)
    product, power = x * unit.conjugate(), unit.power() * size
    return Complex(product.real / power, product.imag / power)


def _reciprocal(x: Any) -> Any:
    return 1 / x if type(x) is Real else divide(Complex(x.real.formula.one, x.real.formula.zero), x)


# By the names of TensorFlow's operations. These take complex numbers wherever TensorFlow does.
OF_ANY: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "AddV2": operator.add,
    "AddN": lambda *terms: functools.reduce(operator.add, terms),
    "BiasAdd": operator.add,
    "Sub": operator.sub,
    "Mul": operator.mul,
    "RealDiv": divide,
    "Neg": operator.neg,
    "Reciprocal": _reciprocal,
    "Square": lambda x: x * x,
    "SquaredDifference": lambda x, y: (x - y).conjugate() * (x - y),
    "StopGradient": stop,
    "SelectV2": select,
    "Complex": Complex,
    "Real": lambda z: z.real,
    "Imag": lambda z: z.imag,
    "Conj": lambda z: z.conjugate(),
    "ComplexAbs": _magnitude,
}
OF_REALS: dict[str, Callable[..., Real]] = {
    "DivNoNan": _divide_or_zero,
    "Pow": _power,
    "Sqrt": sqrt,
    "Rsqrt": _rsqrt,
    "Exp": exp,
    "Log": log,
    "Log1p": _log1p,
    "Sigmoid": _sigmoid,
    "Tanh": _primitive(Op.TANH),
    "Softplus": _softplus,
    "Relu": lambda x: with_slopes(maximum(x, 0), x, is_positive(x)),
    "Elu": _elu,
    "Maximum": maximum,
    "Minimum": minimum,
    "Abs": absolute,
    "Sign": lambda x: stop(select(equal(x, x), sign(x), x)),
    "Floor": _primitive(Op.FLOOR),
    "Round": _primitive(Op.ROUND),
    "Rint": _primitive(Op.ROUND),
    "Less": less,
    "Greater": lambda x, y: less(y, x),
    "LessEqual": lambda x, y: less(x, y) + equal(x, y),
    "GreaterEqual": lambda x, y: less(y, x) + equal(x, y),
    "Equal": equal,
    "NotEqual": lambda x, y: 1 - equal(x, y),
    "LogicalAnd": operator.mul,
    "LogicalOr": maximum,
    "LogicalNot": lambda x: 1 - x,
    "IsFinite": lambda x: less(absolute(x), math.inf),
}
