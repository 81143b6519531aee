"""Reverse-mode differentiation of a formula, which gives more of that formula."""

from duidd.core.compiler.formula import LEAVES, Formula, Op, Real
from duidd.core.compiler.functions import less, select, sign

_FLAT = (Op.LESS, Op.EQUAL, Op.FLOOR, Op.ROUND)


def _shares(op: Op, operands: list[Real], result: Real, gradient: Real) -> list[tuple[int, Real] | None]:
    """Each operand's share of the gradient, with its sign apart so that a sum can subtract it."""
    x, y = operands[0], operands[-1]
    match op:
        case Op.ADD | Op.SUBTRACT:
            return [(1, gradient), (1 if op is Op.ADD else -1, gradient)]
        case Op.MULTIPLY:
            return [(1, gradient * y), (1, gradient * x)]
        case Op.DIVIDE:
            return [(1, gradient / y), (-1, gradient / y * result)]
        case Op.MAXIMUM | Op.MINIMUM:  # a tie goes to the first, as in TensorFlow
            second = less(x, y) if op is Op.MAXIMUM else less(y, x)
            return [(1, select(second, 0, gradient)), (1, select(second, gradient, 0))]
        case Op.SELECT:
            return [None, (1, select(x, gradient, 0)), (1, select(x, 0, gradient))]
        case Op.ABS:
            return [(1, gradient * sign(x))]
        case Op.SQRT:
            return [(1, gradient * 0.5 / result)]
        case Op.EXP:
            return [(1, gradient * result)]
        case Op.LOG:
            return [(1, gradient / x)]
        case Op.TANH:
            return [(1, gradient * (1 - result * result))]
        case Op.WITH_SLOPES:
            return [None, *(share for slope in operands[2::2] for share in ((1, gradient * slope), None))]
    raise AssertionError(op)


def gradients(formula: Formula, seeded: list[tuple[int, Real]]) -> dict[int, Real]:
    """The gradient of Σ node · seed over these pairs, for each leaf that it reaches."""
    found: dict[int, Real] = {}
    for number, seed in seeded:
        found[number] = found.get(number, formula.zero) + seed
    for number in range(max(found, default=0), -1, -1):
        op, arguments = formula.nodes[number]
        if number not in found or op in LEAVES:
            continue
        gradient = found.pop(number)
        if op in _FLAT:
            continue
        shares = _shares(op, [Real(formula, each) for each in arguments], Real(formula, number), gradient)
        for operand, share in zip(arguments, shares, strict=True):
            if share:
                so_far = found.get(operand, formula.zero)
                found[operand] = so_far + share[1] if share[0] > 0 else so_far - share[1]
    return found
