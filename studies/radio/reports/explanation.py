"""Why a recording's blocks fail, said of the places where they do."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from duidd.studies.radio.decoding.decoder import Block
from duidd.studies.radio.grants.schedule import Grant
from duidd.studies.radio.reports.causes import key_that_decodes
from duidd.studies.radio.reports.clusters import Cluster, Place, Tally
from duidd.studies.radio.timing.slots import Slot
from duidd.studies.radio.timing.verdict import Trial

_PRACTICAL_DB = 5.0  # how far beyond Shannon's limit a real block surely decodes
_KEPT = 8  # failed blocks with their slots, to be tried with other keys
_SUSPECTS = (
    "Check n_rnti, tb.mcs_index, tb.mcs_table, tb.n_id, the allocation, the redundancy version, "
    "carrier_hz, whether samples were lost there, and whether they carry control information (UCI) that "
    "pusch.uci or the log leaves out"
)


class _Fate(IntEnum):
    NEEDS_NO_WORD = 0
    FAILED_THOUGH_STRONG = 1
    TOO_WEAK = 2
    ABSENT = 3


class _Example(NamedTuple):
    margin_db: float  # of its SINR, over Shannon's limit for its MCS
    place: Place
    slot: Slot
    grant: Grant


class Explanation:
    def __init__(self) -> None:
        self._tally, self._departures = Tally(), Counter[str]()
        self._examples: dict[tuple[int, int], _Example] = {}  # the strongest of each user and MCS
        self._first_slots: dict[_Fate, list[int]] = defaultdict(list)

    def add(self, slot: Slot, block: Block) -> None:
        user, fate = block.grant.user, _Fate.NEEDS_NO_WORD
        place = Place(user.n_rnti, user.tb.mcs_index, slot.number, slot.index)
        if block.departure:
            self._departures[block.departure] += 1
        if not block.present:
            fate = _Fate.ABSENT
        elif (
            block.measured and not block.crc_ok and not user.rv_sequence[0]
        ):  # the others need not decode alone
            margin_db = block.measured.sinr_db - 10 * math.log10(2 ** math.prod(user.mcs) - 1)
            fate = _Fate.FAILED_THOUGH_STRONG if margin_db > _PRACTICAL_DB else _Fate.TOO_WEAK
            kept = self._examples.get(place[:2])
            if margin_db > (kept.margin_db if kept else _PRACTICAL_DB) and (
                kept or len(self._examples) < _KEPT
            ):
                self._examples[place[:2]] = _Example(margin_db, place, slot, block.grant)
        self._tally.add(place, fate)
        if len(first := self._first_slots[fate]) < 5 and slot.index not in first:
            first.append(slot.index)

    def notes(self, trial: Trial, has_log: bool, rejects_interference: bool) -> Iterator[str]:
        """Strong blocks that fail always get one. Weak and absent ones do if they gather, or are most."""
        for departure, count in self._departures.items():
            yield f"{count} blocks decode only {departure}"
        examples = sorted(self._examples.values(), key=lambda each: -each.margin_db)
        for cluster in self._tally.clusters(_Fate.FAILED_THOUGH_STRONG):
            own = [each for each in examples if cluster.holds(each.place)]
            examples = [each for each in examples if not cluster.holds(each.place)]
            yield self._of_strong_blocks(cluster, own, trial)
        for cluster in filter(_stands_out, self._tally.clusters(_Fate.TOO_WEAK)):
            advice = ". If other cells interfere, try a receiver with irc, such as pusch-any"
            yield f"{cluster} fail with an SINR that is too low for their MCS" + advice * (
                not rejects_interference
            )
        for cluster in filter(_stands_out, self._tally.clusters(_Fate.ABSENT) if has_log else ()):
            yield f"{cluster} show no DMRS, though the log grants them: they were not sent, or not as it says"

    def _of_strong_blocks(self, cluster: Cluster, examples: list[_Example], trial: Trial) -> str:
        note = f"{cluster} fail, though their SINR is enough for their MCS"
        if cluster.axis is None:
            note += f" (first in slot {', '.join(map(str, self._first_slots[_Fate.FAILED_THOUGH_STRONG]))})"
        for example in examples[:1]:
            if key := key_that_decodes(example.slot, example.grant, trial):
                return f"{note}. The one in slot {example.slot.index} decodes with {key}"
        return f"{note}. {_SUSPECTS}"


def _stands_out(cluster: Cluster) -> bool:
    return 2 * cluster.failures > cluster.blocks
