"""Letting Triton, which PyTorch brings on Linux, load after TensorFlow.

Each has an LLVM of its own. TensorFlow 2.20 and 2.21 make theirs global, so Triton would bind to it and abort
the process (tensorflow#124205). PyTorch imports Triton at moments of its own choosing, such as the first
optimiser, so `import duidd` watches for that import. Neither library is loaded or disabled for it.
"""

import ctypes
import os
import sys
from collections.abc import Sequence
from importlib.machinery import PathFinder


class _OwnSymbolsFirst:
    """Opens Triton's library so that it prefers its own symbols. The usual import then finds it open."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> None:
        at_risk = name == "triton._C.libtriton" and "tensorflow" in sys.modules
        if at_risk and (spec := PathFinder.find_spec(name, path)):
            ctypes.CDLL(spec.origin, os.RTLD_DEEPBIND)


def keep_triton_apart() -> None:
    if hasattr(os, "RTLD_DEEPBIND"):
        sys.meta_path.insert(0, _OwnSymbolsFirst())
