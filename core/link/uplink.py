"""A link whose frame is an uplink slot."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from duidd.core.air.block_map import RateMatchedMap, filled_up
from duidd.core.air.channels import Sender
from duidd.core.air.samples import Harq, Samples
from duidd.core.interfaces.code import Code
from duidd.core.interfaces.randomness import FrameRandom, Purpose
from duidd.core.interfaces.shape import LinkShape
from duidd.core.link.axis import SNR, Axis
from duidd.core.link.link import Link, encoded
from duidd.core.maths.offsets import SYMBOL
from duidd.core.nr.codeword import Codeword
from duidd.core.nr.config import User
from duidd.core.nr.dc import with_predicted_pilots
from duidd.core.nr.dmrs import DmrsLayout
from duidd.core.nr.mcs import block_size, limited_buffer_size
from duidd.core.nr.transport import BuildCode, Payload
from duidd.core.scenario.scenario import Scenario
from duidd.core.support.progress import log

_DRAWS_A_CODEWORD = 3  # at most: one for each part of its control information


@functools.lru_cache(maxsize=256)
def mother_code(block: type[Code], graph: int, count: int, k: int, n: int) -> Code:
    """Its transmitted bits are the first n of the circular buffer, in their order."""
    options = block.Options.model_validate({"k": k, "base_graph": graph})
    return block(
        options, LinkShape(antennas=1, users=count, bits_per_symbol=1, subcarriers=n, data_symbols=1)
    )


@functools.cache
def _builder(block: type[Code]) -> BuildCode:
    """One object for all links, so that they share what follows from it."""
    return functools.partial(mother_code, block)


def payload_of(user: User) -> Payload:
    """What a first transmission with these keys carries."""
    tb, (bits, rate) = user.tb, user.mcs
    limit = tb.tbs_lbrm
    if tb.lbrm_layers:
        limit = limited_buffer_size(user.carrier.n_size_grid or user.prbs, tb.lbrm_layers, tb.mcs_table)
    size = block_size(user.data_elements - tb.x_overhead, user.prbs, user.num_layers, bits, rate)
    return Payload(size, rate, limit)


def _is_spread(shape: LinkShape, streams: range) -> bool:
    """Whether a linear waveform stands between these streams' symbols and their elements."""
    return any(streams.start in block.streams for block in shape.transmitter.linear)


class PuschLink(Link):
    """A layer's share of its user's power is part of the channel."""

    maps: Sequence[RateMatchedMap]

    def __init__(
        self,
        scenario: Scenario,
        cache_dir: Path,
        dmrs: DmrsLayout | None = None,
        resent: Sequence[Payload | None] = (),
    ) -> None:
        """A recording states its own `dmrs`, and for each user the payload that is being `resent`, if any."""
        assert scenario.pusch
        self.users = scenario.pusch.users
        self.transmissions = len(self.users[0].rv_sequence)
        shape = scenario.shape(cache_dir)
        if slots := self.users[0].harq_spacing_slots:
            self.harq_interval_s = slots * shape.symbols * SYMBOL / shape.subcarrier_spacing_hz
        if dmrs:
            shape = replace(shape, dmrs=dmrs, time_varying=dmrs.moving)
        elif any(user.precoding == "codebook" for user in self.users):
            log.info("a precoder is part of each layer's channel here, so 'tpmi' changes nothing")
        layers = [user.num_layers for user in self.users]
        ends = np.cumsum(layers).tolist()
        self._streams = [range(end - count, end) for end, count in zip(ends, layers, strict=True)]
        build = _builder(scenario.code.block)
        self._codewords = [
            Codeword(user, shape, earlier or payload_of(user), build, whole=bool(earlier))
            for user, earlier in zip(self.users, resent or [None] * len(self.users), strict=True)
        ]
        if any(each.control.size for each in self._codewords):
            shape = replace(
                shape, dmrs=replace(shape.dmrs, control=self._reached_by_control(shape).tobytes())
            )
        amplitudes = [(10 ** (user.power_db / 10) / user.num_layers) ** 0.5 for user in self.users]
        super().__init__(scenario, shape, self._senders(scenario), np.repeat(amplitudes, layers))

    def _reached_by_control(self, shape: LinkShape) -> np.ndarray:
        """The indices of the data elements that depend on any user's control information."""
        reached = np.zeros((shape.data_symbols, shape.subcarriers), bool)
        for codeword, streams in zip(self._codewords, self._streams, strict=True):
            own = np.zeros_like(reached)
            own.flat[codeword.control] = True
            reached |= own.any(axis=1, keepdims=True) if _is_spread(shape, streams) else own
        return np.flatnonzero(reached)

    def _senders(self, scenario: Scenario) -> list[Sender]:
        """Users with no channel of their own share the scenario's."""
        senders: dict[int | None, Sender] = {}
        for user, streams in enumerate(self._streams):
            own = scenario.user_channels.get(user)
            sender = senders.setdefault(user if own else None, Sender(own or scenario.channel, []))
            sender.streams.extend(streams)
        return list(senders.values())

    def _build_maps(self) -> Sequence[RateMatchedMap]:
        self.blocks = [each.block for each in self._codewords]
        self._sending = []
        for user, (codeword, streams) in enumerate(zip(self._codewords, self._streams, strict=True)):
            code, crc, matching = codeword.block.code, codeword.block.code_block_crc, codeword.matching()
            self._sending += [RateMatchedMap(range(user, user + 1), streams, code, crc, matching, self.shape)]
        return list(map(self._as_heard, self._sending))

    def _as_heard(self, sending: RateMatchedMap) -> RateMatchedMap:
        """Bits on a DC subcarrier are sent, but erased. A waveform that spreads them erases it itself."""
        shape = self.shape
        if not shape.dmrs.erased or _is_spread(shape, sending.streams):
            return sending
        return replace(sending, matching=self._codewords[sending.users.start].matching(shape.dmrs.erased))

    @property
    def payloads(self) -> Sequence[int]:
        return [block.size for block in self.blocks]

    @functools.cached_property
    def axis(self) -> Axis:
        size, *others = set(self.payloads)
        return Axis(SNR, None if others else 10 * math.log10(size / self.shape.dmrs.carries_data.sum()))

    def noise_variance(self, level: np.ndarray) -> np.ndarray:
        return (10 ** (-level / 10)).astype(np.float32)

    def bit_errors(self, info_llr: np.ndarray, samples: Samples) -> np.ndarray:
        wrong = (np.asarray(info_llr) > 0) != samples.info_bits
        return np.array(
            [
                [np.count_nonzero(row) for row in block.payload(wrong[:, user])]
                for user, block in enumerate(self.blocks)
            ]
        ).T

    def as_believed(self, samples: Samples) -> Samples:
        if self.shape.dmrs.erased and self.estimated and samples.y_pilots:
            by_antenna = with_predicted_pilots(self.shape.dmrs, np.moveaxis(samples.y_pilots(), 3, 1))
            samples = replace(samples, y_pilots=lambda: np.moveaxis(by_antenna, 1, 3))
        return super().as_believed(samples)

    def _encode(self, random: FrameRandom, harq: Harq | None) -> tuple[np.ndarray, np.ndarray]:
        payloads = [random.bits(size) for size in self.payloads]
        if not harq:
            return self.encode(payloads, np.zeros((random.frames, len(payloads)), int), random)
        for _ in range(harq.attempt * _DRAWS_A_CODEWORD * len(payloads)):  # control information is not resent
            random._next()
        return self.encode(payloads, harq.versions, random)

    def encode(
        self, payloads: Sequence[np.ndarray], versions: np.ndarray, random: FrameRandom | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """From each user's [frame, bit], and its place in `rv_sequence`, [frame, user].

        Control information is drawn from `random`, or is the same in every call.
        """
        infos, sent = [], []
        random = random or FrameRandom(0, Purpose.EVALUATE, 0, len(versions))
        for user, (payload, codeword) in enumerate(zip(payloads, self._codewords, strict=True)):
            info = codeword.block.segment(payload)
            infos.append(info.reshape(len(info), 1, -1))
            sent.append(self._sending[user].sent(encoded(codeword.block.code, info), versions[:, user]))
            codeword.add_control(sent[-1], random)
        return filled_up(infos), np.concatenate(sent, 1)
