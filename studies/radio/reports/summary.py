"""What a whole recording shows: its counts, its users over time, and how its base station did."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from duidd.studies.radio.decoding.decoder import Block, Decoded
from duidd.studies.radio.decoding.measurements import Measurements
from duidd.studies.radio.reports.explanation import Explanation

_KEPT_USERS, _KEPT_BLOCKS = 64, 40  # whose symbols and channels are kept for the picture
_KEPT_POINTS = 4000  # of a user over time


@dataclass
class UserHistory:
    """Of its blocks that are present. A long one is thinned out evenly."""

    blocks: int = 0
    points: list[tuple[int, float, bool]] = field(default_factory=list)  # the slot, the SINR in dB, the CRC
    step: int = 1  # blocks from one point to the next
    first: list[Measurements] = field(default_factory=list)  # of its first blocks

    def add(self, point: tuple[int, float, bool]) -> None:
        self.points += [point] * (self.blocks % self.step == 0)
        self.blocks += 1
        if len(self.points) > _KEPT_POINTS:
            self.points, self.step = self.points[::2], 2 * self.step


class Summary:
    """`blocks` and `failures` count those that are present.

    Attributes:
        against_log: Blocks by the names of `Received`, as far as the log has CRC results or payloads.
    """

    def __init__(self) -> None:
        self.users: dict[tuple[int, int], UserHistory] = defaultdict(UserHistory)  # by RNTI and first port
        self.blocks = self.failures = self.absent = 0
        self.against_log, self.explanation = Counter[str](), Explanation()
        self._frequency_sum = 0.0

    @property
    def frequency_offset_hz(self) -> float | None:
        return self._frequency_sum / self.blocks if self.blocks else None

    def add(self, decoded: Decoded) -> None:
        rntis = [block.grant.user.n_rnti for block in decoded.blocks]
        for block in decoded.blocks:
            self.absent += not block.present
            self.explanation.add(decoded.slot, block)
            if (theirs := block.grant.logged_crc_ok) is not None:
                self.against_log["only_ours"] += block.crc_ok and not theirs
                self.against_log["only_theirs"] += theirs and not block.crc_ok
            if block.is_as_logged is not None:
                self.against_log["payloads_differ"] += not block.is_as_logged
            if block.measured:
                self._add(decoded.slot.index, block, block.measured, rntis.count(block.grant.user.n_rnti) > 1)

    def _add(self, slot: int, block: Block, measured: Measurements, shares_rnti: bool) -> None:
        user = block.grant.user
        self.blocks, self.failures = self.blocks + 1, self.failures + (not block.crc_ok)
        self._frequency_sum += measured.frequency_offset_hz
        own = self.users[user.n_rnti, user.ports[0] if shares_rnti else 0]
        own.add((slot, measured.sinr_db, block.crc_ok))
        if len(own.first) < _KEPT_BLOCKS and len(self.users) <= _KEPT_USERS:
            own.first.append(measured)
