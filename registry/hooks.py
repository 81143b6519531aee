"""The hooks through which every plugin, built-in or not, offers its blocks."""

from collections.abc import Iterable

import pluggy

from duidd.core.interfaces.block import Block

PROJECT = "duidd"  # also the name of the entry-point group
hookimpl = pluggy.HookimplMarker(PROJECT)
hookspec = pluggy.HookspecMarker(PROJECT)


@hookspec
def duidd_blocks() -> Iterable[type[Block]]:
    """Return the block classes that this module offers.

    A module without this hook offers every block class that it defines and names.
    """
    raise NotImplementedError
