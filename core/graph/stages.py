"""A pattern's steps, built for a link."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from duidd.core.graph.integers import IntegerStage
from duidd.core.interfaces.cost import whole_if_near
from duidd.core.interfaces.decoder import Decoder, explaining_missing_graph
from duidd.core.interfaces.detector import Detector, DetectorWords
from duidd.core.interfaces.exchange import Exchange
from duidd.core.interfaces.refiner import Refiner
from duidd.core.interfaces.scheduler import Scheduler
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Place, Step
from duidd.core.link.link import Link
from duidd.core.maths.fixed_point import FixedPoint
from duidd.core.patterns.pattern import Pattern, StageSpec, StepSpec, by_role
from duidd.core.support.errors import DuiddError, InputError


@dataclass(frozen=True, eq=False)
class Stage:
    """One round of the paper's block diagram. Any step may be missing, but not both of the last two."""

    number: int  # counting from 1
    last: bool
    scheduler: Scheduler | None
    exchange: Exchange | None
    refiners: tuple[Refiner, ...]
    detector: Detector | None
    detector_words: DetectorWords
    decoders: tuple[Decoder, ...]  # one for each of the link's maps; they share their parameters
    turns: int
    sorts: bool  # the scheduler orders the users anew
    later_skip_settled: bool = False  # every later stage `skips_settled`
    is_judged: bool = False  # a later detector, or its own in a later turn, may ask whose blocks hold
    integers: IntegerStage | None = None  # its form with `inner_bits`

    @property
    def decoder(self) -> Decoder | None:
        """The first map's, which stands for them all."""
        return self.decoders[0] if self.decoders else None

    @property
    def roles(self) -> dict[str, Step]:
        """Its steps in the order of the pattern, by the word that their parameters' names have."""
        return by_role(self.scheduler, self.exchange, self.refiners, self.detector, self.decoder)

    @property
    def steps(self) -> list[Step]:
        return list(self.roles.values())

    @property
    def group(self) -> int | None:
        """The users in a turn, or None for all."""
        return self.scheduler.group if self.scheduler else None

    @functools.cached_property
    def fixed_point(self) -> FixedPoint | None:
        """The decoder's word lengths."""
        return self.decoder.fixed_point if self.decoder else None

    @property
    def skips_settled(self) -> bool:
        """Whether early exit leaves a settled user out. A later stage would miss its fresh LLRs."""
        return self.turns > 1 or self.last

    @functools.cached_property
    def detects_by_rows(self) -> bool:
        """Whether the detector is charged only for the streams of a turn's users."""
        return bool(self.detector and self.turns > 1 and (self.integers or self.detector.cost().all_turns))

    @functools.cached_property
    def decoder_iterations(self) -> float:
        """Of a whole call, as the costs state them, which need not be the `:N`.

        Where the maps' graphs differ, they are all the edge updates over those of a whole iteration.
        """
        counts = [decoder.cost().decoder_iterations for decoder in self.decoders] or [0]
        if len(set(counts)) == 1:
            return counts[0]
        graphs = [(decoder.link.users, decoder.place.code.graph) for decoder in self.decoders]
        edges = [blocks * (graph.edge_count if graph else 1) for blocks, graph in graphs]
        return whole_if_near(float(np.average(counts, weights=edges)))

    @functools.cached_property
    def decoder_shares(self) -> list[float]:
        """Each map's part of the decoders' work."""
        costs = [decoder.cost() for decoder in self.decoders]
        sizes = [cost.decoder_edge_updates or cost.decoder_operations or 1 for cost in costs]
        return [size / sum(sizes) for size in sizes]


def _build(spec: StepSpec | None, shape: LinkShape, place: Place) -> Any:
    if spec and spec.iterations:
        place = replace(place, iterations=spec.iterations)
    return spec and spec.block(spec.options, shape, place)


class _Builder:
    """Builds one stage after another, and remembers what the next one depends on."""

    def __init__(self, pattern: Pattern, link: Link, discount: float) -> None:
        self._link, self._discount, self._count = link, discount, len(pattern.stages)
        self._one_detector = sum(spec.detector is not None for spec in pattern.stages) == 1
        self._shape = link.shape  # as the next step sees it
        self._estimated: set[str] = set()  # by the refiners so far
        self._last_scheduler: StepSpec | None = None
        self._last_steps: dict[type, float] = {}  # of the last decoder, by its plugin; 0 in floating point

    def stage(self, number: int, spec: StageSpec) -> Stage:
        place = Place(self._link.code, number, only_detector=self._one_detector)
        refiners = tuple(self._refiner(each, place) for each in spec.refiners)
        scheduler = _build(spec.scheduler, self._shape, place)
        turns = self._turns(scheduler)
        place = replace(place, turns=turns, only_detector=self._one_detector and turns == 1)
        newly_named, self._last_scheduler = spec.scheduler != self._last_scheduler, spec.scheduler
        return Stage(
            number=number,
            last=number == self._count,
            scheduler=scheduler,
            # In the first stage, users in turn have a stage of zeros behind them.
            exchange=_build(spec.exchange, self._shape, replace(place, stage=max(number, 2))),
            refiners=refiners,
            detector=_build(spec.detector, self._shape, self._after_refiners(place)),
            detector_words=spec.detector.words if spec.detector else DetectorWords(),
            decoders=self._decoders(spec.decoder, place) if spec.decoder else (),
            turns=turns,
            sorts=turns > 1 and (newly_named or bool(spec.detector and not scheduler.sorts_once)),
        )

    def _refiner(self, spec: StepSpec, place: Place) -> Refiner:
        refiner: Refiner = _build(spec, self._shape, self._after_refiners(place))
        self._estimated.add(refiner.estimates)
        if refiner.time_varying:
            self._shape = replace(self._shape, time_varying=True)
        return refiner

    def _after_refiners(self, place: Place) -> Place:
        refined, of_noise = "channel" in self._estimated, "noise" in self._estimated
        coloured = of_noise or bool(self._shape.impairment_choices)
        return replace(place, refined=refined, coloured=coloured, noise_refined=of_noise)

    def _turns(self, scheduler: Scheduler | None) -> int:
        if scheduler is None:
            return 1
        if not (isinstance(scheduler.group, int) and scheduler.group > 0):
            raise DuiddError(f"the scheduler '{scheduler.name}' must have a whole `group` of at least 1")
        return math.ceil(len(self._link.payloads) / scheduler.group)

    def _decoders(self, spec: StepSpec, place: Place) -> tuple[Decoder, ...]:
        """Each sees its map's code blocks along its `user` axis. State passes between like decoders."""
        last = self._last_steps.get(spec.block)
        with explaining_missing_graph(spec.block, self._link.code):
            place = replace(place, crc=self._link.maps[0].crc, last_step=last)
            first: Decoder = _build(spec, self._link.code.link, place)
        step = float(np.ravel(first.parameters()["step"]._example())[0]) if first.fixed_point else 0.0
        has_state = last is not None and (bool(last) == bool(step) or first._converts_state)
        place = replace(place, has_state=has_state, discount=self._discount)
        self._last_steps = {spec.block: step}
        built = {}
        for each in self._link.maps:
            turns = place.turns if len(each.users) > 1 else 1  # one user's code blocks are decoded together
            own = replace(place, code=each.code, turns=turns, crc=each.crc)
            built[each.code] = _build(spec, each.code.link, own)
        if self._link.code.graph is None:
            with explaining_missing_graph(spec.block, self._link.code):
                built[self._link.code].parameters(), built[self._link.code].cost()
        if len(built) > 1 and len(set(map(_parameter_shapes, built.values()))) > 1:
            raise InputError(f"the parameters of '{spec}' follow the code's graph, so the users need one MCS")
        return tuple(built[each.code] for each in self._link.maps)


def _parameter_shapes(step: Step) -> tuple[tuple[int, ...], ...]:
    return tuple(np.shape(each.start) for each in step.parameters().values())  # type: ignore[arg-type]


def build_stages(pattern: Pattern, link: Link, discount: float) -> list[Stage]:
    builder = _Builder(pattern, link, discount)
    stages = [builder.stage(number, spec) for number, spec in enumerate(pattern.stages, 1)]
    adapts = [bool(stage.detector and stage.detector.adapts_work) for stage in stages]
    return [
        replace(
            stage,
            later_skip_settled=all(later.skips_settled for later in stages[stage.number :]),
            is_judged=any(adapts[stage.number - (stage.turns > 1) :]),
        )
        for stage in stages
    ]
