"""What a whole recording shows: its counts, its users over time, and why its blocks fail."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from duidd.core.nr.mcs import MCS
from duidd.studies.radio.decoding.decoder import Block, Decoded
from duidd.studies.radio.decoding.measurements import Measurements

_KEPT_USERS, _KEPT_BLOCKS = 64, 40  # whose symbols and channels are kept for the picture
_PRACTICAL_DB = 4.0  # how far beyond Shannon's limit a real block surely decodes


@dataclass
class UserHistory:
    """Of its blocks that are present."""

    slots: list[int] = field(default_factory=list)
    sinr_db: list[float] = field(default_factory=list)
    crc_ok: list[bool] = field(default_factory=list)
    first: list[Measurements] = field(default_factory=list)  # of its first blocks


class Summary:
    """`blocks` and `failures` count those that are present."""

    def __init__(self) -> None:
        self.users: dict[tuple[int, int], UserHistory] = defaultdict(UserHistory)  # by RNTI and first port
        self.blocks = self.failures = self.absent = 0
        self._margins_db: list[float] = []  # of the first failures, over Shannon's limit
        self._frequency_sum = 0.0

    @property
    def frequency_offset_hz(self) -> float | None:
        return self._frequency_sum / self.blocks if self.blocks else None

    def add(self, decoded: Decoded) -> None:
        rntis = Counter(block.grant.user.n_rnti for block in decoded.blocks)
        for block in decoded.blocks:
            self.absent += not block.present
            if block.measured:
                self._add(decoded.slot.index, block, block.measured, rntis[block.grant.user.n_rnti] > 1)

    def _add(self, slot: int, block: Block, measured: Measurements, shares_rnti: bool) -> None:
        user = block.grant.user
        self.blocks, self.failures = self.blocks + 1, self.failures + (not block.crc_ok)
        self._frequency_sum += measured.frequency_offset_hz
        if not block.crc_ok and len(self._margins_db) < 1000:
            efficiency = math.prod(MCS[user.tb.mcs_table][user.tb.mcs_index])
            self._margins_db.append(measured.sinr_db - 10 * math.log10(2**efficiency - 1))
        own = self.users[user.n_rnti, user.ports[0] if shares_rnti else 0]
        own.slots.append(slot)
        own.sinr_db.append(measured.sinr_db)
        own.crc_ok.append(block.crc_ok)
        if len(own.first) < _KEPT_BLOCKS and len(self.users) <= _KEPT_USERS:
            own.first.append(measured)

    def verdict(self, rejects_interference: bool) -> str | None:
        """Why most blocks fail, if they do."""
        if self.failures <= 0.9 * self.blocks:
            return None
        margin = float(np.median(self._margins_db))
        opening = f"the DMRS is found, but {self.failures} of {self.blocks} blocks fail"
        if margin > _PRACTICAL_DB:
            return (
                f"{opening}, though their SINR is {margin:.0f} dB above what their MCS needs. Check n_rnti, "
                "tb.mcs_index, tb.mcs_table, tb.n_id, the allocation, the redundancy version, "
                "dmrs.additional_position, dmrs.num_cdm_groups_without_data and carrier_hz"
            )
        sinr_db = np.median([each for own in self.users.values() for each in own.sinr_db])
        advice = (
            ""
            if rejects_interference
            else ". If other cells interfere, try a receiver with irc, such as pusch-any"
        )
        return f"{opening}: their SINR of {sinr_db:.1f} dB is too low for their MCS{advice}"
