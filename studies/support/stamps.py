"""Digests of the code and the data behind a result, so that a stored one is used only while it holds."""

from duidd.core.interfaces.block import Block
from duidd.core.link.link import Link
from duidd.core.support.provenance import OWN_CODE, digest, file_digest, files_digest, library_version
from duidd.registry.discovery import installed


def block_stamp(block: Block) -> list[str | None]:
    """Its plugin's code, and the files that it reads. A torch plugin need not import torch itself."""
    torch = library_version("torch") if block.framework == "torch" else None
    return [installed().origins[type(block)].code, files_digest(block.input_files()), torch]


def own_formats() -> list[type[Block]]:
    """Those that are not built in. Any of them may be the one that reads a recording."""
    origins = installed().origins.items()
    return [block for block, origin in origins if block.kind in ("recording", "log") and origin.code]


def link_stamp(link: Link) -> str:
    """The code and the data from which its frames are drawn, this package's own included."""
    blocks = map(block_stamp, (link.code, *link.channels, link.estimator, *link.blocks_on_air))
    files = list(map(file_digest, link.input_files()))
    formats = sorted(installed().origins[block].code for block in own_formats()) if files else []
    return digest([OWN_CODE, *blocks, *files, *formats])
