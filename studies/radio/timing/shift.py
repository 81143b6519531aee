"""The shift between a log's slots and its recording's.

The shift that is held stays while its blocks decode. Otherwise rivals are proposed: those under which the
granted resource blocks are loudest, and then the nearest. A rival has to decode more where the two differ.
"""

import bisect
import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from duidd.core.support.errors import InputError
from duidd.studies.radio.grants.schedule import Grant, Schedule
from duidd.studies.radio.timing.slots import Slot
from duidd.studies.radio.timing.verdict import Trial

_LISTENED_SLOTS = 1000  # from the recording's start, whose loudness is taken
_LONGEST_LOG, _MOST_SLOTS = 200_000, 20_000  # its slots that are held against them, and those with grants
_LOUDEST, _NEAREST = 16, 2000  # rivals
_PROBES = 12  # slots that are decoded under a shift
_LAG = 1.5  # blocks by which a rival may fall behind the held share, before it is given up
DOUBTED, _SETTLED = 0.8, 0.9  # shares of their blocks
_TRIALS, _TRIALS_IF_NONE_DECODES = 100, 300  # slots that are decoded in vain, before it ends


def by_loudness(schedule: Schedule, slots: Iterable[Slot]) -> list[int]:
    """Steps that may be added to its shift, the likeliest first. The `slots` need not be synchronised."""
    assert schedule.slots
    levels = np.full((_LISTENED_SLOTS, schedule.width), np.nan)
    with contextlib.suppress(InputError):  # a fault in the file is raised when its turn comes
        for slot in itertools.takewhile(lambda slot: slot.index < _LISTENED_SLOTS, slots):
            sizes = np.abs(slot.grid).mean(axis=(0, 1), dtype=float).reshape(-1, 12).mean(axis=1)
            levels[slot.index] = np.log(np.where(sizes > 0, sizes, np.nan))
    heard = ~np.isnan(levels)
    levels = np.nan_to_num(levels - np.nansum(levels, axis=0) / heard.sum(axis=0).clip(1))
    if len(kept := np.flatnonzero(heard.any(axis=1))):  # a slot that the file skips is a quiet one
        levels[: kept[-1] + 1] += heard[: kept[-1] + 1] - heard[: kept[-1] + 1].mean(axis=0)
    backwards = np.pad(np.cumsum(levels[::-1], axis=1), ((0, 0), (1, 0))).T  # [resource blocks below, slot]
    first, scores = schedule.slots[0], np.zeros(_LONGEST_LOG + _LISTENED_SLOTS)
    for index in itertools.takewhile(lambda each: each - first < _LONGEST_LOG, schedule.slots[:_MOST_SLOTS]):
        for group in schedule.at(index):
            own = schedule.subcarriers(group[0].user)
            scores[index - first :][:_LISTENED_SLOTS] += (
                backwards[own.stop // 12] - backwards[own.start // 12]
            )
    places = np.argsort(-scores, kind="stable")[:_LOUDEST]
    return [int(place) + first - _LISTENED_SLOTS + 1 for place in places if scores[place] > 0]


class _Outcome(NamedTuple):
    granted: int  # whose result counts
    present: int
    good: int  # and not another payload than the log has


def _is_as_logged(grant: Grant, payload_llr: np.ndarray | None) -> bool:
    return payload_llr is not None and (
        grant.logged_payload is None or np.array_equal(grant.logged_payload, payload_llr > 0)
    )


class ShiftSearch:
    """A *step* is what is added to the schedule's shift."""

    def __init__(
        self,
        schedule: Schedule,
        read: Callable[[int], Slot | None],
        end: int,
        near: int,
        slots_a_frame: int,
        trial: Trial,
    ) -> None:
        """`read` gives the slots before the index `end`. Those `near` this index are decoded."""
        self._schedule, self._end, self._near, self._trial = schedule, end, near, trial
        self._slots_a_frame = slots_a_frame
        self._read = functools.lru_cache(2 * _PROBES)(read)
        self._verdicts: dict[Any, tuple[int, int, list[np.ndarray | None]]] = {}

    def likeliest(self, loudest: Callable[[], list[int]], number: int) -> tuple[Schedule, float]:
        """And the share of its blocks that decode. `number` is that of the slot 0, as its DMRS shows it."""
        held = self._by_number(number)
        held = self.best_of(held, self._rivals(held, loudest))
        share = self.share(held)
        if self._schedule.cycle > 1 and share < DOUBTED:  # a recording may hold first transmissions alone
            plain = self._schedule.without_cycle()
            others = ShiftSearch(plain, self._read, self._end, self._near, self._slots_a_frame, self._trial)
            if others.share(0) > share:
                return plain, others.share(0)
        return self._schedule.shifted(self._schedule.shift + held), share

    def best_of(self, held: int, rivals: Iterable[int]) -> int:
        """The `rivals` are tried only while the step that is `held` is in doubt."""
        if (share := self.share(held)) < DOUBTED:
            most = len(self._verdicts) + (_TRIALS if share else _TRIALS_IF_NONE_DECODES)
            for rival in rivals:
                if self._beats(rival, held):
                    held, share, most = rival, self.share(rival), len(self._verdicts) + _TRIALS
                if share > _SETTLED or len(self._verdicts) > most:
                    break
        return held

    def share(self, step: int) -> float:
        outcomes = [self._outcome(index, step) for index in self._probes(step)]
        return sum(each.good for each in outcomes) / max(sum(each.granted for each in outcomes), 1)

    def _by_number(self, number: int) -> int:
        """A log that states the slots' numbers can be off only by whole radio frames."""
        if (logged := self._schedule.number(0)) is None:
            return 0
        step = (number - logged) % self._slots_a_frame
        return max(step, step - self._slots_a_frame, key=lambda each: len(self._granted(each)))

    def _rivals(self, held: int, loudest: Callable[[], list[int]]) -> Iterator[int]:
        schedule = self._schedule
        if schedule.slots is None:  # the scenario's redundancy versions may begin with any
            yield from range(1, schedule.cycle)
            return
        nearest = (held + side * distance for distance in range(1, _NEAREST) for side in (1, -1))
        steps = list(dict.fromkeys([*loudest(), *nearest]))
        if schedule.period:  # the others come last, since a DMRS need not show its slot's number
            steps.sort(key=lambda step: (step - held) % self._slots_a_frame > 0)
        yield from steps

    def _granted(self, step: int) -> range:
        """Places in the schedule's `slots`, of those within the recording."""
        slots = self._schedule.slots or range(step + self._end)
        return range(bisect.bisect_left(slots, step), bisect.bisect_left(slots, step + self._end))

    def _probes(self, step: int) -> Sequence[int]:
        slots, places = self._schedule.slots or range(step + self._end), self._granted(step)
        first = max(places.start, min(bisect.bisect_left(slots, step + self._near), places.stop - _PROBES))
        return [slots[place] - step for place in range(first, places.stop)[:_PROBES]]

    def _outcome(self, index: int, step: int) -> _Outcome:
        """A slot is decoded once for each set of grants, however many shifts give it those."""
        groups = self._schedule.at(index + step)
        grants = list(itertools.chain(*groups))
        if (key := (index, *((each.user, each.resent) for each in grants))) not in self._verdicts:
            if not (grants and (slot := self._read(index))):
                return _Outcome(0, 0, 0)
            (verdict,) = self._trial([replace(slot, groups=groups)])
            self._verdicts[key] = sum(verdict.telling), sum(verdict.present), verdict.payloads
        telling, present, payloads = self._verdicts[key]
        return _Outcome(telling, present, sum(map(_is_as_logged, grants, payloads)))

    def _beats(self, rival: int, held: int) -> bool:
        """Fading is no reason to change: slots must refute the held shift, unless it decodes nothing."""
        probes = self._probes(rival)
        new = [each for each in probes if any(group[0].is_new for group in self._schedule.at(each + rival))]
        if not any(self._outcome(index, rival).good for index in new[:3]):
            return False
        share, granted, good = self.share(held), 0, 0
        for outcome in (self._outcome(index, rival) for index in probes):
            granted, good = granted + outcome.granted, good + outcome.good
            if good + _LAG < share * granted:
                return False
        both = sorted({*probes, *self._probes(held)})
        pairs = [(self._outcome(index, held), self._outcome(index, rival)) for index in both]
        # A pause or a jump also leaves blocks absent. A rival gains nothing by moving those out of the file.
        is_shorter = len(self._granted(rival)) < len(self._granted(held))
        if is_shorter and not any(new.good > old.good for old, new in pairs):
            return False
        refuting = sum(
            old != new and old.granted and (not old.present or new.good > old.good) for old, new in pairs
        )
        if share and refuting < 2:
            return False
        return self.share(rival) > share and (
            sum(2 * new.good - new.granted - (2 * old.good - old.granted) for old, new in pairs) > 0
        )
