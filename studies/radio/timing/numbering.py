"""The numbers of a file's grids in the radio frame, as their DMRS shows them.

They have one number, as Sionna sends them, or count on from one. Otherwise slots are skipped, as by a base
station in TDD that keeps only its uplink, and each grid's number is found alone.
"""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from duidd.studies.radio.grants.schedule import Grant, Group, Schedule
from duidd.studies.radio.timing.presence import SURE, evidence_of
from duidd.studies.radio.timing.slots import Slot, allocations_of

_COMMONEST, _AMONG_SLOTS = 3, 1000  # DMRS configurations of a log, which are looked for in any slot


class Counting(NamedTuple):
    numbers: np.ndarray  # [row]
    from_corner: bool


class Numberer:
    def __init__(self, schedule: Schedule, slots_a_frame: int) -> None:
        self._schedule, self._numbers = schedule, range(slots_a_frame)
        self._anywhere = _across_the_carrier(schedule)

    def surprises(self, slot: Slot, numbers: Sequence[int], from_corner: bool) -> np.ndarray:
        """For each number. The log's shift is not known yet, so its usual DMRS is looked for as well."""
        groups = [*slot.groups, *self._anywhere * (not from_corner)]
        variants = [replace(slot, number=each, groups=groups, from_corner=from_corner) for each in numbers]
        found = [each.surprise.sum() for each in evidence_of(allocations_of(variants, self._schedule))]
        return np.asarray(np.reshape(found, (len(numbers), -1)).max(axis=1, initial=0))

    def by_rule(
        self, probes: dict[int, Slot], stated: np.ndarray, is_known: bool
    ) -> tuple[Counting, float, bool]:
        """The best for these rows, its gain in surprise on the `stated`, and whether a row defies it."""
        rows, count = list(probes), len(self._numbers)
        table = np.zeros((2, len(rows), count))  # [from the corner, row, number]
        for corner, (place, slot) in itertools.product((0, 1), enumerate(probes.values())):
            numbers = [slot.number] if is_known else self._numbers
            table[corner, place, numbers] = self.surprises(slot, numbers, bool(corner))

        def surprises(counting: Counting) -> np.ndarray:
            return np.asarray(table[int(counting.from_corner), range(len(rows)), counting.numbers[rows]])

        def total(counting: Counting) -> float:
            return float(surprises(counting).clip(max=5 * SURE).sum())

        rules = [] if is_known else itertools.product(self._numbers, (1, 0))
        numberings = itertools.chain(
            [stated], ((first + step * np.arange(len(stated))) % count for first, step in rules)
        )
        best = max((Counting(each, corner) for each in numberings for corner in (False, True)), key=total)
        is_defied = (
            not is_known
            and (table[int(best.from_corner)].max(axis=1) > 2 * surprises(best) + 1.5 * SURE).any()
        )
        return best, total(best) - total(Counting(stated, False)), bool(is_defied)

    def one_by_one(self, slots: Iterable[Slot], from_corner: bool) -> np.ndarray:
        """What followed a number last time is tried first, and is taken where no DMRS shows."""
        numbers, successors = [-1], dict[int, int]()
        for slot in slots:
            number = successors.get(numbers[-1], (numbers[-1] + 1) % len(self._numbers))
            if self.surprises(slot, [number], from_corner)[0] < 3 * SURE:
                surprises = self.surprises(slot, self._numbers, from_corner)
                if surprises.max() > max(SURE, surprises[number]):
                    number = int(surprises.argmax())
            successors[numbers[-1]] = number
            numbers.append(number)
        return np.array(numbers[1:])


def _across_the_carrier(schedule: Schedule) -> list[Group]:
    """A subcarrier's Gold sequence is the same in every allocation."""
    kinds = Counter[object]()
    grants: dict[object, Grant] = {}
    for index in (schedule.slots or [])[:_AMONG_SLOTS]:
        for grant in itertools.chain(*schedule.at(index)):
            if not (user := grant.user).transform_precoding:
                kinds[kind := (user.dmrs_symbols, user.dmrs_sequence, user.ports, user.dmrs.config_type)] += 1
                grants[kind] = grant

    def widened(grant: Grant) -> Group:
        whole = {"n_start_bwp": grant.user.carrier.n_start_grid, "n_size_bwp": schedule.width}
        return (replace(grant, user=grant.user.model_copy(update=whole)),)

    return [widened(grants[kind]) for kind, _ in kinds.most_common(_COMMONEST)]


def elapsed(numbers: np.ndarray, slots_a_frame: int) -> np.ndarray:
    """Slots since the first, if no whole radio frame was skipped."""
    return np.append(0, np.cumsum((np.diff(numbers) - 1) % slots_a_frame + 1))
