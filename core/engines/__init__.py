"""The two ways to evaluate a receiver: TensorFlow definitions and CPU kernels."""

from duidd.core.engines.kernels.engine import KernelEngine
from duidd.core.engines.tensorflow.engine import TensorFlowEngine
from duidd.core.graph.engine import Engine
from duidd.core.support.errors import InputError, unknown
from duidd.core.support.files.text import fold
from duidd.core.vectors.first_use import announce_compilation

ENGINES: dict[str, type[Engine]] = {"kernels": KernelEngine, "tensorflow": TensorFlowEngine}
announce_compilation()


def choose_engine(name: str) -> str:
    """The key of `ENGINES` that `name` stands for."""
    if fold(name) not in ("auto", *ENGINES):
        raise InputError(unknown("engine", name, ["auto", *ENGINES]))
    return "kernels" if fold(name) == "auto" else fold(name)
