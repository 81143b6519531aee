"""Adam's state, and the checkpoint file that holds it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.support.files import atomic
from duidd.core.support.files.text import read_json, require_format
from duidd.core.support.progress import log

FORMAT = 1
_DECAY, _SQUARE_DECAY, _EPSILON = 0.9, 0.999, 1e-7  # as in Keras, which the paper trained with


@dataclass
class State:
    """All parameters as one vector."""

    vector: np.ndarray
    mean: np.ndarray
    square: np.ndarray
    ebno_db: tuple[float, float]
    step: int = 0
    seconds: float = 0
    history: list[dict[str, Any]] = field(default_factory=list)  # step, loss and vector, now and then

    def descend(self, gradient: np.ndarray, rate: float, low: np.ndarray, high: np.ndarray) -> None:
        self.step += 1
        self.mean = _DECAY * self.mean + (1 - _DECAY) * gradient
        self.square = _SQUARE_DECAY * self.square + (1 - _SQUARE_DECAY) * gradient**2
        rate *= (1 - _SQUARE_DECAY**self.step) ** 0.5 / (1 - _DECAY**self.step)
        self.vector = np.clip(self.vector - rate * self.mean / (np.sqrt(self.square) + _EPSILON), low, high)

    def save(self, path: Path) -> None:
        content = {
            key: value.tolist() if isinstance(value, np.ndarray) else value
            for key, value in vars(self).items()
        }
        try:
            atomic.write_json(path, {"format": FORMAT, **content})
        except OSError as error:
            log.warning("cannot write a checkpoint (%s); training goes on", error.strerror)

    @classmethod
    def load(cls, path: Path) -> "State":
        table = read_json(path)
        require_format(table.pop("format", None), FORMAT, path)
        table |= {key: np.array(table[key]) for key in ("vector", "mean", "square")}
        table["ebno_db"] = tuple(table["ebno_db"])
        return cls(**table)
