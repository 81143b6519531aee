"""`sizes.h` and `tables.c`: a receiver and its link in the structures of `sources/tables.h`."""

import textwrap
from typing import Any, NamedTuple, cast

import numpy as np

from duidd.core.air.block_map import RateMatchedMap
from duidd.core.compiler.integer.program import Port
from duidd.core.graph.stages import Stage
from duidd.core.interfaces.message_passing import MessagePassing
from duidd.core.link.link import Link
from duidd.core.maths.fixed_point import PARTS, largest
from duidd.core.maths.tanner import TannerGraph
from duidd.studies.inside.c_model.model import Model
from duidd.studies.inside.c_model.text import Arrays, header, literal, statement
from duidd.studies.inside.export import fixed_decoder

_SORTINGS = {None: "AS_BEFORE", "index": "BY_INDEX", "strongest": "STRONGEST_FIRST"}


class TestVectors(NamedTuple):
    """What the test bench has to know of the export."""

    frames: int
    early_exit: bool
    files: int


def _is_rate_matched(link: Link) -> bool:
    return isinstance(link.maps[0], RateMatchedMap)


def _input_formats(model: Model) -> dict[str, int]:
    """What a caller needs to turn a frame into words. A second intake's names end in `_2`."""
    programs = (bound.observation for bound in model.bound.values() if bound.observation)
    return {
        f"{port.name}_{name}{f'_{number}' * (number > 1)}": value
        for number, program in enumerate(programs, 1)
        for port, word in program.input_words.items()
        for name, value in (("BITS", word.bits), ("FRACTION", word.fraction))
    }


def sizes_header(model: Model, vectors: TestVectors) -> str:
    receiver, datapath, link, shape = model.receiver, model.datapath, model.link, model.link.shape
    values = {name: count for name, (count, _) in datapath.words().items()}
    sizes = {
        "ANTENNAS": shape.antennas,
        "USERS": len(link.payloads),
        "STREAMS": shape.users,
        "BITS_PER_SYMBOL": shape.bits_per_symbol,
        "ELEMENTS": shape.resource_elements,
        "SYMBOLS": datapath.symbols,
        "COHERENCE_BLOCKS": datapath.coherence_blocks,
        "RATE_MATCHED": _is_rate_matched(link),
        "HAS_GAPS": link.has_gaps,
        "CODE_BLOCKS": sum(each.code_blocks for each in link.maps),
        "INFO_BITS": sum(each.code_blocks * each.code.k for each in link.maps),
        "VARIABLES": values["block_posteriors"],
        "EDGES": values["messages"],
        "MOST_VARIABLES": values["sums"],
        "MOST_SENT_BITS": values["combined"],
        "STAGES": len(receiver.stages),
        "MOST_ITERATIONS": max(each.decoder.place.iterations for each in receiver.stages if each.decoder),
        "INTAKES": len(datapath.intakes),
        "HAS_ERROR": "error" in values,
        "HAS_WHITENER": "whitener" in values,
        "HAS_GAINS": "gains" in values,
        **_input_formats(model),
        "BLOCK_STORE_WORDS": datapath.rows_of(Port.BLOCK_STORE),
        "ELEMENT_STORE_WORDS": datapath.rows_of(Port.ELEMENT_STORE),
        **{f"EXPORT_{name.upper()}": value for name, value in vectors._asdict().items()},
    }
    defined = "".join(f"#define {name} {int(value)}\n" for name, value in sizes.items())
    buffers = literal([*map(str.upper, datapath.llr_bits), "LLR_BUFFERS"])
    pattern = ascii(str(receiver.pattern)).replace("*", "\\x2a").replace("?", "\\x3f")  # it ends no comment
    title = textwrap.fill(f"/* The sizes of the receiver {pattern}. */", subsequent_indent="   ", width=120)
    return f"{title}\n" + header("SIZES_H", f"{defined}\n{statement(f'enum llr_buffer {buffers};')}\n")


class _Tables:
    def __init__(self, model: Model) -> None:
        self._model, self.arrays, link = model, Arrays(), model.link
        self._map_of = [number for number, each in enumerate(link.maps) for _ in each.users]  # by user
        graphs = [cast(TannerGraph, each.code.graph) for each in link.maps]
        self._codes = [self._code(f"code{number}", graph) for number, graph in enumerate(graphs, 1)]
        self.users: list[dict[str, Any]] = []
        self.blocks: list[dict[str, int]] = []
        variables = edges = 0
        for user, number in enumerate(self._map_of):
            self.users.append(self._user(user, number))
            for _ in range(self.users[-1]["blocks"]):
                self.blocks.append({"user": user, "first_variable": variables, "first_edge": edges})
                variables += graphs[number].variable_count
                edges += graphs[number].edge_count
        self.stages = list(map(self._stage, model.receiver.stages))

    def _code(self, name: str, graph: TannerGraph) -> str | None:
        add, lists = self.arrays.add, {"sent": graph.sent, "info": graph.info, "fillers": graph.known_zero}
        code = {
            "lifting": graph.lifting,
            "rows": len(graph.rows),
            "variables": graph.variable_count,
            "edges": graph.edge_count,
            "dropped_checks": graph.dropped_checks,
            "row_starts": add("int32_t", f"{name}_row_starts", np.cumsum([0, *map(len, graph.rows)])),
            "base_edges": add("struct base_edge", f"{name}_base_edges", graph.base_edges[:, 1:]),
            "sent_bits": len(graph.sent),
            "info_bits": len(graph.info),
            "filler_bits": len(graph.known_zero),
            **{key: add("int32_t", f"{name}_{key}", each) for key, each in lists.items()},
        }
        return add("struct code", name, [code])

    def _user(self, user: int, number: int) -> dict[str, Any]:
        link, add = self._model.link, self.arrays.add
        block_map, streams = link.maps[number], np.flatnonzero(link.owners == user)
        found: dict[str, Any] = {
            "first_stream": streams[0],
            "streams": len(streams),
            "first_block": len(self.blocks),
            "blocks": block_map.code_blocks // len(block_map.users),
            "code": self._codes[number],
        }
        if isinstance(block_map, RateMatchedMap):
            found["places"] = add("int32_t", f"user{user + 1}_places", block_map.places[0].clip(0).ravel())
            found["signs"] = add("int8_t", f"user{user + 1}_signs", block_map.signs.astype(int).ravel())
        return found

    def _decoder(self, stage: Stage, number: int) -> dict[str, Any]:
        block, name = cast(MessagePassing, stage.decoders[number]), f"stage{stage.number}_code{number + 1}"
        decoder, add = fixed_decoder(self._model.receiver, self._model.values, stage, number), self.arrays.add
        weights, fixed = (decoder.table * PARTS).astype(int), decoder.fixed
        return {
            "code": self._codes[number],
            "layered": bool(block.layered),
            "iterations": block.place.iterations,
            "order_length": len(block.row_order),
            "order": add("int32_t", f"{name}_order", block.row_order),
            "weights_by_edge": weights.shape[1] > 1,
            "weights": add("struct weights", f"{name}_weights", weights.reshape(-1, 4)),
            "inherits": block.place.has_state,
            "gamma": int(decoder.gamma * PARTS),
            "geometric": fixed.geometric,
            "largest_input": largest(fixed.input_bits),
            "largest_inherited": largest(
                8 if max(fixed.largest_message, largest(fixed.posterior_bits)) < 128 else 16
            ),
            "largest_message": fixed.largest_message,
            "largest_posterior": largest(fixed.posterior_bits),
        }

    def _stage(self, stage: Stage) -> dict[str, Any]:
        assert stage.integers
        name, model, users = f"stage{stage.number}", self._model, len(self._map_of)
        decoders = [self._decoder(stage, number) for number in range(len(stage.decoders))]
        found: dict[str, Any] = {
            "observation": model.bound[stage].observation and f"{name}_observation",
            "detector": stage.detector and f"{name}_detector",
            "decoders": self.arrays.add(
                "struct decoder", f"{name}_decoders", decoders and [decoders[each] for each in self._map_of]
            ),
            "sorting": _SORTINGS[stage.integers.order],
            "group": min(stage.group or users, users),
            "skips_settled": stage.skips_settled,
            "later_skip_settled": stage.later_skip_settled,
        }
        for kind in ("extrinsic", "decoder_input", "posterior"):
            found[kind] = model.buffer_of(stage, kind)
        for role, (terms, shift, bits) in model.sums(stage).items():
            found[role] = {
                "term_count": len(terms),
                "terms": self.arrays.add("struct term", f"{name}_{role}", terms),
                "shift": shift,
                "bits": bits,
            }
        return found


def _array(declaration: str, items: list[Any], apart: bool = False) -> str:
    """With `apart`, each of an item's members has a line."""
    lines = []
    for item in items:
        members = (statement(f".{name} = {literal(value)},", 2) for name, value in item.items())
        lines += ["    {", *members, "    },"] if apart else [statement(f"{literal(item)},", 1)]
    return "\n".join([f"const struct {declaration} = {{", *lines, "};\n"])


def tables_source(model: Model) -> str:
    tables = _Tables(model)
    shared = (
        _array("user users[USERS]", tables.users),
        _array("block blocks[CODE_BLOCKS]", tables.blocks),
        _array("stage stages[STAGES]", tables.stages, apart=True),
    )
    return (
        '/* The codes, the rate matching and the weights. */\n#include "tables.h"\n\n#include <stddef.h>\n\n'
        f'#include "detectors.h"\n\n{tables.arrays}' + "\n".join(shared)
    )
