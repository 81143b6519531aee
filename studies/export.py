"""A fixed-point receiver's integer tables and test vectors, as the plain files of `docs/fixed-point.md`."""

import io
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from duidd.core.engines.kernels.decoding.attached import weights_of
from duidd.core.engines.kernels.decoding.fixed import FixedDecoder
from duidd.core.engines.kernels.engine import KernelEngine
from duidd.core.engines.kernels.tape import Tape
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.block import has_kernel
from duidd.core.interfaces.message_passing import MessagePassing
from duidd.core.link.samples import Samples
from duidd.core.maths.fixed_point import PARTS, largest
from duidd.core.support.errors import InputError


def require_fixed_point(receiver: Receiver) -> None:
    for decoder in (stage.decoder for stage in receiver.stages if stage.decoder):
        if not (decoder.fixed_point and has_kernel(type(decoder), "decode")):
            raise InputError(
                f"the decoder of stage {decoder.place.stage} is in floating point; give it word lengths, "
                "as in ldpc:4[bits=6]"
            )


def _lines(rows: Any) -> str:
    np.savetxt(text := io.StringIO(), np.asarray(rows, np.int64), "%d")
    return text.getvalue()


def _tables(block: MessagePassing, decoder: FixedDecoder) -> dict[str, str]:
    graph, fixed = block.place.code.graph, decoder.fixed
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
    sizes = (
        np.cumsum([0, *(gap for _, gap in fixed.rungs)])
        if fixed.geometric
        else range(largest(fixed.bits) + 1)
    )
    weights = np.broadcast_to(decoder.table * PARTS, (block.place.iterations, len(graph.base_edges), 4))
    lists = {
        "graph": graph.base_edges,
        "order": block.row_order,
        "weights": weights.reshape(-1, 4),
        "levels": sizes,
    }
    lists |= {"sent": graph.sent, "info": graph.info, "fillers": graph.known_zero}
    return {name: _lines(rows) for name, rows in lists.items()} | {
        "settings": "".join(f"{key} {value}\n" for key, value in settings.items())
    }


def export_files(receiver: Receiver, values: Values, samples: Samples) -> Iterator[tuple[str, str]]:
    """Each file's relative path and its text. The vectors are those of the kernel that simulates."""
    link, states = receiver.link, dict[int, np.ndarray]()
    history = receiver.run(KernelEngine(link.shape), samples, values, trace=True).history
    for number, (stage, llrs) in enumerate(zip(receiver.stages, history, strict=True), 1):
        for user, own in enumerate(stage.decoders or filter(None, [stage.decoder])):
            assert stage.decoder
            block, params, llr = (
                cast(MessagePassing, own),
                receiver.parameters.bind(stage.decoder, values).params,
                llrs.decoder_input,
            )
            if link.streams:
                llr = link.streams[user].to_blocks(
                    llr[:, link.streams[user].streams], np.zeros(len(llr), int)
                )
            decoder = FixedDecoder(Tape(), block, *weights_of(block, Tape(), params), params["step"])
            record = decoder.record(llr, states[user] if block.place.has_state else None)
            files, states[user] = _tables(block, decoder) | {"input": _lines(record.channel)}, record.state
            for done, (posterior, messages) in enumerate(
                zip(record.posteriors, record.messages, strict=True)
            ):
                files |= {f"posterior{done}": _lines(posterior), f"messages{done}": _lines(messages)}
            folder = f"stage{number}" + f"-user{user + 1}" * bool(link.streams)
            yield from ((f"{folder}/{name}.txt", text) for name, text in files.items())
