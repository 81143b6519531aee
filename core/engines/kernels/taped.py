"""NumPy arithmetic that records itself on a tape, for the parts of a kernel that need no own loop."""

from collections.abc import Callable
from typing import Any

import numpy as np

from duidd.core.engines.kernels.tape import Arrays, Tape

Map = Callable[[np.ndarray], np.ndarray]


def _shrunk(gradient: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The adjoint of broadcasting."""
    padded = (1,) * (np.ndim(gradient) - len(shape)) + shape
    axes = tuple(axis for axis, size in enumerate(padded) if size < gradient.shape[axis])
    return np.reshape(gradient.sum(axis=axes) if axes else gradient, shape)


class Taped:
    """A real array. The other operand is one too, or a constant."""

    __array_ufunc__ = None  # so that NumPy leaves `array * taped` to this class

    def __init__(self, tape: Tape, value: Any) -> None:
        self.tape, self.value = tape, value

    def derive(self, value: Any, *parts: tuple[Any, Map]) -> "Taped":
        """`value`, which follows from each part's operand; its map gives that operand's gradient."""
        if not self.tape.recording:
            return Taped(self.tape, value)
        moving = [
            (each.value, back)
            for each, back in parts
            if isinstance(each, Taped) and self.tape.moves(each.value)
        ]

        def pullback(gradient: np.ndarray) -> Arrays:
            return [_shrunk(back(gradient), np.shape(operand)) for operand, back in moving]

        self.tape.record([operand for operand, _ in moving], [value], pullback)
        return Taped(self.tape, value)

    def linear(self, forward: Map, adjoint: Map) -> "Taped":
        result = forward(self.value)
        return self if result is self.value else self.derive(result, (self, adjoint))

    def reshape(self, *shape: int) -> "Taped":
        return self.linear(lambda values: values.reshape(shape), lambda d: d.reshape(self.value.shape))

    def sum(self, *axes: int) -> "Taped":
        """The axes stay, with length 1."""
        return self.linear(
            lambda x: x.sum(axis=axes, keepdims=True), lambda d: np.broadcast_to(d, self.value.shape)
        )

    def relu(self) -> "Taped":
        return self.derive(np.maximum(self.value, 0), (self, lambda d: d * (self.value > 0)))

    def at_least(self, floor: np.ndarray) -> "Taped":
        return self.derive(np.maximum(self.value, floor), (self, lambda d: d * (self.value > floor)))

    def __add__(self, other: Any) -> "Taped":
        return self.derive(self.value + _value(other), (self, np.asarray), (other, np.asarray))

    def __sub__(self, other: Any) -> "Taped":
        return self.derive(self.value - _value(other), (self, np.asarray), (other, np.negative))

    def __rsub__(self, other: Any) -> "Taped":
        return self.derive(other - self.value, (self, np.negative))

    def __mul__(self, other: Any) -> "Taped":
        return self.derive(
            self.value * _value(other), (self, lambda d: d * _value(other)), (other, lambda d: d * self.value)
        )

    def __truediv__(self, other: "Taped") -> "Taped":
        result = self.value / other.value
        return self.derive(
            result, (self, lambda d: d / other.value), (other, lambda d: -d * result / other.value)
        )

    def __rtruediv__(self, other: Any) -> "Taped":
        result = other / self.value
        return self.derive(result, (self, lambda d: -d * result / self.value))

    __radd__, __rmul__ = __add__, __mul__


def _value(operand: Any) -> Any:
    return operand.value if isinstance(operand, Taped) else operand
