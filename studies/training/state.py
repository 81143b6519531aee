"""How far a training has come, and its checkpoint. Only the code that wrote a checkpoint finds it."""

import base64
import math
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.support.files import atomic
from duidd.core.support.files.text import read_json
from duidd.core.support.progress import log

_CHECKPOINT_SECONDS = 2
_LISTED = 10_000  # a longer vector is stored as base64 of its little-endian bytes
_KEPT_VALUES = 4_000_000  # in all the history's vectors
_DECAY, _SQUARE_DECAY, _EPSILON = 0.9, 0.999, 1e-7  # as in Keras, which the paper trained with


@dataclass
class State:
    """Adam's, with its parameters as one vector, and the scores from which an evolution can be replayed."""

    vector: np.ndarray
    mean: np.ndarray
    square: np.ndarray
    ebno_db: tuple[float, ...]  # low and high, for each scenario
    step: int = 0
    seconds: float = 0
    history: list[dict[str, Any]] = field(default_factory=list)  # step, loss and, if there is room, vector
    mean_loss: float = 0  # over all steps
    wild_steps: int = 0  # whose gradient had exploded
    generations: list[dict[str, Any]] = field(default_factory=list)  # scores, loss and frames

    def descend(self, gradient: np.ndarray, rate: float, low: np.ndarray, high: np.ndarray) -> None:
        self.step += 1
        self.mean = _DECAY * self.mean + (1 - _DECAY) * gradient
        self.square = _SQUARE_DECAY * self.square + (1 - _SQUARE_DECAY) * gradient**2
        rate *= (1 - _SQUARE_DECAY**self.step) ** 0.5 / (1 - _DECAY**self.step)
        self.vector = np.clip(self.vector - rate * self.mean / (np.sqrt(self.square) + _EPSILON), low, high)

    def record(self, loss: float) -> None:
        """With many parameters, only every second, fourth, … record keeps its vector."""
        self.history.append({"step": self.step, "loss": loss, "vector": self.vector.clip(-1e30, 1e30)})
        every = 2 ** math.ceil(math.log2(max(1, len(self.history) * self.vector.size / _KEPT_VALUES)))
        for number, item in enumerate(self.history[:-1], 1):
            item["vector"] = None if number % every else item["vector"]

    def save(self, path: Path) -> None:
        content = {key: _packed(value) for key, value in vars(self).items()}
        content["history"] = [item | {"vector": _packed(item["vector"])} for item in self.history]
        try:
            atomic.write_json(path, content)
        except OSError as error:
            log.warning("cannot write a checkpoint (%s); training goes on", error.strerror)

    @classmethod
    def load(cls, path: Path) -> "State":
        table = read_json(path, path.stat().st_size)
        table |= {key: _unpacked(table[key]) for key in ("vector", "mean", "square")}
        table["history"] = [item | {"vector": _unpacked(item["vector"])} for item in table["history"]]
        table["ebno_db"] = tuple(table["ebno_db"])
        return cls(**table)


class Clock:
    """Counts the seconds of training into a state, and saves it when that is due."""

    def __init__(self, state: State, checkpoint: Path | None) -> None:
        self._state, self._checkpoint = state, checkpoint
        self._last = time.perf_counter()
        self._due = self._last + _CHECKPOINT_SECONDS

    def tick(self) -> None:
        now = time.perf_counter()
        self._state.seconds, self._last = self._state.seconds + now - self._last, now
        if self._checkpoint and now > self._due:  # large ones are written less often
            self._state.save(self._checkpoint)
            self._due = now + max(_CHECKPOINT_SECONDS, 10 * (time.perf_counter() - now))


def _packed(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    return (
        value.tolist() if value.size <= _LISTED else base64.b64encode(value.astype("<f8").tobytes()).decode()
    )


def _unpacked(value: Any) -> Any:
    if isinstance(value, str):
        return np.frombuffer(base64.b64decode(value), "<f8")
    return None if value is None else np.array(value)
