"""What a reported figure does not show: a reliance on early exit, or an error floor far below the target."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.detector import DetectorWords
from duidd.core.patterns.pattern import Pattern, StepSpec
from duidd.core.patterns.syntax import short_form
from duidd.core.support.errors import InputError
from duidd.core.support.options import validate
from duidd.core.support.progress import log, notices_muted
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.statistics import Point
from duidd.studies.simulation.threshold import find_threshold

_MUCH_WORSE = 1.5  # times the BLER
_ERRORS_TO_TELL, _MOST_FRAMES = 60, 2000
_GLANCES, _SUSPECT = 3, 1.2  # a third of those frames comes first, and mostly ends the matter
_DEEPER = 100  # a floor is looked for at the target BLER over this
_FLOOR_ERRORS = 40  # that the frames of that check would hold at the deeper BLER
_ALLOWANCE_DB = 1.0  # by which a narrow receiver's curve may take longer to fall than its float twin's
_WORD_LENGTHS = {"bits", "input_bits", "posterior_bits", "step", "levels"}


def early_exit_caution(simulator: Simulator, points: Sequence[Point], target_bler: float) -> str | None:
    """Warn if the receiver is much worse without early exit, at the point that is nearest the target."""
    if not (simulator.early_exit and points):
        return None
    point = min(points, key=lambda each: abs(math.log(each.bler / target_bler)))
    if point.bler_high * _MUCH_WORSE >= 1:
        return None
    users = len(simulator.bench.link.payloads)
    frames = min(math.ceil(_ERRORS_TO_TELL / (point.bler * users)), point.frames, _MOST_FRAMES)
    plain = replace(simulator, early_exit=False, heaviest=1, stored=False)
    glance = plain.point(point.at, Stopping.exactly(math.ceil(frames / _GLANCES)))
    if glance.block_errors <= glance.blocks * point.bler * _SUSPECT:
        return None
    without = plain.point(point.at, Stopping.exactly(frames))
    if without.bler_low <= point.bler_high or without.bler < _MUCH_WORSE * point.bler:
        return None
    caution = (
        f"'{short_form(str(simulator.receiver.pattern))}' leans on early exit: at {point.at:+g} dB its BLER "
        f"is {'under ' * point.upper_bound}{point.bler:.2g} with it and {without.bler:.2g} without. Deploy "
        "it with early exit, which receive, layer and export have to be asked for"
    )
    log.warning("%s", caution)
    return caution


def floor_caution(simulator: Simulator, threshold_db: float, target_bler: float) -> str | None:
    """Warn if a fixed-point receiver's curve stops falling before it is 100 times below the target.

    How many dB that fall should take is measured on the same pattern in floating point, since a channel
    can bring a floor of its own.
    """
    receiver, deep = simulator.receiver, target_bler / _DEEPER
    if not any(stage.fixed_point or stage.detector_words != DetectorWords() for stage in receiver.stages):
        return None
    log.info("looking for an error floor at a BLER of %g", deep)
    users = len(simulator.bench.link.payloads)
    stopping = Stopping.exactly(math.ceil(_FLOOR_ERRORS / (deep * users)))
    fall_db = _fall_db(_in_floating_point(simulator), target_bler, threshold_db)
    if fall_db is None:
        log.info("it cannot be told: the pattern does not reach that BLER in floating point either")
        return None
    level = round(threshold_db + fall_db + _ALLOWANCE_DB, 1)
    point = replace(simulator, heaviest=1).point(
        level, replace(stopping, min_frames=200), decided_against=deep
    )
    if point.bler_low <= deep:
        log.info(
            "there is none: the BLER is %s%.1e at %+g dB", "under " * point.upper_bound, point.bler, level
        )
        return None
    remedy = (
        "widen its words, inner_bits first"
        if receiver.integer_stages
        else "widen its words, or narrow its input"
    )
    caution = (
        f"'{short_form(str(receiver.pattern))}' has an error floor: its BLER is still {point.bler:.1e} at "
        f"{level:+g} dB, where its curve should have passed {deep:g}; {remedy}"
    )
    log.warning("%s", caution)
    return caution


def _fall_db(simulator: Simulator, target_bler: float, guess_db: float) -> float | None:
    """The distance between the thresholds at the target and at the deeper BLER."""
    users, thresholds = len(simulator.bench.link.payloads), [guess_db]
    for bler in (target_bler, target_bler / _DEEPER):
        stopping = Stopping.exactly(math.ceil(_FLOOR_ERRORS / (bler * users)))
        with notices_muted():
            found, _ = find_threshold(
                simulator.stratified(stopping, bler), bler, stopping, thresholds[-1], rough=True
            )
        if found is None:
            return None
        thresholds.append(found.value)
    return thresholds[2] - thresholds[1]


def _in_floating_point(simulator: Simulator) -> Simulator:
    """Of the untrained pattern without its word lengths, unless a decoder cannot do without."""

    def widened(decoder: StepSpec | None) -> StepSpec | None:
        with contextlib.suppress(InputError):
            if decoder:
                options = decoder.options.model_dump(exclude=_WORD_LENGTHS, exclude_defaults=True)
                return replace(decoder, options=validate(decoder.block.Options, options, decoder.block.name))
        return decoder

    stages = tuple(
        replace(
            stage,
            detector=stage.detector and replace(stage.detector, words=DetectorWords()),
            decoder=widened(stage.decoder),
        )
        for stage in simulator.receiver.pattern.stages
    )
    twin = Receiver(Pattern(stages), simulator.bench.link)
    return replace(simulator, receiver=twin, values=twin.starting_values())
