"""The two ways to evaluate a receiver: TensorFlow definitions and CPU kernels."""

import functools
import sys
from ctypes import CDLL

from duidd.core.engines.kernels.engine import KernelEngine
from duidd.core.engines.tensorflow.engine import TensorFlowEngine
from duidd.core.graph.engine import Engine
from duidd.core.support.errors import InputError, unknown
from duidd.core.support.files.text import fold
from duidd.core.support.lazy import tf
from duidd.core.vectors.first_use import announce_compilation

ENGINES: dict[str, type[Engine]] = {"kernels": KernelEngine, "tensorflow": TensorFlowEngine}
announce_compilation()


@functools.cache
def _sees_gpu() -> bool:
    if "tensorflow" not in sys.modules:
        try:
            CDLL("libcuda.so.1")  # without a driver there is no GPU, and no need for a slow import
        except OSError:
            return False
    return bool(tf.config.list_physical_devices("GPU"))


def choose_engine(name: str) -> str:
    """The key of `ENGINES` that `name` stands for."""
    if fold(name) == "auto":
        return "tensorflow" if _sees_gpu() else "kernels"
    if fold(name) not in ENGINES:
        raise InputError(unknown("engine", name, ["auto", *ENGINES]))
    return fold(name)
