"""Array code that serves TensorFlow and PyTorch alike.

`ops` has TensorFlow's functions. Within `written_in("torch")` it has PyTorch's under the same names, so the
public helpers, and the code around a plugin's definition, are written once.
"""

import contextlib
import contextvars
import importlib
import sys
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from duidd.core.support.errors import InputError
from duidd.core.support.lazy import tf

Framework = Literal["tensorflow", "torch"]
FRAMEWORKS: tuple[Framework, ...] = ("tensorflow", "torch")
NAMES = {"tensorflow": "TensorFlow", "torch": "PyTorch"}
current = contextvars.ContextVar[Framework]("framework", default="tensorflow")


def import_torch() -> Any:
    try:
        return importlib.import_module("torch")
    except ModuleNotFoundError as error:
        if error.name != "torch":
            raise
        raise InputError("this needs PyTorch, which is not installed: pip install 'duidd[torch]'") from None


def is_torch(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_known(*arrays: Any) -> bool:
    """Whether all are NumPy's arrays. While TensorFlow traces a pass, values are not known."""
    return all(isinstance(each, np.ndarray) for each in arrays)


def numpy_for(array: Any) -> Any:
    """NumPy, or for a tensor TensorFlow's module with the same functions."""
    return np if isinstance(array, np.ndarray) else tf.experimental.numpy


@contextlib.contextmanager
def written_in(framework: Framework) -> Iterator[None]:
    token = current.set(framework)
    try:
        yield
    finally:
        current.reset(token)


class _Operations:
    def __getattr__(self, name: str) -> Any:
        if current.get() == "torch":
            import_torch()
            return getattr(importlib.import_module("duidd.core.support.torch_operations"), name)
        return getattr(tf, name)


ops: Any = _Operations()


def has_shape(tensor: Any, shape: Any) -> bool:
    """A size that TensorFlow does not know yet fits any."""
    if is_torch(tensor):
        return tuple(tensor.shape) == tuple(shape)
    return bool(tensor.shape.is_compatible_with(shape))


def dtype_name(dtype: Any) -> str:
    return str(getattr(dtype, "name", dtype)).removeprefix("torch.")
