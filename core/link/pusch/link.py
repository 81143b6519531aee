"""A link whose frame is an uplink slot."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.interfaces.code import Code
from duidd.core.interfaces.randomness import FrameRandom
from duidd.core.interfaces.shape import LinkShape
from duidd.core.link.axis import SNR, Axis
from duidd.core.link.link import Link, drawn, encoded
from duidd.core.link.pusch.config import User
from duidd.core.link.pusch.dmrs import DmrsLayout
from duidd.core.link.pusch.mcs import MCS, block_size
from duidd.core.link.pusch.sequences import gold
from duidd.core.link.pusch.transport import TransportBlock
from duidd.core.link.samples import Harq, Samples
from duidd.core.link.scenario import Scenario
from duidd.core.link.streams import UserMap


def make_link(scenario: Scenario, cache_dir: Path) -> Link:
    return PuschLink(scenario, cache_dir) if scenario.pusch else Link(scenario, cache_dir)


@functools.lru_cache(maxsize=16)
def mother_code(block: type[Code], graph: int, count: int, k: int, n: int) -> Code:
    """Its transmitted bits are the first n of the circular buffer, in their order."""
    options = block.Options.model_validate({"k": k, "base_graph": graph})
    return block(
        options, LinkShape(antennas=1, users=count, bits_per_symbol=1, subcarriers=n, data_symbols=1)
    )


class PuschLink(Link):
    """A layer's share of its user's power is part of the channel."""

    def __init__(self, scenario: Scenario, cache_dir: Path, dmrs: DmrsLayout | None = None) -> None:
        """`dmrs` is that of a recording, in place of the scenario's."""
        assert scenario.pusch
        self.scenario, self.users = scenario, scenario.pusch.users
        shape, self.transmissions = scenario.shape(cache_dir), len(self.users[0].rv_sequence)
        layers = [user.num_layers for user in self.users]
        self.gains = np.repeat(
            [(10 ** (user.power_db / 10) / user.num_layers) ** 0.5 for user in self.users], layers
        )
        sources: dict[int, list[int]] = {}  # users with no channel of their own share the scenario's
        for stream, user in enumerate(np.repeat(range(len(layers)), layers).tolist()):
            sources.setdefault(user if user in scenario.user_channels else -1, []).append(stream)
        self._served = list(sources.values())
        self.channels = [
            scenario.user_channels.get(user, scenario.channel).build_channel(
                replace(shape, users=len(streams))
            )
            for user, streams in sources.items()
        ]
        dmrs = dmrs or replace(shape.dmrs, moving=any(each.time_varying for each in self.channels))
        self.shape = replace(shape, time_varying=dmrs.moving, dmrs=dmrs)
        self.blocks = list(map(self._transport_block, self.users))
        self.streams = [
            self._map(user, block, range(end - user.num_layers, end))
            for user, block, end in zip(self.users, self.blocks, np.cumsum(layers).tolist(), strict=True)
        ]
        self.code = self.blocks[0].code
        self._build_estimator()

    def _transport_block(self, user: User) -> TransportBlock:
        (bits, rate), elements = (
            MCS[user.tb.mcs_table][user.tb.mcs_index],
            int(self.shape.dmrs.carries_data.sum()),
        )
        size = block_size(elements // user.prbs, user.prbs, user.num_layers, bits, rate)
        build = functools.partial(mother_code, self.scenario.code.block)
        return TransportBlock(
            size, elements * user.num_layers * bits, bits, user.num_layers, rate, user.rv_sequence, build
        )

    def _map(self, user: User, block: TransportBlock, streams: range) -> UserMap:
        """Symbols go to the layers in turn, and then along the subcarriers."""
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
        return UserMap(
            streams, block.code, np.stack([on_layers(each, -1) for each in block.places]), on_layers(signs, 0)
        )

    @property
    def payloads(self) -> Sequence[int]:
        return [block.size for block in self.blocks]

    @functools.cached_property
    def axis(self) -> Axis:  # type: ignore[override]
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

    def carried(self, values: Any) -> np.ndarray:
        return np.asarray(values)[:, np.concatenate([each.signs != 0 for each in self.streams])]

    def _encode(self, random: FrameRandom, harq: Harq | None) -> tuple[np.ndarray, np.ndarray]:
        payloads = [random.bits(size) for size in self.payloads]
        return self.encode(payloads, harq.versions if harq else np.zeros((random.frames, len(payloads)), int))

    def encode(self, payloads: Sequence[np.ndarray], versions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From each user's [frame, bit], and its place in `rv_sequence`, [frame, user]."""
        infos, sent, most = [], [], max(each.info_bits for each in self.streams)
        for payload, block, user, own in zip(payloads, self.blocks, self.streams, versions.T, strict=True):
            info = block.segment(payload)
            infos.append(
                np.tile(info.reshape(len(info), -1), -(-most // user.info_bits))[:, :most]
            )  # `filled_up`
            sent.append(user.pick(encoded(block.code, info), own) ^ (user.signs < 0))
        return np.stack(infos, 1), np.concatenate(sent, 1)

    def _channel(self, random: FrameRandom) -> np.ndarray:
        parts = [drawn(channel, random) for channel in self.channels]
        h = np.empty(
            (random.frames, self.shape.users, *np.max([part.shape[2:] for part in parts], axis=0)),
            np.complex64,
        )
        for part, streams in zip(parts, self._served, strict=True):
            for own, stream in enumerate(streams):
                np.multiply(part[:, own], np.float32(self.gains[stream]), out=h[:, stream])
        return h
