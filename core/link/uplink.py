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
from duidd.core.interfaces.randomness import FrameRandom
from duidd.core.interfaces.shape import LinkShape
from duidd.core.link.axis import SNR, Axis
from duidd.core.link.link import Link, encoded
from duidd.core.maths.offsets import SYMBOL
from duidd.core.nr.config import User
from duidd.core.nr.dmrs import DmrsLayout
from duidd.core.nr.mcs import MCS, block_size, limited_buffer_size
from duidd.core.nr.sequences import gold
from duidd.core.nr.transport import Payload, TransportBlock
from duidd.core.scenario.scenario import Scenario
from duidd.core.support.progress import log


@functools.lru_cache(maxsize=64)
def mother_code(block: type[Code], graph: int, count: int, k: int, n: int) -> Code:
    """Its transmitted bits are the first n of the circular buffer, in their order."""
    options = block.Options.model_validate({"k": k, "base_graph": graph})
    return block(
        options, LinkShape(antennas=1, users=count, bits_per_symbol=1, subcarriers=n, data_symbols=1)
    )


def payload_of(user: User) -> Payload:
    tb, elements = user.tb, int(DmrsLayout.for_users([user]).carries_data.sum())
    bits, rate = MCS[tb.mcs_table][tb.mcs_index]
    limit = tb.tbs_lbrm
    if tb.lbrm_layers:
        limit = limited_buffer_size(user.carrier.n_size_grid or user.prbs, tb.lbrm_layers, tb.mcs_table)
    return Payload(block_size(elements // user.prbs, user.prbs, user.num_layers, bits, rate), rate, limit)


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
        self._resent = resent or [None] * len(scenario.pusch.users)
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
        amplitudes = [(10 ** (user.power_db / 10) / user.num_layers) ** 0.5 for user in self.users]
        super().__init__(scenario, shape, self._senders(scenario), np.repeat(amplitudes, layers))

    def _senders(self, scenario: Scenario) -> list[Sender]:
        """Users with no channel of their own share the scenario's."""
        senders: dict[int | None, Sender] = {}
        for user, streams in enumerate(self._streams):
            own = scenario.user_channels.get(user)
            sender = senders.setdefault(user if own else None, Sender(own or scenario.channel, []))
            sender.streams.extend(streams)
        return list(senders.values())

    def _build_maps(self) -> Sequence[RateMatchedMap]:
        self.blocks = list(map(self._transport_block, self.users, self._resent))
        return list(map(self._map, range(len(self.users))))

    def _transport_block(self, user: User, resent: Payload | None) -> TransportBlock:
        bits = MCS[user.tb.mcs_table][user.tb.mcs_index][0]
        coded = int(self.shape.dmrs.carries_data.sum()) * user.num_layers * bits
        build, payload = functools.partial(mother_code, self.scenario.code.block), resent or payload_of(user)
        return TransportBlock(payload, coded, bits, user.num_layers, user.rv_sequence, build, bool(resent))

    def _map(self, number: int) -> RateMatchedMap:
        """Symbols go to the layers in turn, and then along the subcarriers."""
        user, block, streams = self.users[number], self.blocks[number], self._streams[number]
        shape, used = self.shape, np.flatnonzero(self.shape.dmrs.carries_data)

        def on_layers(values: np.ndarray, elsewhere: int) -> np.ndarray:
            values = values.reshape(len(used), len(streams), -1)
            layers = np.full(
                (len(streams), shape.resource_elements, shape.bits_per_symbol), elsewhere, values.dtype
            )
            layers[:, used, : values.shape[2]] = values.swapaxes(0, 1)
            return layers.reshape(len(streams), -1)

        n_id = user.carrier.n_cell_id if user.tb.n_id is None else user.tb.n_id
        signs = 1 - 2 * gold(user.n_rnti * 2**15 + n_id, block.places.shape[1]).astype(np.float32)
        places = np.stack([on_layers(each, -1) for each in block.places])
        return RateMatchedMap(range(number, number + 1), streams, block.code, places, on_layers(signs, 0))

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

    def _encode(self, random: FrameRandom, harq: Harq | None) -> tuple[np.ndarray, np.ndarray]:
        payloads = [random.bits(size) for size in self.payloads]
        return self.encode(payloads, harq.versions if harq else np.zeros((random.frames, len(payloads)), int))

    def encode(self, payloads: Sequence[np.ndarray], versions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From each user's [frame, bit], and its place in `rv_sequence`, [frame, user]."""
        infos, sent = [], []
        for user, (payload, block, block_map) in enumerate(
            zip(payloads, self.blocks, self.maps, strict=True)
        ):
            info = block.segment(payload)
            infos.append(info.reshape(len(info), 1, -1))
            sent.append(block_map.sent(encoded(block.code, info), versions[:, user]))
        return filled_up(infos), np.concatenate(sent, 1)
