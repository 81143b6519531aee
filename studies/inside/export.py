"""A fixed-point receiver's integer tables and test vectors, as the plain files of `docs/fixed-point.md`."""

import io
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from duidd.core.air.block_map import BlockMap, RateMatchedMap
from duidd.core.air.samples import Samples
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

LEFT_OUT = -1  # the iterations of a code block that early exit has spared a stage
Files = dict[str, str]  # texts, by the stem of their file's name


def require_fixed_point(receiver: Receiver) -> None:
    for decoder in (stage.decoder for stage in receiver.stages if stage.decoder):
        if not (decoder.fixed_point and has_kernel(type(decoder), "decode")):
            raise InputError(
                f"the decoder of stage {decoder.place.stage} is in floating point; give it word lengths, "
                "as in ldpc:4[bits=6]"
            )


class _Watcher(Trace):
    """It also notes how long each code block was decoded: [frame, code block], by stage and map."""

    def __init__(self) -> None:
        super().__init__()
        self.iterations: dict[tuple[Stage, BlockMap], Any] = defaultdict(lambda: LEFT_OUT)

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


class _Export:
    def __init__(self, receiver: Receiver, values: Values, samples: Samples, early_exit: bool) -> None:
        self._receiver, self._values, self._samples = receiver, values, samples
        self._watcher = _Watcher()
        receiver.run(KernelEngine(receiver.link.shape), samples, values, early_exit, self._watcher)
        self._states: dict[BlockMap, np.ndarray] = {}  # the messages that each map's last decoder ended with

    def files(self) -> Iterator[tuple[str, str]]:
        for stage, llrs in zip(self._receiver.stages, self._watcher.history, strict=True):
            for number, block_map in enumerate(self._receiver.link.maps):
                files = self._front_end(stage, llrs, block_map)
                if stage.decoder:
                    decoder = cast(MessagePassing, stage.decoders[number])
                    files |= self._decoder(stage, decoder, llrs, block_map) | self._sent(block_map)
                folder = f"stage{stage.number}"
                if isinstance(block_map, RateMatchedMap):
                    folder += f"-user{number + 1}"
                    files |= {"places": _integers(block_map.places[0]), "signs": _integers(block_map.signs)}
                yield from ((f"{folder}/{name}.txt", text) for name, text in files.items())

    def _front_end(self, stage: Stage, llrs: StageLLRs, block_map: BlockMap) -> Files:
        """What leads from the stage before to this one's decoder."""
        bind = self._receiver.parameters.bind
        numbers = dict(bind(stage.exchange, self._values).params) if stage.exchange else {}
        if stage.decoder:
            numbers["step"] = bind(stage.decoder, self._values).params["step"]
        lines = [f"{name} {_floats(np.reshape(value, (1, -1)))}" for name, value in numbers.items()]
        files = {"exchange": "".join(lines)}
        if stage.detector:
            files["detector"] = _floats(_by_line(llrs.extrinsic[:, block_map.streams]))
        return files

    def _sent(self, block_map: BlockMap) -> Files:
        assert self._samples.info_bits is not None
        info_bits = self._samples.info_bits[:, block_map.users, : block_map.info_bits]
        info_bits = info_bits.reshape(self._samples.frames, block_map.code_blocks, -1)
        code_bits = encoded(block_map.code, info_bits)
        return {"info_bits": _integers(_by_line(info_bits)), "sent_bits": _integers(_by_line(code_bits))}

    def _decoder(self, stage: Stage, block: MessagePassing, llrs: StageLLRs, block_map: BlockMap) -> Files:
        assert stage.decoder
        params = self._receiver.parameters.bind(stage.decoder, self._values).params
        decoder = FixedDecoder(Tape(), block, *weights_of(block, Tape(), params), params["step"])
        versions = self._samples.versions_of(block_map.users.start)
        llr = block_map.to_blocks(llrs.decoder_input[:, block_map.streams], versions)
        iterations = np.broadcast_to(self._watcher.iterations[stage, block_map], llr.shape[:2]).ravel()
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


def export_files(receiver: Receiver, values: Values, samples: Samples, early_exit: bool) -> Files:
    """Each file's text by its relative path. The vectors are those of the kernel that simulates."""
    return dict(_Export(receiver, values, samples, early_exit).files())
