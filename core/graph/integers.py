"""A stage in whole numbers: its programs and its sums of LLRs, and how they run on NumPy's arrays.

Both engines call these same methods, and so give the same integers. `integer_stages.py` builds the stages.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from duidd.core.compiler.integer import mixing
from duidd.core.compiler.integer.helpers import llr_fraction
from duidd.core.compiler.integer.inputs import Heard, inputs_of
from duidd.core.compiler.integer.layout import Stored, lay_out
from duidd.core.compiler.integer.machine import machine_for
from duidd.core.compiler.integer.mixing import LlrFormat, Mix, Source
from duidd.core.compiler.integer.netlist import Multiplications, Netlist
from duidd.core.compiler.integer.observation import Front, shared_work
from duidd.core.compiler.integer.program import Output, Port, Program
from duidd.core.compiler.tracing import joined
from duidd.core.graph.parameters import ETA
from duidd.core.interfaces.cost import WORD_BITS
from duidd.core.interfaces.exchange import Exchange, Llrs, StageLLRs
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Params
from duidd.core.vectors import arrays

Unit = tuple[int, float | str]  # the bits of LLRs, and their step or the name of the parameter that is it
Stores = tuple[np.ndarray, np.ndarray]  # [frame, row, block] and [frame, row, element]
_STORES = Port.BLOCK_STORE, Port.ELEMENT_STORE


def llr_unit(bits: int) -> Unit:
    """Of a detector with so many inner bits."""
    return bits, 2.0 ** -llr_fraction(bits)


@dataclass(eq=False)
class Intake:
    """The observation's program, for the stages that have one estimate and the same word lengths.

    Attributes:
        scales: The name of that parameter.
        read: The words that those stages' detectors read.
        orders: One of those stages takes the strongest users first.
    """

    front: Front
    link: LinkShape
    owners: np.ndarray
    scales: str
    read: set[int] = field(default_factory=set)
    orders: bool = False

    @property
    def netlist(self) -> Netlist:
        return shared_work(self.front).netlist

    @functools.cached_property
    def outputs(self) -> tuple[Output, ...]:
        gains = [each for each in self.netlist.outputs if each.port is Port.GAIN and self.orders]
        stores = (
            [each for each in self.netlist.outputs if each.port is port and each.word in self.read]
            for port in _STORES
        )
        return *gains, *(each._replace(row=row) for store in stores for row, each in enumerate(store))

    def program(self, values: Params) -> Program:
        return lay_out(self.netlist, self.outputs, values[self.scales], np.ravel(values.get(ETA, 1.0)))

    def ranks(self, gains: np.ndarray) -> np.ndarray:
        """[frame, stream], falling with the mean gain of its user's streams. Of equals, the lower index."""
        streams = np.bincount(self.owners)
        weights = np.eye(len(streams))[self.owners] * (math.lcm(*streams) // streams)
        order = np.argsort(-gains.sum(axis=2, dtype=float) @ weights, kind="stable")
        return -order.argsort()[:, self.owners].astype(np.float32)


class BoundStage(NamedTuple):
    """With the values of its parameters. What the stage lacks is None.

    Attributes:
        observation: Where the stage `takes_in`.
        opening, renewed: The prior at the stage's start, and that of a turn's users after their turn.
        carried: The last stage's LLRs in this stage's `formats`, for the users that keep them.
    """

    observation: Program | None
    detector: Program | None
    opening: Mix | None
    renewed: Mix | None
    decoder_input: Mix | None
    carried: StageLLRs[Mix | None]
    formats: StageLLRs[LlrFormat]
    prior_format: LlrFormat


@dataclass(eq=False)
class IntegerStage:
    """Its methods take the `values` of at least its `names`.

    Attributes:
        takes_in: The observation's program runs at its start.
        order: Of the users, if it sorts them.
        netlist, scales: Its detector's, and the name of the parameter that has their scales.
        parameters: The full names of the detector's and the exchange's own, by role.
        units: Of each earlier stage's LLRs, and last of its own.
        carries: Some user may keep the LLRs of the stage before.
    """

    intake: Intake
    takes_in: bool
    order: Literal["strongest", "index"] | None
    netlist: Netlist | None
    scales: str
    exchange: Exchange | None
    parameters: Mapping[str, Mapping[str, str]]
    units: list[StageLLRs[Unit]]
    turns: int
    carries: bool
    _bound: dict[tuple[bytes, ...], BoundStage] = field(default_factory=dict, init=False)

    @functools.cached_property
    def names(self) -> list[str]:
        steps = [step for units in self.units for _, step in units if isinstance(step, str)]
        own = [name for names in self.parameters.values() for name in names.values()]
        return list(dict.fromkeys([ETA, self.intake.scales, self.scales, *steps, *own]))

    def own(self, role: str, values: Params) -> Params:
        return {name: values[full_name] for name, full_name in self.parameters[role].items()}

    def bind(self, values: Params) -> BoundStage:
        key = tuple(np.asarray(values.get(name, 0)).tobytes() for name in self.names)
        if not (bound := self._bound.get(key)):
            self._bound = {key: (bound := self._binding(values))}
        return bound

    def _binding(self, values: Params) -> BoundStage:
        bits = self.intake.front.bits

        def format_of(unit: Unit) -> LlrFormat:
            return LlrFormat(
                unit[0], float(np.float32(values[unit[1]] if isinstance(unit[1], str) else unit[1]))
            )

        *earlier, own = (StageLLRs(*map(format_of, units)) for units in self.units)
        prior, observation, detector = format_of(llr_unit(bits)), None, None

        def exchanged(method: str, history: list[StageLLRs[LlrFormat]], result: LlrFormat) -> Mix:
            formats = sources_of(history, prior, own.extrinsic)
            weights: dict[Source, float] = {mixing.EXTRINSIC: 1.0}
            if self.exchange:
                weights = mixing.weights_of(self.exchange, method, self.own("exchange", values))
            return Mix.of({source: (each, formats[source]) for source, each in weights.items()}, result, bits)

        def carried(name: str, old: LlrFormat, new: LlrFormat) -> Mix | None:
            return Mix.of({(name, -1): (1, old)}, new, bits) if self.carries and old != new else None

        if self.netlist:
            observation = self.intake.program(values)
            stored: Stored = tuple(
                (word, row, observation.words[word])
                for word, port, row in observation.outputs
                if port in _STORES and word in self.netlist.stored
            )
            entries = joined(self.own("detector", values))
            detector = lay_out(self.netlist, self.netlist.outputs, values[self.scales], entries, stored)
        return BoundStage(
            observation=observation if self.takes_in else None,
            detector=detector,
            opening=exchanged("prior", earlier, prior) if self.exchange and earlier else None,
            renewed=exchanged("prior", [*earlier[:-1], own], prior)
            if self.exchange and self.turns > 1
            else None,
            decoder_input=exchanged("decoder_input", earlier or [own], own.decoder_input)
            if detector
            else None,
            carried=StageLLRs(*map(carried, StageLLRs._fields, (earlier or [own])[-1], own)),
            formats=own,
            prior_format=prior,
        )

    # Running

    def whole_inputs(self, values: Params, heard: Heard) -> dict[Port, np.ndarray]:
        """What the observation's program reads: int32 [frame, row, block or element] by port."""
        link, program = self.intake.link, self.intake.program(values)
        ports = inputs_of(heard, self.intake.front, link, float(values.get(ETA, 1))).whole(program)
        return {port: each[..., : link.resource_elements] for port, each in ports.items()}

    def take_in(self, values: Params, heard: Heard) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The two stores, the streams' ranks, and each frame's overflows."""
        intake, link, program = self.intake, self.intake.link, self.bind(values).observation
        assert program
        inputs = inputs_of(heard, intake.front, link, float(values.get(ETA, 1)))
        frames, blocks = np.arange(len(heard.y)), link.resource_elements // link.coherence
        rows = [sum(each.port is port for each in program.outputs) for port in _STORES]
        results = {
            Port.BLOCK_STORE: arrays.empty(len(frames), rows[0] or 1, blocks),
            Port.ELEMENT_STORE: arrays.empty(len(frames), rows[1] or 1, link.resource_elements),
            Port.GAIN: arrays.zeros(len(frames), link.users, blocks),
        }
        ports = {port: (each, frames) for port, each in (inputs.ports | results).items()}
        overflows = machine_for(program, link.coherence).run(program.constants, ports, blocks, inputs.gain)
        return results[_STORES[0]], results[_STORES[1]], intake.ranks(results[Port.GAIN]), overflows

    def detect(
        self, values: Params, stores: Stores, prior: np.ndarray, places: np.ndarray, chosen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The LLRs [stream, bit, element] of the users `chosen` [frame, user], and each frame's overflows.

        `places` is [2, frame]: where the frames lie in the stores, and in the planes of the prior.
        """
        link, bound = self.intake.link, self.bind(values)
        assert bound.detector
        groups: dict[tuple[bool, ...], list[int]] = {}
        for frame, users in enumerate(chosen.tolist()):
            groups.setdefault(tuple(users), []).append(frame)
        streams = chosen[:, self.intake.owners].sum(axis=1)
        llr, firsts = arrays.empty(streams.sum(), *prior.shape[2:]), streams.cumsum() - streams
        llr[..., link.resource_elements :] = 0
        overflows, blocks = np.zeros(len(chosen), np.int64), link.resource_elements // link.coherence
        for users, frames in groups.items():
            if rows := self._rows_of(users):
                ports = {
                    port: (store, places[0, frames]) for port, store in zip(_STORES, stores, strict=True)
                }
                ports |= {Port.PRIOR: (prior, places[1, frames]), Port.LLR: (llr, firsts[frames])}
                machine = machine_for(bound.detector, link.coherence, rows)
                overflows[frames] = machine.run(bound.detector.constants, ports, blocks)
        if not bound.detector.words[bound.detector.outputs[0].word].fraction:  # it has its own `step`
            llr *= np.float32(bound.formats.extrinsic.step)
        return llr, overflows

    @functools.lru_cache(maxsize=256)  # noqa: B019
    def _rows_of(self, users: tuple[bool, ...]) -> frozenset[int]:
        streams = np.array(users)[self.intake.owners]
        return frozenset(np.flatnonzero(streams.repeat(self.intake.link.bits_per_symbol)).tolist())

    # Costs

    def own_multiplications(self, group: int | None) -> Multiplications:
        """Of a coherence block, in all turns."""
        assert self.netlist
        users = np.arange(self.intake.owners[-1] + 1)
        turns = (self._rows_of(tuple(users // (group or len(users)) == turn)) for turn in range(self.turns))
        results = (frozenset(self.netlist.outputs[row].word for row in rows) for rows in turns)
        return Multiplications(*np.sum(list(map(self.netlist.multiplications, results)), axis=0).tolist())

    def shared_multiplications(self) -> Multiplications:
        results = frozenset(each.word for each in self.intake.outputs if self.takes_in)
        return self.intake.netlist.multiplications(results)

    @property
    def weight(self) -> float:
        """Of a multiplication of two of its words."""
        return (self.intake.front.bits / WORD_BITS) ** 2


Choice = Callable[[BoundStage], Mix | None]  # None: the one LLR that is given stays as it is


def sources_of(history: Sequence[StageLLRs[Llrs]], *present: Llrs) -> dict[Source, Llrs]:
    """By the names that a mix has for them. The `present` are a turn's prior and extrinsic LLRs."""
    earlier: dict[Source, Llrs] = {
        (name, at): each for at, stage in enumerate(history) for name, each in stage._asdict().items()
    }
    return earlier | dict(zip((mixing.PRIOR, mixing.EXTRINSIC), present, strict=False))
