"""TensorFlow, imported on first use: the kernels do not need it, and it takes seconds."""

import contextlib
import importlib
import importlib.util
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from typing import Any

from duidd.core.support.errors import DuiddError

Tensor = Any  # a tf.Tensor, or in a torch plugin a torch.Tensor; naming the real type would import TensorFlow

importing = threading.RLock()
_forked_from_tensorflow = False


def _note_fork() -> None:
    global _forked_from_tensorflow
    context = getattr(sys.modules.get("tensorflow.python.eager.context"), "_context", None)
    _forked_from_tensorflow = bool(getattr(context, "_initialized", False))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def require_usable_tensorflow() -> None:
    """Its threads do not survive a fork, and it would wait for them for ever."""
    if _forked_from_tensorflow:
        raise DuiddError(
            "TensorFlow cannot run in a process that was forked after it started; "
            "use multiprocessing.get_context('spawn'), or workers=N"
        )


def set_library_defaults() -> None:
    """Set what libraries read from the environment when they are imported."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")  # oneDNN aborts in Sionna's MMSE-PIC detector
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"


@contextlib.contextmanager
def native_stderr_muted() -> Iterator[None]:
    """Hide what native code writes to standard error."""
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with tempfile.TemporaryFile() as sink:
            os.dup2(sink.fileno(), 2)
            yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def import_tensorflow() -> Any:
    with importing:
        if "tensorflow" not in sys.modules:
            set_library_defaults()
            with native_stderr_muted():
                module = importlib.import_module("tensorflow")
                module.config.list_physical_devices()
                module.get_logger().setLevel("ERROR")
        return sys.modules["tensorflow"]


class _LazyTensorFlow:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        value = getattr(import_tensorflow(), name)
        setattr(self, name, value)
        return value


tf: Any = _LazyTensorFlow()
