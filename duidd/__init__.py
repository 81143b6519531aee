"""Design, train and search iterative MIMO receivers.

Each command is a function here, with a typed result. Plugins are written against `duidd.core`.
Names are imported on first use, so that `duidd --help` answers at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from duidd.triton_loading import keep_triton_apart

if TYPE_CHECKING:
    from duidd.api.channels import channels_show, channels_trace
    from duidd.api.comparison import compare
    from duidd.api.inspection import export, inspect
    from duidd.api.layer import layer
    from duidd.api.paper import receivers, reproduce
    from duidd.api.plugins import plugins_check, plugins_list, plugins_new, plugins_show
    from duidd.api.reception import receive, record
    from duidd.api.search import search
    from duidd.api.simulation import cost, simulate
    from duidd.api.sweep import sweep
    from duidd.api.training import run, train
    from duidd.api.ui import ui
    from duidd.core.support.errors import DuiddError, InputError, NumericalError
    from duidd.registry.discovery import register

_HOMES = {
    "api.channels": ("channels_show", "channels_trace"),
    "api.comparison": ("compare",),
    "api.inspection": ("export", "inspect"),
    "api.sweep": ("sweep",),
    "api.ui": ("ui",),
    "api.layer": ("layer",),
    "api.paper": ("receivers", "reproduce"),
    "api.plugins": ("plugins_check", "plugins_list", "plugins_new", "plugins_show"),
    "api.search": ("search",),
    "api.reception": ("receive", "record"),
    "api.simulation": ("cost", "simulate"),
    "api.training": ("run", "train"),
    "core.support.errors": ("DuiddError", "InputError", "NumericalError"),
    "registry.discovery": ("register",),
}
__all__ = [
    "DuiddError", "InputError", "NumericalError", "channels_show", "channels_trace", "compare", "cost",
    "export", "inspect", "layer", "plugins_check", "plugins_list", "plugins_new", "plugins_show",
    "receive", "receivers", "record", "register", "reproduce", "run", "search", "simulate", "sweep", "train",
    "ui",
]  # fmt: skip

keep_triton_apart()


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("duidd")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"duidd.{home}"), name)
    raise AttributeError(f"module 'duidd' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
