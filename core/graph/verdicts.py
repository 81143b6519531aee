"""Whose blocks hold so far, for a detector that adapts its work. Early exit has no bearing on it."""

from typing import Any

import numpy as np

from duidd.core.air.block_map import BlockMap
from duidd.core.graph.engine import Decodings, Engine
from duidd.core.graph.turns import Mask
from duidd.core.interfaces.decoder import Decoder
from duidd.core.link.link import Link
from duidd.core.maths.parity import crc_holds, is_codeword, parity_tests
from duidd.core.support.frameworks import numpy_for


class Verdicts:
    """By the CRC of each of a user's code blocks where the link has one, and otherwise by the checks."""

    def __init__(self, link: Link, engine: Engine, frames: int) -> None:
        self._link, self._engine = link, engine
        self._users: Mask = np.zeros((frames, len(link.payloads)), bool)

    def renew(
        self, decoder: Decoder, block_map: BlockMap, chosen: Mask, posterior: Any, decodings: Decodings
    ) -> None:
        """The map's users that are `chosen` [frame, user] have just been decoded."""
        info, graph = self._engine.info([block_map], [decodings]), block_map.code.graph
        arrays = numpy_for(info)
        if crc := decoder.place.crc:
            blocks = arrays.reshape(info, [info.shape[0], block_map.code_blocks, -1])
            holds = arrays.all(crc_holds(crc, blocks), 1, keepdims=True)
        elif graph and parity_tests(graph):
            holds = is_codeword(graph, self._engine.read(posterior), info)
        else:
            return
        self._users = self._users & ~chosen | chosen & holds

    def of_streams(self) -> Mask | None:
        """[frame, stream], or None if the link has nothing to go by."""
        code = self._link.code
        if not (self._link.shape.dmrs or (code.graph and parity_tests(code.graph))):
            return None
        return numpy_for(self._users).take(self._users, self._link.owners, 1)
