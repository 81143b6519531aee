"""A user's codeword: its transport block and control information, scrambled and laid on its layers."""

import numpy as np

from duidd.core.interfaces.randomness import FrameRandom
from duidd.core.interfaces.shape import LinkShape
from duidd.core.nr.config import User
from duidd.core.nr.control import control_lengths, random_codeword
from duidd.core.nr.demultiplexer import Demultiplexer, control_room
from duidd.core.nr.scrambling import scrambled, scrambling_sequence
from duidd.core.nr.transport import BuildCode, Payload, Segmentation, TransportBlock
from duidd.core.support.errors import InputError


class Codeword:
    """The steps from rate matching to layer mapping, as one index map.

    Attributes:
        block: The transport block, rate-matched around the control information.
        places: int32 [redundancy version, layer, n]: each bit's place in the code blocks; −1 if it has none.
        signs: float32 [layer, n]: −1 where the bit is sent inverted, and 0 where it has no place.
        holds_control: bool [data symbol, subcarrier]: its symbols that are control information.
    """

    def __init__(self, user: User, shape: LinkShape, payload: Payload, build: BuildCode, whole: bool) -> None:
        """`build` and `whole` are those of `TransportBlock`."""
        self._uci, (order, rate), layers = user.uci, user.mcs, user.num_layers
        self._order, segments = order, Segmentation.of(payload, build)
        room, late_room = (int(each.sum()) for each in control_room(shape.dmrs))
        lengths = control_lengths(user.uci, room, late_room, segments.bits_with_fillers, order * rate)
        self._parts = parts = Demultiplexer.of(shape.dmrs, lengths, layers * order)
        if len(parts.data) < segments.count * layers * order:
            raise InputError(
                f"the control information of RNTI {user.n_rnti} leaves no room for its transport block; "
                "lower its bits, its offsets or uci.scaling"
            )
        self.block = TransportBlock(payload, len(parts.data), order, layers, user.rv_sequence, build, whole)

        positions, inverted = _on_layers(shape, layers, order)
        sequence, control = scrambling_sequence(user, positions.max() + 1), parts.control
        in_codeword = np.full((len(user.rv_sequence), len(sequence) + 1), -1, np.int32)  # and at position −1
        in_codeword[:, parts.data] = self.block.places
        in_codeword[:, control] = -1
        self.places = in_codeword.take(positions, axis=1)
        self.signs = (1 - 2 * (sequence[positions] ^ inverted).astype(np.float32)) * (self.places[0] >= 0)

        self._is_control = (positions >= 0) & (self.places[0] < 0)
        self._control_order = control.searchsorted(positions[self._is_control])
        self._control_sequence, self._control_inverted = sequence[control], inverted[self._is_control]
        self.holds_control = self._is_control[0, :: shape.bits_per_symbol].reshape(-1, shape.subcarriers)

    def add_control(self, sent: np.ndarray, random: FrameRandom) -> None:
        """Writes random control information into the layers' bits `sent`, [frame, layer, n]."""
        if not self._control_order.size:
            return
        sizes = self._uci.csi2_bits, self._uci.csi1_bits, self._uci.ack_bits
        coded = (
            random_codeword(random, bits, self._order, len(positions))
            for bits, positions in zip(sizes, self._parts[1:], strict=True)
        )
        bits = scrambled(self._parts.multiplexed(*coded), self._control_sequence)
        sent[:, self._is_control] = bits[:, self._control_order] ^ self._control_inverted


def _on_layers(shape: LinkShape, layers: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Both [layer, n]: each bit's position in the codeword or −1, and whether the modulation inverts it.

    Symbols go to the layers in turn, and then along the subcarriers (TS 38.211 §6.3.1.3). A π/2-BPSK symbol
    (§5.1.1) is the QPSK point that has its bit twice, with the real part inverted on odd symbols. So it is a
    repetition like any other in rate matching, and its two LLRs add.
    """
    used = np.flatnonzero(shape.dmrs.carries_data)
    positions = np.full((layers, shape.resource_elements, shape.bits_per_symbol), -1, np.int32)
    in_turn = np.arange(len(used) * layers * order, dtype=np.int32).reshape(-1, layers, order)
    positions[:, used, : max(order, 2)] = in_turn.swapaxes(0, 1)
    inverted = np.zeros(positions.shape, bool)
    inverted[:, used[1::2], 0] = order == 1
    return positions.reshape(layers, -1), inverted.reshape(layers, -1)
