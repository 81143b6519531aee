"""Discovery of plugins, and the checks that they are held to. Only `hookimpl` is public."""

from duidd.registry.hooks import hookimpl

__all__ = ["hookimpl"]
