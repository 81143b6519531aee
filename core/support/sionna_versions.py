"""The one place that knows Sionna 1, on TensorFlow, from Sionna 2, on PyTorch. Both are called `sionna`."""

import importlib.util
import sys
from types import ModuleType
from typing import Any

from duidd.core.support import lazy
from duidd.core.support.frameworks import Framework, ops, written_in
from duidd.core.support.provenance import LIBRARIES

_HALVES = ("phy", "rt", "sys")


def sionna_generation() -> int:
    """1 or 2, without importing it."""
    return int(LIBRARIES["sionna"].partition(".")[0])


def sionna_framework() -> Framework:
    return "tensorflow" if sionna_generation() == 1 else "torch"


def sionna_stamp() -> dict[str, int]:
    """For the key of a channel set. The two draw other channels from one seed."""
    return {} if sionna_generation() == 1 else {"sionna": sionna_generation()}


def sionna_tensor(values: Any) -> Any:
    """Real numbers as Sionna's functions take them."""
    with written_in(sionna_framework()):
        tensor = ops.constant(values, ops.float32)
    return tensor if sionna_generation() == 1 else tensor.to(import_sionna("phy").config.device)


def from_sionna(tensor: Any) -> Any:
    return tensor.numpy() if sionna_generation() == 1 else tensor.numpy(force=True)


def import_sionna(submodule: str) -> Any:
    """Import `sionna.<submodule>` alone. A plain import also loads the ray tracer, which needs LLVM."""
    with lazy.importing:
        if submodule.startswith("phy") and sionna_generation() == 1:
            lazy.require_usable_tensorflow()
            lazy.import_tensorflow()
        if "sionna" not in sys.modules:
            spec = importlib.util.find_spec("sionna")
            assert spec is not None
            package = importlib.util.module_from_spec(spec)
            package.__dict__["__getattr__"] = _half
            sys.modules["sionna"] = package
        return importlib.import_module(f"sionna.{submodule}")


def _half(name: str) -> ModuleType:
    if name not in _HALVES:
        raise AttributeError(name)
    return importlib.import_module(f"sionna.{name}")
