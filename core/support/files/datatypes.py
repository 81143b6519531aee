"""How a radio's complex samples are stored, by SigMF's names."""

import re
from typing import NamedTuple

import numpy as np

from duidd.core.support.errors import InputError, shorten

META, DATA = ".sigmf-meta", ".sigmf-data"
_FORMS = "a complex type of SigMF, such as cf32_le, ci16_le, ci8 or cu8"
_OTHER_NAMES = {"complex64": "cf32", "cfile": "cf32", "complex128": "cf64", "complex": "cf32"}


class Datatype(NamedTuple):
    name: str  # as SigMF spells it
    part: np.dtype  # of the real part, and of the imaginary

    @classmethod
    def named(cls, name: str) -> "Datatype | None":
        """By SigMF's name, or by those of UHD and SoapySDR, such as sc16, cs16 and fc32."""
        word = name.strip().lower().lstrip(".").replace("-", "_")
        found = re.fullmatch(r"(?:c([fisu])|([fs])c)(8|16|32|64)(?:_([lb])e)?", _OTHER_NAMES.get(word, word))
        if not found:
            return None
        kind, bits, order = (found[1] or found[2]).replace("s", "i"), int(found[3]), found[4] or "l"
        if bits not in ((32, 64) if kind == "f" else (8, 16, 32)):
            return None
        part = np.dtype(f"{'<' if order == 'l' else '>'}{kind}{bits // 8}")
        return cls(f"c{kind}{bits}" + f"_{order}e" * (bits > 8), part)

    @classmethod
    def required(cls, name: object, where: str) -> "Datatype":
        if not (found := cls.named(str(name))):
            raise InputError(f"{where} is {shorten(name)}, but it must be {_FORMS}")
        return found

    def as_complex(self, parts: np.ndarray) -> np.ndarray:
        """Integers have a full scale of 1."""
        if self.part.kind == "f":
            return parts.astype(f"f{self.part.itemsize}", copy=False).view(f"c{2 * self.part.itemsize}")
        half, values = 2.0 ** (8 * self.part.itemsize - 1), parts.astype(np.float32)
        if self.part.kind == "u":
            values -= np.float32(half - 0.5)
        values *= np.float32(1 / half)
        return values.view(np.complex64)
