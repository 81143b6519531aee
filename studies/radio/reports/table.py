"""Decoded slots as arrays, and those as a table with a row for each transport block."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from duidd.studies.radio.decoding.decoder import Block, Decoded

_MEASUREMENTS = ("sinr_db", "evm", "frequency_offset_hz", "timing_offset_s")
_AGAINST_LOG = ("logged_crc_ok", "as_logged")  # 1, 0, or −1 where the log does not tell
HEADER = ("slot", "n_rnti", "crc_ok", "present", *_MEASUREMENTS, "slot_number", "payload", *_AGAINST_LOG)
_COLUMNS: dict[str, type] = {"crc_ok": bool, "present": bool, **dict.fromkeys(_MEASUREMENTS, float)}
_COLUMNS |= {"n_rnti": int, "payload_bits": int, **dict.fromkeys(_AGAINST_LOG, np.int8)}
_NO_BLOCK = (0, 0, *[np.nan] * len(_MEASUREMENTS), 0, 0, -1, -1)


def hexadecimal(bits: np.ndarray) -> str:
    """The first bit is highest, and zeros fill up the last octet."""
    return np.packbits(bits).tobytes().hex()


def _cells(block: Block) -> tuple[Any, ...]:
    """As `_COLUMNS` has them."""
    measured = block.measured[: len(_MEASUREMENTS)] if block.measured else (np.nan,) * len(_MEASUREMENTS)
    told = [-1 if each is None else each for each in (block.grant.logged_crc_ok, block.is_as_logged)]
    return block.crc_ok, block.present, *measured, block.grant.user.n_rnti, len(block.payload_llr), *told


def arrays_of(slots: Sequence[Decoded], sizes: Sequence[int]) -> dict[str, np.ndarray]:
    """Most are [frame, user]. `sizes` has the bits of the largest payload in each user's place."""
    cells = np.array(
        [[*map(_cells, blocks), *[_NO_BLOCK] * (len(sizes) - len(blocks))] for _, blocks in slots]
    )
    arrays: dict[str, np.ndarray] = {
        name: cells[..., place].astype(kind) for place, (name, kind) in enumerate(_COLUMNS.items())
    }
    arrays["n0"] = np.array([sum(block.n0 for block in blocks) / len(blocks) for _, blocks in slots])
    arrays["slot"] = np.array([each.slot.number for each in slots])
    arrays["slot_index"] = np.array([each.slot.index for each in slots])
    llrs = [np.zeros((len(slots), size), np.float32) for size in sizes]
    for frame, decoded in enumerate(slots):
        for llr, block in zip(llrs, decoded.blocks, strict=False):
            llr[frame, : len(block.payload_llr)] = block.payload_llr
    for user, llr in enumerate(llrs, 1):
        arrays |= {f"user{user}.payload_llr": llr, f"user{user}.payload": (llr > 0).view(np.uint8)}
    return arrays


def rows_of(arrays: Mapping[str, np.ndarray]) -> Iterator[list[Any]]:
    """Under the `HEADER`."""
    own = {name: arrays[name].tolist() for name in (*_COLUMNS, "slot", "slot_index")}
    for frame, user in np.argwhere(arrays["payload_bits"]).tolist():
        present, size = own["present"][frame][user], own["payload_bits"][frame][user]
        counts = [int(own[name][frame][user]) for name in ("n_rnti", "crc_ok", "present")]
        measured = [f"{own[name][frame][user]:.5g}" if present else "" for name in _MEASUREMENTS]
        payload = hexadecimal(arrays[f"user{user + 1}.payload"][frame, :size]) if present else ""
        logged = [value if (value := own[name][frame][user]) >= 0 else "" for name in _AGAINST_LOG]
        yield [own["slot_index"][frame], *counts, *measured, own["slot"][frame], payload, *logged]
