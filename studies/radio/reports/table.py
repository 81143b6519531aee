"""Decoded slots as arrays, and those as a table with a row for each transport block."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from duidd.studies.radio.decoding.decoder import Decoded

_MEASUREMENTS = ("sinr_db", "evm", "frequency_offset_hz", "timing_offset_s")
_AGAINST_LOG = ("logged_crc_ok", "as_logged")  # 1, 0, or −1 where the log does not tell
HEADER = ("slot", "n_rnti", "crc_ok", "present", *_MEASUREMENTS, "slot_number", "payload", *_AGAINST_LOG)


def hexadecimal(bits: np.ndarray) -> str:
    """The first bit is highest, and zeros fill up the last octet."""
    return np.packbits(bits).tobytes().hex()


def arrays_of(slots: Sequence[Decoded], sizes: Sequence[int]) -> dict[str, np.ndarray]:
    """Most are [frame, user]. `sizes` has the bits of the largest payload in each user's place."""
    shape = len(slots), len(sizes)
    arrays = {name: np.zeros(shape, bool) for name in ("crc_ok", "present")}
    arrays |= {name: np.full(shape, np.nan) for name in _MEASUREMENTS}
    arrays |= {name: np.zeros(shape, int) for name in ("n_rnti", "payload_bits")}
    arrays |= {name: np.full(shape, -1, np.int8) for name in _AGAINST_LOG}
    llrs = [np.zeros((len(slots), size), np.float32) for size in sizes]
    for frame, decoded in enumerate(slots):
        for user, block in enumerate(decoded.blocks):
            own: dict[str, Any] = {"crc_ok": block.crc_ok, "present": block.present}
            own |= {"n_rnti": block.grant.user.n_rnti, "payload_bits": len(block.payload_llr)}
            own |= {name: getattr(block.measured, name) for name in _MEASUREMENTS if block.measured}
            told = zip(_AGAINST_LOG, (block.grant.logged_crc_ok, block.is_as_logged), strict=True)
            own |= {name: value for name, value in told if value is not None}
            for name, value in own.items():
                arrays[name][frame, user] = value
            llrs[user][frame, : len(block.payload_llr)] = block.payload_llr
    arrays["n0"] = np.array([np.mean([block.n0 for block in each.blocks]) for each in slots])
    arrays["slot"] = np.array([each.slot.number for each in slots])
    arrays["slot_index"] = np.array([each.slot.index for each in slots])
    for user, llr in enumerate(llrs, 1):
        arrays |= {f"user{user}.payload_llr": llr, f"user{user}.payload": (llr > 0).view(np.uint8)}
    return arrays


def rows_of(arrays: Mapping[str, np.ndarray]) -> Iterator[list[Any]]:
    """Under the `HEADER`."""
    for frame, user in np.argwhere(arrays["payload_bits"]):
        present, size = arrays["present"][frame, user], arrays["payload_bits"][frame, user]
        counts = [int(arrays[name][frame, user]) for name in ("n_rnti", "crc_ok", "present")]
        measured = [f"{arrays[name][frame, user]:.5g}" if present else "" for name in _MEASUREMENTS]
        payload = hexadecimal(arrays[f"user{user + 1}.payload"][frame, :size]) if present else ""
        logged = [value if (value := arrays[name][frame, user]) >= 0 else "" for name in _AGAINST_LOG]
        yield [arrays["slot_index"][frame], *counts, *measured, arrays["slot"][frame], payload, *logged]
