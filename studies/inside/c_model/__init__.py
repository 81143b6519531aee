"""A receiver in whole numbers as C99. `sources/` is the same for all, and the rest writes what differs."""

from pathlib import Path

from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.message_passing import MessagePassing
from duidd.core.support.errors import InputError
from duidd.studies.inside.c_model.model import Model
from duidd.studies.inside.c_model.programs import program_files
from duidd.studies.inside.c_model.tables import TestVectors, sizes_header, tables_source

_SOURCES = Path(__file__).with_name("sources")


def require_whole_numbers(receiver: Receiver) -> None:
    """The decoders are checked for any export."""
    for stage in receiver.stages:
        if stage.refiners and stage.number > 1:
            raise InputError(
                f"the refiner '{stage.refiners[0].name}' of stage {stage.number} is inside the loop, and in "
                "floating point; the C model can only take the result of refiners before the first detector"
            )
        if stage.detector and stage.detector.oracle:
            raise InputError(
                f"the detector '{stage.detector.name}' of stage {stage.number} is told the transmitted bits, "
                "so it has no C model"
            )
        for decoder in stage.decoders:
            rows = decoder._graph.rows if isinstance(decoder, MessagePassing) and decoder.layered else ()
            if any(len(dict(row)) < len(row) for row in rows):  # its checks would race for their variables
                raise InputError(
                    f"the decoder '{decoder.name}' of stage {stage.number} is layered, and a base row "
                    "of the code has one column twice; the C model needs flooding for such a code"
                )
        if stage.detector and not stage.integers:
            raise InputError(
                f"the detector '{stage.detector.name}' of stage {stage.number} is in floating point; the C "
                f"model needs it in whole numbers, as in {stage.detector.name}[inner_bits=16]"
            )


def c_files(receiver: Receiver, values: Values, vectors: TestVectors) -> dict[str, str]:
    """Each file's text by its name."""
    model = Model(receiver, values)
    fixed = [*sorted(_SOURCES.glob("*.[ch]")), _SOURCES / "Makefile"]
    return {
        **{path.name: path.read_text("ascii") for path in fixed},
        "sizes.h": sizes_header(model, vectors),
        "tables.c": tables_source(model),
        **program_files(model),
    }
