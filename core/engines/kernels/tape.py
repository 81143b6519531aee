"""Reverse-mode differentiation across kernels.

A kernel takes and returns NumPy arrays, and records a *pullback* that maps the gradients of its
outputs to those of its inputs. Arrays are told apart by identity, so they are never changed in place.
The gradient of a complex array is ∂/∂Re + j·∂/∂Im.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Arrays = Sequence[np.ndarray | None]


def or_zeros(gradient: np.ndarray | None, output: np.ndarray) -> np.ndarray:
    return np.zeros_like(output) if gradient is None else gradient


class Tape:
    def __init__(self, sources: Sequence[np.ndarray] = ()) -> None:
        """It records what follows from `sources`, and nothing else."""
        self.recording, self._sources = bool(sources), sources
        self._moving = set(map(id, sources))
        self._entries: list[tuple[Arrays, Arrays, Callable[..., Arrays]]] = []

    def moves(self, array: object) -> bool:
        """Whether `array` will need a gradient."""
        return id(array) in self._moving

    def record(self, inputs: Arrays, outputs: Arrays, pullback: Callable[..., Arrays]) -> None:
        """`pullback` gets a gradient for each output (None if unused) and returns one for each input."""
        if self.recording and not self._moving.isdisjoint(map(id, inputs)):
            self._entries.append((inputs, outputs, pullback))
            self._moving.update(map(id, outputs))
            self._moving.discard(id(None))

    def pick(self, vector: np.ndarray, index: int) -> np.ndarray:
        """One entry of a parameter, as a scalar that gradients flow through."""
        entry = np.array(vector[index])
        self.record([vector], [entry], lambda gradient: [gradient * (np.arange(len(vector)) == index)])
        return entry

    def gradients(self, *seeded: tuple[Any, np.ndarray]) -> list[np.ndarray]:
        """The gradient of Σ output · seed over these pairs, for each source. This uses up the tape."""
        found = {id(output): seed for output, seed in seeded}
        while self._entries:
            inputs, outputs, pullback = self._entries.pop()
            if found.keys().isdisjoint(keys := [*map(id, outputs)]):
                continue
            gradients = pullback(*[found.pop(key, None) for key in keys])
            for key, gradient in zip(map(id, inputs), gradients, strict=True):
                if gradient is not None and key in self._moving:
                    found[key] = found[key] + gradient if key in found else gradient
        return [np.asarray(or_zeros(found.get(id(array)), array), np.float32) for array in self._sources]
