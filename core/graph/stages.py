"""A pattern's steps, built for a link."""

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from duidd.core.interfaces.block import has_kernel
from duidd.core.interfaces.decoder import Decoder
from duidd.core.interfaces.detector import Detector, DetectorWords
from duidd.core.interfaces.exchange import Exchange
from duidd.core.interfaces.refiner import Refiner
from duidd.core.interfaces.scheduler import Scheduler
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Place, Step
from duidd.core.link.link import Link
from duidd.core.patterns.pattern import Pattern, StepSpec
from duidd.core.support.errors import DuiddError, InputError


@dataclass(frozen=True)
class Stage:
    scheduler: Scheduler | None
    exchange: Exchange | None
    refiner: Refiner | None
    detector: Detector | None
    decoder: Decoder | None
    turns: int
    sorts: bool  # the scheduler orders the users anew
    words: DetectorWords
    spares: bool = False  # a user whose checks hold is left out
    next_spares: bool = False  # and so it is in every later stage
    decoders: tuple[Decoder, ...] = ()  # for each user's code blocks, if those are not the streams

    @property
    def steps(self) -> list[Step]:
        return [
            step
            for step in (self.scheduler, self.exchange, self.refiner, self.detector, self.decoder)
            if step
        ]


def _build(spec: StepSpec | None, shape: LinkShape, place: Place, **changes: Any) -> Any:
    return spec and spec.block(
        spec.options, shape, replace(place, iterations=spec.iterations or 1, **changes)
    )


def _for_users(spec: StepSpec, link: Link, place: Place) -> tuple[Decoder, ...]:
    """They share their parameters. Each sees one user's code blocks along its `user` axis."""
    codes = dict.fromkeys(user.code for user in link.streams)
    built = {code: _build(spec, code.link, place, code=code, turns=1) for code in codes}
    shapes = {
        tuple(np.shape(each.start) for each in decoder.parameters().values())
        for decoder in built.values()
        if len(built) > 1
    }
    if len(shapes) > 1:
        raise InputError(f"the parameters of '{spec}' follow the code's graph, so the users need one MCS")
    return tuple(built[user.code] for user in link.streams)


def build_stages(pattern: Pattern, link: Link, discount: float) -> list[Stage]:
    stages, shape, last_decoder, last_scheduler = [], link.shape, None, None
    lone = sum(spec.detector is not None for spec in pattern.stages) == 1
    for number, spec in enumerate(pattern.stages, 1):
        place = Place(link.code, number, only_detector=lone)
        if (refiner := _build(spec.refiner, shape, place)) and refiner.time_varying:
            shape = replace(shape, time_varying=True)
        if scheduler := _build(spec.scheduler, shape, place):
            if not (isinstance(scheduler.group, int) and scheduler.group > 0):
                raise DuiddError(f"the scheduler '{scheduler.name}' must have a whole `group` of at least 1")
            turns = math.ceil(len(link.payloads) / scheduler.group)
            place = replace(place, turns=turns, only_detector=lone and turns == 1)
        exchange = _build(
            spec.exchange, shape, place, stage=max(number, 2)
        )  # the first sees a stage of zeros
        arithmetic = spec.decoder and (
            spec.decoder.block,
            _build(spec.decoder, link.code.link, place).fixed_point is None,
        )
        has_state = arithmetic is not None and arithmetic == last_decoder
        detector = _build(spec.detector, shape, place)
        place = replace(place, has_state=has_state, discount=discount)
        decoders = _for_users(spec.decoder, link, place) if spec.decoder else ()
        decoder = decoders[0] if decoders else _build(spec.decoder, shape, place)
        sorts = place.turns > 1 and (
            spec.scheduler != last_scheduler or bool(detector and not scheduler.sorts_once)
        )
        words = spec.detector.words if spec.detector else DetectorWords()
        own_kernels = all(
            has_kernel(cast(type, type(step)), method)
            for step, method in ((exchange, "decoder_input"), (decoder, "decode"))
            if step
        )
        spares = place.turns > 1 or (
            number == len(pattern.stages) and own_kernels
        )  # a plugin may count on all users
        stages.append(
            Stage(
                scheduler,
                exchange,
                refiner,
                detector,
                decoder,
                place.turns,
                sorts,
                words,
                spares,
                decoders=decoders,
            )
        )
        last_decoder, last_scheduler = arithmetic or last_decoder, spec.scheduler
    return [
        replace(stage, next_spares=all(each.spares for each in stages[at:]))
        for at, stage in enumerate(stages, 1)
    ]
