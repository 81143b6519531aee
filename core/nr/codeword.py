"""A user's codeword: its transport block and control information, scrambled and laid on its layers."""

import functools

import numpy as np

from duidd.core.interfaces.randomness import FrameRandom
from duidd.core.interfaces.shape import LinkShape
from duidd.core.nr.config import User
from duidd.core.nr.control import control_lengths, random_codeword
from duidd.core.nr.demultiplexer import Demultiplexer, control_room
from duidd.core.nr.rate_matching import Holds, RateMatching
from duidd.core.nr.scrambling import scrambled, scrambling_seed
from duidd.core.nr.sequences import gold
from duidd.core.nr.transport import BuildCode, Payload, Segmentation, TransportBlock
from duidd.core.support.errors import InputError


class Codeword:
    """The steps from rate matching to layer mapping.

    Attributes:
        block: The transport block, rate-matched around the control information.
        control: The rising indices of the data elements whose symbols are control information.
    """

    def __init__(self, user: User, shape: LinkShape, payload: Payload, build: BuildCode, whole: bool) -> None:
        """`build` and `whole` are those of `TransportBlock`."""
        self._user, self._shape, order, layers = user, shape, user.mcs[0], user.num_layers
        self._holds = shape.dmrs.carries_data.ravel().view(np.int8) * np.int8(Holds.DATA)
        self.control, segments = np.zeros(0, int), Segmentation.of(payload, build)
        if user.uci.ack_bits or user.uci.csi1_bits:
            self._make_room_for_control(segments)
        elements = np.count_nonzero(self._holds >= Holds.LOST_DATA.value)
        if elements < segments.count or Holds.DATA.value not in self._holds:
            raise InputError(
                f"the control information of RNTI {user.n_rnti} leaves no room for its transport block; "
                "lower its bits, its offsets or uci.scaling"
            )
        coded = int(elements) * layers * order
        self.block = TransportBlock(payload, coded, order, layers, user.rv_sequence, build, whole)

    def _make_room_for_control(self, segments: Segmentation) -> None:
        user, dmrs, (order, rate) = self._user, self._shape.dmrs, self._user.mcs
        room, late_room = (int(each.sum()) for each in control_room(dmrs))
        self._lengths = control_lengths(user.uci, room, late_room, segments.bits_with_fillers, order * rate)
        parts, used = Demultiplexer.of(dmrs, self._lengths, 1), np.flatnonzero(self._holds)
        self._control_symbols = parts.control  # counted along a layer
        self.control = used[self._control_symbols]
        self._holds[self.control] = Holds.CONTROL
        self._holds[used[np.intersect1d(parts.ack, parts.data, assume_unique=True)]] = Holds.LOST_DATA

    def matching(self, erased: tuple[int, ...] = ()) -> RateMatching:
        """Without the bits on the `erased` subcarriers."""
        user, holds = self._user, self._holds
        if erased:
            grid = holds.reshape(-1, self._shape.subcarriers).copy()
            grid[:, erased] = np.minimum(grid[:, erased], np.int8(Holds.LOST_DATA))
            holds = grid.ravel()
        symbols = 1 << (len(holds) - 1).bit_length()  # or more, so that grants of other sizes share them
        return self.block.matching(
            holds, _signs(scrambling_seed(user), user.num_layers, user.mcs[0], symbols)
        )

    @functools.cached_property
    def _control_bits(self) -> tuple[Demultiplexer, np.ndarray]:
        """Their positions in the codeword, and the scrambling sequence there."""
        user = self._user
        parts = Demultiplexer.of(self._shape.dmrs, self._lengths, user.num_layers * user.mcs[0])
        return parts, gold(scrambling_seed(user), parts.control[-1] + 1)[parts.control]

    def add_control(self, sent: np.ndarray, random: FrameRandom) -> None:
        """Writes random control information into the layers' bits `sent`, [frame, layer, n]."""
        if not self.control.size:
            return
        (parts, sequence), uci, order = self._control_bits, self._user.uci, self._user.mcs[0]
        coded = (
            random_codeword(random, bits, order, len(positions))
            for bits, positions in zip((uci.csi2_bits, uci.csi1_bits, uci.ack_bits), parts[1:], strict=True)
        )
        bits = scrambled(parts.multiplexed(*coded), sequence).reshape(len(sent), -1, sent.shape[1], order)
        labels = _as_labels(bits, self._control_symbols).swapaxes(1, 2)
        by_element = sent.reshape(*sent.shape[:2], -1, self._shape.bits_per_symbol)
        by_element[:, :, self.control, : labels.shape[3]] = labels


def _as_labels(bits: np.ndarray, symbols: np.ndarray) -> np.ndarray:
    """Of the bits […, symbol, layer, bit] of these `symbols` of each layer.

    A π/2-BPSK symbol (TS 38.211 §5.1.1) is the QPSK point that has its bit twice, with the real part inverted
    on odd symbols. So it is a repetition like any other in rate matching, and its two LLRs add.
    """
    if bits.shape[-1] > 1:
        return bits
    return np.concatenate([bits ^ (symbols % 2).astype(np.uint8)[:, None, None], bits], axis=-1)


@functools.lru_cache(maxsize=64)
def _signs(seed: int, layers: int, order: int, symbols: int) -> np.ndarray:
    """`RateMatching.signs`. Symbols go to the layers in turn (§6.3.1.3)."""
    inverted = _as_labels(gold(seed, symbols * layers * order).reshape(-1, layers, order), np.arange(symbols))
    return 1 - 2 * np.ascontiguousarray(inverted.transpose(1, 2, 0)).view(np.int8)
