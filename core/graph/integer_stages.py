"""Giving the stages with `inner_bits` their integer form, or saying which step has none."""

import contextlib
import functools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.compiler.formula import NotTraceableError
from duidd.core.compiler.integer import mixing
from duidd.core.compiler.integer.netlist import Netlist
from duidd.core.compiler.integer.observation import Front, shared_work
from duidd.core.compiler.integer.tracing import netlist_of
from duidd.core.graph.integers import Intake, IntegerStage, Unit, llr_unit
from duidd.core.graph.parameters import OBSERVATION_SCALES, WORD_SCALES, Parameters
from duidd.core.graph.stages import Stage
from duidd.core.interfaces.block import is_plugin
from duidd.core.interfaces.detector import Detector, DetectorWords
from duidd.core.interfaces.exchange import Exchange, StageLLRs
from duidd.core.interfaces.scheduler import Scheduler
from duidd.core.interfaces.step import Step
from duidd.core.link.link import Link
from duidd.core.networks.held import holds_variables
from duidd.core.support.errors import InputError
from duidd.core.support.provenance import files_digest


@contextlib.contextmanager
def _naming(step: Step) -> Iterator[None]:
    try:
        yield
    except NotTraceableError as error:
        raise InputError(f"inner_bits needs the {step.kind} '{step.name}' in integers, but {error}") from None


def _front(detector: Detector, words: DetectorWords, link: Link) -> Front:
    assert words.inner_bits
    is_told_covariance = bool(link.scenario.interferers) and not link.estimated
    coloured = detector.place.coloured or is_told_covariance or bool(link.shape.transmitter.distorting)
    sizes = link.shape.antennas, link.shape.users, detector.link.coherence
    return Front(*sizes, words.inner_bits, words.input_bits or words.inner_bits, link.estimated, coloured)


def _starting_values_of(step: Step) -> dict[str, np.ndarray]:
    """By the step's own names."""
    parameters = Parameters({step: (step.place.stage, step.kind)}, estimated=False)
    return dict(parameters.bind(step, parameters.starting_values()).params)


@functools.lru_cache(maxsize=256)
def _traced(identity: Hashable) -> list[Netlist]:
    """A place for the netlist of equal detectors."""
    return []


forget = _traced.cache_clear


def netlist_for(detector: Detector, words: DetectorWords, link: Link) -> Netlist:
    """An `InputError` says why it has none."""
    front, place = _front(detector, words, link), detector.place
    has_prior = place.has_prior or detector.oracle or link.transmissions > 1
    step = detector.options.model_dump_json(), files_digest(detector.input_files()), words.model_dump_json()
    shape, k = replace(detector.link, cache_dir=Path()), place.code.k
    if not is_plugin(detector):  # a built-in reads no sizes, so all of a recording's grants share its netlist
        shape, k = replace(shape, subcarriers=0, data_symbols=0, dmrs=None), 0
    where = shape, replace(place, code=None), k  # type: ignore[arg-type]
    known = _traced((type(detector), step, where, front, has_prior))
    if not known:
        shapes = {name: value.shape for name, value in _starting_values_of(detector).items()}
        with _naming(detector):
            known.append(netlist_of(detector, words, shapes, shared_work(front), has_prior))
    return known[0]


def llrs_read_by(exchange: Exchange) -> list[list[mixing.Source]]:
    """For the prior, and for the decoder's input. An `InputError` says why these are no weighted sums.

    The parameters are moved, since one that is zero would hide its term.
    """
    with _naming(exchange):
        if holds_variables(exchange):
            raise NotTraceableError("it holds layers or variables")
        moved = {name: value + np.float32(0.1) for name, value in _starting_values_of(exchange).items()}
        return [
            [source for source, weight in mixing.weights_of(exchange, method, moved).items() if weight]
            for method in ("prior", "decoder_input")
        ]


def _order(scheduler: Scheduler) -> Any:
    """What a class says of its order does not hold for a subclass's new `priority`."""
    definers = (
        vars(base) for base in type(scheduler).__mro__ if {"priority", "order_in_integers"} & {*vars(base)}
    )
    order = scheduler.order_in_integers if "order_in_integers" in next(definers) else None
    with _naming(scheduler):
        if order not in ("strongest", "index"):
            raise NotTraceableError('it states no `order_in_integers`, "strongest" or "index"')
    return order


def _names(stage: Stage, role: str) -> dict[str, str]:
    step = stage.roles.get(role)
    return Parameters({step: (stage.number, role)}, estimated=False).names[step] if step else {}


def _units(stage: Stage, before: StageLLRs[Unit | None]) -> StageLLRs[Unit | None]:
    """None stands for floats, or for the LLR word of the stage's detector."""
    words, fixed = stage.detector_words, stage.fixed_point
    extrinsic = (
        (words.bits, words.step) if words.bits else llr_unit(words.inner_bits) if words.inner_bits else None
    )
    extrinsic = extrinsic if stage.detector else before.extrinsic
    if fixed:
        step = _names(stage, "decoder")["step"]
        return StageLLRs(extrinsic, (fixed.input_bits, step), (fixed.posterior_bits, step))
    own = llr_unit(words.inner_bits) if words.inner_bits else None if stage.detector else before.decoder_input
    return StageLLRs(extrinsic, own, own if words.inner_bits or not stage.decoder else None)


def with_integers(stages: Sequence[Stage], link: Link) -> list[Stage]:
    """A stage with no detector is in integers if the one before it is."""
    if not any(stage.detector_words.inner_bits for stage in stages):
        return list(stages)
    found, units, intake = list[Stage](), [StageLLRs[Unit | None](None, None, None)], None
    for stage in stages:
        detector, words, prefix = stage.detector, stage.detector_words, f"stage{stage.number}.detector"
        units.append(_units(stage, units[-1]))
        intake, netlist, takes_in = None if stage.refiners else intake, None, False
        if not (words.inner_bits if detector else found[-1].integers):
            found.append(stage)
            continue
        if detector:
            netlist, front = netlist_for(detector, words, link), _front(detector, words, link)
            if takes_in := not intake or intake.front != front:
                intake = Intake(front, detector.link, link.owners, prefix + OBSERVATION_SCALES)
        if stage.exchange and is_plugin(stage.exchange):
            llrs_read_by(stage.exchange)  # so that one with no integer form is refused at once
        assert intake
        order = _order(stage.scheduler) if stage.scheduler and stage.sorts else None
        intake.read |= netlist.stored if netlist else set()
        intake.orders |= order == "strongest"
        of_floats = llr_unit(intake.front.bits)
        integers = IntegerStage(
            intake=intake,
            takes_in=takes_in,
            order=order,
            netlist=netlist,
            scales=prefix + WORD_SCALES,
            exchange=stage.exchange,
            parameters={role: _names(stage, role) for role in ("detector", "exchange")},
            units=[StageLLRs(*(unit or of_floats for unit in each)) for each in units[1:]],
            turns=stage.turns,
            carries=not detector or (stage.skips_settled and not stage.last),
        )
        found.append(replace(stage, integers=integers))
    return found
