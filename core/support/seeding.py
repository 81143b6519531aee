"""Making what a plugin draws at random, such as a Keras layer's weights, follow from a seed."""

import contextlib
import pickle
import random
import sys
import threading
from collections.abc import Iterator

import numpy as np

from duidd.core.support.lazy import tf

_lock = threading.RLock()


def generator_states() -> bytes:
    """Of Python, NumPy and PyTorch. Two are equal if nothing was drawn between them."""
    states = random.getstate(), np.random.get_state(), sys.modules["torch"].get_rng_state().numpy()
    return pickle.dumps(states)


@contextlib.contextmanager
def seeded(seed: int, tensorflow: bool = False) -> Iterator[None]:
    """Seed the global generators of Python, NumPy, PyTorch and, if asked, TensorFlow; then restore them."""
    torch = sys.modules.get("torch")
    with _lock, torch.random.fork_rng(devices=[]) if torch else contextlib.nullcontext():
        if torch:
            torch.default_generator.manual_seed(seed)
        states = random.getstate(), np.random.get_state()
        random.seed(seed)
        np.random.seed(seed % 2**32)
        if tensorflow:  # its state cannot be saved, so it goes on from a seed of its own drawing
            afterwards = int(tf.random.uniform([], maxval=2**31 - 1, dtype=tf.int32))
            tf.random.set_seed(seed % 2**31)
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])
            if tensorflow:
                tf.random.set_seed(afterwards)
