"""A fixed-point receiver's integer tables and test vectors, as the plain files of `docs/hardware.md`."""

import io
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, cast

import numpy as np

from duidd.core.air.block_map import BlockMap, RateMatchedMap
from duidd.core.air.samples import Samples
from duidd.core.compiler.integer.inputs import Heard
from duidd.core.engines.kernels.decoding.attached import weights_of
from duidd.core.engines.kernels.decoding.fixed import FixedDecoder, Record
from duidd.core.engines.kernels.engine import KernelEngine
from duidd.core.engines.kernels.tape import Tape
from duidd.core.graph.observer import Trace
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.graph.stages import Stage
from duidd.core.interfaces.block import has_kernel
from duidd.core.interfaces.exchange import StageLLRs
from duidd.core.interfaces.message_passing import MessagePassing
from duidd.core.link.link import encoded
from duidd.core.maths.fixed_point import PARTS, largest
from duidd.core.support.errors import InputError
from duidd.studies.inside.export_inputs import given_to

LEFT_OUT = -1  # the iterations of a code block that early exit has spared a stage
Files = dict[str, str]  # texts, by the stem of their file's name


def require_fixed_point(receiver: Receiver) -> None:
    for decoder in (stage.decoder for stage in receiver.stages if stage.decoder):
        if not (decoder.fixed_point and has_kernel(type(decoder), "decode")):
            raise InputError(
                f"the decoder '{decoder.name}' of stage {decoder.place.stage} is in floating point; "
                "give it word lengths, as in ldpc:4[bits=6]"
            )


class _Watcher(Trace):
    """It also notes what each stage was given, and how long each code block was decoded."""

    def __init__(self) -> None:
        super().__init__()
        self.iterations: dict[tuple[Stage, BlockMap], Any] = defaultdict(lambda: LEFT_OUT)  # [frame, block]
        self.heard: dict[Stage, Heard] = {}
        self.priors: dict[Stage, np.ndarray] = {}  # at the stage's start
        self.orders: dict[Stage, np.ndarray] = {}

    def prior(self, engine: Any, stage: Stage, prior: Any) -> Any:
        if stage not in self.priors:
            self.priors[stage] = engine.read(prior)
        return prior

    def taking_in(self, engine: Any, stage: Stage) -> None:
        self.heard[stage] = engine.heard()

    def ordered(self, stage: Stage, order: np.ndarray) -> None:
        self.orders[stage] = order

    def decoder_input(self, engine: Any, stage: Stage, llr: Any) -> Any:
        if not stage.integers and (stage.number == 1 or stage.refiners):
            self.taking_in(engine, stage)
        return llr

    def decoded(self, stage: Stage, block_map: BlockMap, chosen: np.ndarray, iterations: np.ndarray) -> None:
        own = chosen[:, block_map.users]
        self.iterations[stage, block_map] = np.where(own, iterations, self.iterations[stage, block_map])


def _integers(rows: Any) -> str:
    np.savetxt(text := io.StringIO(), np.asarray(rows, np.int64), "%d")
    return text.getvalue()


def _floats(rows: np.ndarray) -> str:
    """Nine digits read back to the same float32."""
    np.savetxt(text := io.StringIO(), rows, "%.9g")
    return text.getvalue()


def _named(numbers: Mapping[str, Any]) -> str:
    return "".join(f"{name} {_floats(np.reshape(value, (1, -1)))}" for name, value in numbers.items())


def _by_line(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, values.shape[-1])


def _tables(block: MessagePassing, decoder: FixedDecoder) -> Files:
    graph, fixed = block._graph, decoder.fixed
    settings = {
        "lifting": graph.lifting,
        "variables": graph.variable_count,
        "dropped_checks": graph.dropped_checks,
        "layered": int(block.layered),
        "iterations": block.place.iterations,
        "bits": fixed.bits,
        "input_bits": fixed.input_bits,
        "posterior_bits": fixed.posterior_bits,
        "gamma": int(decoder.gamma * PARTS) * block.place.has_state,
    }
    gaps = [gap for _, gap in fixed.rungs] if fixed.geometric else [1] * largest(fixed.bits)
    weights = np.broadcast_to(decoder.table * PARTS, (block.place.iterations, len(graph.base_edges), 4))
    lists = {
        "graph": graph.base_edges,
        "order": block.row_order,
        "weights": _by_line(weights),
        "levels": np.cumsum([0, *gaps]),
        "sent": graph.sent,
        "info": graph.info,
        "fillers": graph.known_zero,
    }
    files = {name: _integers(rows) for name, rows in lists.items()}
    return files | {"settings": "".join(f"{key} {value}\n" for key, value in settings.items())}


def _as_stopped(record: Record, iterations: np.ndarray) -> Record:
    """A code block keeps the values of its last iteration. One that was left out has zeros."""
    done = np.minimum(np.arange(len(record.posteriors))[:, None], iterations.clip(0))
    blocks, decoded = np.arange(len(iterations)), (iterations != LEFT_OUT)[:, None]
    return Record(record.channel * decoded, *(each[done, blocks] * decoded for each in record[1:]))


def fixed_decoder(receiver: Receiver, values: Values, stage: Stage, number: int) -> FixedDecoder:
    """The stage's decoder for the map of this number, with its weights in sixteenths."""
    assert stage.decoder
    block = cast(MessagePassing, stage.decoders[number])
    params = receiver.parameters.bind(stage.decoder, values).params
    return FixedDecoder(Tape(), block, *weights_of(block, Tape(), params), params["step"])


class Vectors:
    """One pass of the kernels that simulate. Whatever early exit has spared a frame or a user is zero."""

    def __init__(self, receiver: Receiver, values: Values, samples: Samples, early_exit: bool) -> None:
        self._receiver, self._values, self._samples = receiver, values, samples
        self._watcher = _Watcher()
        reception = receiver.run(
            KernelEngine(receiver.link.shape), samples, values, early_exit, self._watcher
        )
        self.overflows = round(reception.overflows)
        self._decoded_bits = reception.info > 0
        self._reached = dict(zip(receiver.stages, reception.work.reached, strict=True))  # bool [frame]
        self._states: dict[BlockMap, np.ndarray] = {}  # the messages that each map's last decoder ended with

    def files(self) -> Iterator[tuple[str, str]]:
        """Each one's relative path and text."""
        yield "user_order.txt", self._user_order()
        for stage, llrs in zip(self._receiver.stages, self._watcher.history, strict=True):
            folder = f"stage{stage.number}/" * (stage.number > 1)
            yield from ((f"{folder}{name}.txt", text) for name, text in self._inputs(stage).items())
            for number, block_map in enumerate(self._receiver.link.maps):
                files = self._front_end(stage, llrs, block_map)
                if stage.decoder:
                    files |= self._decoder(stage, number, llrs) | self._sent(block_map)
                if stage.last:
                    files["decoded_bits"] = _integers(
                        _by_line(self._by_code_block(self._decoded_bits, block_map))
                    )
                folder = f"stage{stage.number}"
                if isinstance(block_map, RateMatchedMap):
                    folder += f"-user{number + 1}"
                    files |= {"places": _integers(block_map.places[0]), "signs": _integers(block_map.signs)}
                yield from ((f"{folder}/{name}.txt", text) for name, text in files.items())

    def _user_order(self) -> str:
        order, orders = np.arange(len(self._receiver.link.payloads)), []
        for stage, reached in self._reached.items():
            order = self._watcher.orders.get(stage, order)
            orders.append(np.where(reached[:, None], order, LEFT_OUT))
        return _integers(_by_line(np.stack(orders, 1)))

    def _inputs(self, stage: Stage) -> Files:
        """Where the detector's differ from the last one's."""
        heard, reached = self._watcher.heard, self._reached[stage]
        if not (stage in heard or (stage.integers and stage.integers.takes_in and not stage.refiners)):
            return {}

        def of_all_frames(values: np.ndarray) -> np.ndarray:
            whole = np.zeros((len(reached), *values.shape[1:]), values.dtype)
            whole[reached] = values if stage in heard else 0
            return whole

        # If no frame comes this far, the C model still reads inputs of the right shape.
        numbers, units = given_to(stage, self._values, heard.get(stage, [*heard.values()][-1]))
        files = {name: _integers(_by_line(of_all_frames(each))) for name, each in numbers.items()}
        if stage.integers:
            words = stage.integers.intake.program(self._values).input_words.items()
            files["words"] = _named({port.name.lower(): (word.bits, word.fraction) for port, word in words})
        return files | (
            {"units": _named({name: of_all_frames(units[name]) for name in units})} if units else {}
        )

    def _front_end(self, stage: Stage, llrs: StageLLRs, block_map: BlockMap) -> Files:
        """What leads from the stage before to this one's decoder."""
        bind, files = self._receiver.parameters.bind, {}
        numbers = dict(bind(stage.exchange, self._values).params) if stage.exchange else {}
        if stage.decoder:
            numbers["step"] = bind(stage.decoder, self._values).params["step"]
        if stage.detector and stage.integers:
            bound, served = stage.integers.bind(self._values), self._served(stage, block_map)
            steps = {"prior": bound.prior_format.step, "detector": bound.formats.extrinsic.step}
            prior = self._watcher.priors.get(stage, llrs.extrinsic)[:, block_map.streams]
            known = block_map.carries_bit | (not self._receiver.link.has_gaps)
            whole = {
                "prior": prior * known * self._reached[stage][:, None, None],
                "detector": llrs.extrinsic[:, block_map.streams] * served[..., None],
            }
            files = {name: _integers(_by_line(np.rint(whole[name] / step))) for name, step in steps.items()}
            numbers |= {f"{name}_step": step for name, step in steps.items()}
        elif stage.detector:
            files = {"detector": _floats(_by_line(llrs.extrinsic[:, block_map.streams]))}
        return files | {"exchange": _named(numbers)}

    def _iterations(self, stage: Stage, block_map: BlockMap) -> np.ndarray:
        """[frame, code block]."""
        return np.broadcast_to(
            self._watcher.iterations[stage, block_map], (self._samples.frames, block_map.code_blocks)
        )

    def _served(self, stage: Stage, block_map: BlockMap) -> np.ndarray:
        """bool [frame, stream or 1]. In a stage with no decoder, a settled user shows its earlier LLRs."""
        if not stage.decoder:
            return np.asarray(self._reached[stage][:, None])
        return np.asarray(self._iterations(stage, block_map)[:, : len(block_map.users)] != LEFT_OUT)

    def _by_code_block(self, bits: np.ndarray, block_map: BlockMap) -> np.ndarray:
        """From [frame, user, bit]."""
        return bits[:, block_map.users, : block_map.info_bits].reshape(len(bits), block_map.code_blocks, -1)

    def _sent(self, block_map: BlockMap) -> Files:
        assert self._samples.info_bits is not None
        info_bits = self._by_code_block(self._samples.info_bits, block_map)
        code_bits = encoded(block_map.code, info_bits)
        return {"info_bits": _integers(_by_line(info_bits)), "sent_bits": _integers(_by_line(code_bits))}

    def _decoder(self, stage: Stage, number: int, llrs: StageLLRs) -> Files:
        block, block_map = cast(MessagePassing, stage.decoders[number]), self._receiver.link.maps[number]
        decoder = fixed_decoder(self._receiver, self._values, stage, number)
        versions = self._samples.versions_of(block_map.users.start)
        llr = block_map.to_blocks(llrs.decoder_input[:, block_map.streams], versions)
        iterations = self._iterations(stage, block_map).ravel()
        inherited = self._states[block_map] if block.place.has_state else None
        record = _as_stopped(decoder.record(llr, inherited), iterations)
        self._states[block_map] = record.states[-1]
        files = _tables(block, decoder) | {
            "input": _integers(record.channel),
            "iterations": _integers(iterations),
        }
        for done, (posterior, messages) in enumerate(zip(record.posteriors, record.messages, strict=True)):
            files |= {f"posterior{done}": _integers(posterior), f"messages{done}": _integers(messages)}
        return files
