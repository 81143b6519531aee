"""From a good pattern to a better one: its edits race against it on critical frames, on any worker."""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from duidd.core.graph.costs import ReceiverCost
from duidd.core.graph.receiver import Receiver
from duidd.core.graph.weights import Weights
from duidd.core.interfaces.block import has_kernel
from duidd.core.patterns.pattern import Pattern, parse_pattern, resolve
from duidd.core.patterns.syntax import read_words
from duidd.registry.discovery import installed
from duidd.studies.search.borrowing import borrowed
from duidd.studies.search.budget import MEAN, Aim
from duidd.studies.search.critical import CriticalFrames, Weighted
from duidd.studies.search.moves import Change, Editor
from duidd.studies.search.records import Trial
from duidd.studies.search.settings import Study
from duidd.studies.search.space import Space
from duidd.studies.setup.bench import Bench
from duidd.studies.support.threads import thread_map

_EditKey = str | Change  # the seed of a random one, or one of a sweep
_FIELD = 12  # edits that race at once
# Each heat's share of the frames, how many go on, and by how many rungs they may trail the holder.
_HEATS = ((0.15, 4, 0.2), (0.4, 2, 0.05), (1.0, 1, 0.0))
_FEW, _MANY = 0.2, 1.5  # frames for the mean operations, for each critical one: in a heat, and to decide
_OUTGROWN_DB = 6.0
_TRACING = 3  # a definition in a new place has to be traced, which counts as so many edits
_METHODS = {"detector": "detect", "decoder": "decode", "refiner": "refine", "exchange": "prior"}


@dataclass(frozen=True)
class Climb:
    study: Study
    steps: Sequence[str]  # the space's
    aim: Aim
    leader: Trial  # where it starts
    challengers: Sequence[str]  # race first
    mates: Sequence[str]  # to cross with
    tried: frozenset[str]
    donor: Weights | None
    baseline: Sequence[float]  # the thresholds that gains are over
    seed: int
    edits: int
    step_db: float  # the finest difference that one frame shows
    seconds: float
    is_opening: bool  # it sweeps every choice through all stages first, and makes only coarse edits


class Found(NamedTuple):
    patterns: Sequence[str] = ()  # new ones, the best first
    faults: Sequence[str] = ()  # that kept patterns out of the race


@dataclass(eq=False)
class _Entrant:
    """A pattern in a race. Its lists have an entry for each scenario."""

    pattern: Pattern
    cost: ReceiverCost
    weighted: list[Weighted]
    edit: _EditKey | None = None  # that made it
    brackets: list[np.ndarray] = field(default_factory=list)
    probed: int = 0  # frames
    levels: list[float] = field(default_factory=list)  # its thresholds, as far as the race shows them
    loss: float = math.inf
    fault: str = ""


class _Race:
    """The *holder* is the best pattern so far. All its critical levels are known."""

    def __init__(self, bench: Bench, task: Climb, leader: _Entrant) -> None:
        self._bench, self._task = bench, task
        thresholds: Sequence[float | None] = task.leader.levels or [None for _ in bench.each]
        self._frames = [
            CriticalFrames(each, task.study, task.seed, weighted, threshold, task.step_db)
            for each, weighted, threshold in zip(bench.each, leader.weighted, thresholds, strict=True)
        ]
        leader.levels = [frames.level for frames in self._frames]
        leader.brackets = [frames.unknown() for frames in self._frames]
        for frames, weighted, bracket in zip(self._frames, leader.weighted, leader.brackets, strict=True):
            frames.close(weighted, bracket, frames.middle, stride=math.ceil(0.5 / task.step_db))
        # Few frames give the mean operations only relative to a figure that is known.
        work = self._work(leader, _MANY)
        self._scales = {_MANY: (task.leader.mean_operations or work) / work}
        self._judge(leader, self._scales[_MANY] * work)
        self._crown(leader, self._scales[_MANY] * work)

    @property
    def is_outgrown(self) -> bool:
        """Whether the holder is so much better than the first that other frames would be critical for it."""
        pairs = zip(self._frames, self.holder.levels, strict=True)
        return any(frames.level - level > _OUTGROWN_DB for frames, level in pairs)

    def _work(self, entrant: _Entrant, share: float) -> float:
        if MEAN not in self._task.aim.budget:
            return 1.0
        scenarios = zip(self._frames, entrant.weighted, entrant.levels, strict=True)
        return max(each.mean_operations(*rest, round(share * each.size)) for each, *rest in scenarios)  # type: ignore[arg-type, call-arg]

    def _judge(self, entrant: _Entrant, work: float) -> None:
        behind = np.subtract(entrant.levels, self._task.baseline or 0)
        score = behind.max() if self._task.study.aggregate == "worst" else behind.mean()
        entrant.loss = self._task.aim.loss(float(score), entrant.cost, work)

    def _crown(self, entrant: _Entrant, work: float) -> None:
        self.holder, self._holders_work = entrant, work
        self._scales[_FEW] = work / self._work(entrant, _FEW)

    def _shift(self, entrant: _Entrant, share: float | None) -> None:
        """Try it on this share of the frames or, with None, find all its critical levels.

        A frame is first tried once: in turn on the holder's lowest rung of success, and on the rung below.
        That shows half of the changes, and none where the two receivers behave alike.
        """
        entrant.brackets = entrant.brackets or [frames.unknown() for frames in self._frames]
        entrant.levels, size = list(self.holder.levels), self._frames[0].size
        rows = np.arange(entrant.probed, 2 * round((share or 0) * size / 2)).clip(max=size - 1)
        entrant.probed += len(rows)
        for place, frames in enumerate(self._frames):
            weighted = entrant.weighted[place]
            bracket = entrant.brackets[place]
            held = self.holder.brackets[place][1]
            if share:
                frames.probe(weighted, bracket, rows, held[rows] - rows % 2)
            else:
                frames.close(weighted, bracket, held)
            rungs = (held.clip(bracket[0] + 1, bracket[1]) - held).sum()
            entrant.levels[place] += frames.step_db * rungs / (entrant.probed / 2 if share else size)

    def _heat(self, entrant: _Entrant, share: float) -> None:
        self._shift(entrant, share)
        self._judge(entrant, 0.7 * self._holders_work)  # if even that saving cannot help, none is measured
        is_hopeless = entrant.loss > self.holder.loss + self._task.step_db / 4
        self._judge(
            entrant, self._holders_work if is_hopeless else self._scales[_FEW] * self._work(entrant, _FEW)
        )

    def challenge(self, entrants: list[_Entrant], threads: int) -> list[_Entrant]:
        """By successive halving. A winner becomes the holder. Returns all that seemed to beat it."""
        to_beat, promising = self.holder.loss, list[_Entrant]()
        for share, kept, margin in _HEATS:
            heat = _forgiving(lambda each: self._heat(each, share))  # noqa: B023
            list(thread_map(heat, entrants, threads))
            entrants.sort(key=lambda each: each.loss)
            promising = [each for each in entrants if each.loss < to_beat]
            entrants = [each for each in entrants[:kept] if each.loss < to_beat + margin * self._task.step_db]
        for entrant in entrants:
            _forgiving(self._decide)(entrant)
        return promising

    def _decide(self, entrant: _Entrant) -> None:
        self._shift(entrant, None)
        self._judge(entrant, work := self._scales[_MANY] * self._work(entrant, _MANY))
        if entrant.loss < self.holder.loss:
            self._crown(entrant, work)


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _forgiving(action: Callable[[_Entrant], None]) -> Callable[[_Entrant], None]:
    """A plugin's fault ends its entrant, and not the race."""

    def attempt(entrant: _Entrant) -> None:
        try:
            action(entrant)
        except Exception as error:
            entrant.loss, entrant.fault = math.inf, _described(error)

    return attempt


def _definitions(entrant: _Entrant) -> set[tuple[str, int, int]]:
    """Its steps that have no kernel, with their places."""
    return {
        (str(stage_spec.roles[role]), step.place.stage, step.place.turns)
        for stage_spec, stage in zip(entrant.pattern.stages, entrant.weighted[0][0].stages, strict=True)
        for role, step in stage.roles.items()
        if stage_spec.roles[role].words.inner_bits
        or not has_kernel(type(step), _METHODS.get(step.kind, "priority"))
    }


def climb(bench: Bench, task: Climb) -> Found:
    try:
        return _climb(bench, task)
    except Exception as error:
        return Found(faults=[_described(error)])


def _climb(bench: Bench, task: Climb) -> Found:
    deadline, catalog = time.monotonic() + task.seconds, installed()
    space = Space(task.study, bench, [resolve(read_words(text)[0], catalog) for text in task.steps])
    mates = [parse_pattern(text, catalog) for text in task.mates]

    def enter(pattern: Pattern, edit: _EditKey | None = None) -> _Entrant:
        receivers = [Receiver(pattern, each.link) for each in bench.each]
        weighted = [(each, borrowed(each, task.study.seed, task.donor)) for each in receivers]
        return _Entrant(pattern, space.cost(pattern) or bench.cost(pattern), weighted, edit)

    race = _Race(bench, task, enter(parse_pattern(task.leader.pattern, catalog)))
    entrants = [enter(parse_pattern(text, catalog)) for text in task.challengers]
    seen, traced = {*task.tried, *task.challengers}, _definitions(race.holder)
    losses, faults, effort = dict[str, float](), set[str](), len(entrants)
    sweep = Editor.sweep(space) if task.is_opening else []
    edits: Iterator[_EditKey] = itertools.chain(
        sweep, (f"{task.seed} {each}" for each in range(20 * task.edits))
    )

    def after(edit: _EditKey) -> Pattern | None:
        editor = Editor(space, task.aim.budget, edit if isinstance(edit, str) else task.seed, mates)
        if isinstance(edit, str):
            return editor.edited(race.holder.pattern, task.is_opening)
        return editor.everywhere(race.holder.pattern, edit)

    while not losses or (time.monotonic() < deadline and not race.is_outgrown):
        while len(entrants) < _FIELD and effort < task.edits and (edit := next(edits, None)):
            if (pattern := after(edit)) and str(pattern) not in seen:
                seen.add(str(pattern))
                entrants.append(enter(pattern, edit))
                effort += 1 + _TRACING * len(new := _definitions(entrants[-1]) - traced)
                traced |= new
        if not entrants:
            break
        threads = 1 if traced else min(bench.batching(each.weighted[0][0])[1] for each in entrants)
        promising = race.challenge(list(entrants), threads)
        edits = itertools.chain([each.edit for each in promising if each.edit], edits)  # they may help again
        # An entrant that left early has a rough figure, so it comes after those that went further.
        losses |= {str(each.pattern): each.loss + 1 / (1 + each.probed) for each in entrants}
        faults |= {each.fault for each in entrants if each.fault}
        entrants = []
    found = [str(race.holder.pattern), *sorted(losses, key=losses.__getitem__)]
    return Found([text for text in found if text not in task.tried][:_FIELD], sorted(faults))
