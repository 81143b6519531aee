"""Lists of Eb/N0 or SNR values as users type them."""

import re
from collections.abc import Callable, Iterable, Sequence
from numbers import Real

import numpy as np

from duidd.core.link.axis import EBNO, SNR, Axis
from duidd.core.support import limits
from duidd.core.support.errors import InputError, require_range, shorten
from duidd.core.support.files.numbers import is_half_open, read_argument
from duidd.core.support.files.text import plain
from duidd.core.support.progress import log

_NUMBER = re.compile(r"[+-]?(\d{1,20}\.?\d{0,20}|\.\d{1,20})(e[+-]?\d{1,2})?", re.ASCII)
Given = str | float | Iterable[float]
_FORMS = "give values such as -2,-1 or start:stop:step such as -3:1:0.5"


def _expand(item: str, name: str) -> list[float]:
    parts = item.split(":")
    if len(parts) not in (1, 3) or not all(map(_NUMBER.fullmatch, parts)):
        raise InputError(f"{name}: cannot read {shorten(item)}; {_FORMS}")
    if len(parts) == 1:
        return [float(item)]
    start, stop, step = map(float, parts)
    as_matlab = f"for MATLAB's start:step:stop, write {parts[0]}:{parts[2]}:{parts[1]}"
    matlab_count = int((step - start) / stop + 1e-9) + 1 if stop and (step - start) / stop >= 1 else 0
    if step == 0 or (stop - start) / step < 0:
        advice = as_matlab if matlab_count else _FORMS
        raise InputError(f"{name}: the step of {shorten(item)} does not lead from start to stop; {advice}")
    count = int((stop - start) / step + 1e-9) + 1
    if count > limits.EBNO_POINTS:
        raise InputError(f"{name}: {shorten(item)} is over the limit of {limits.EBNO_POINTS:,} points")
    if matlab_count > count:
        last = start + (count - 1) * step
        log.warning(
            "%s: %s is read as start:stop:step, and so ends at %g dB; %s", name, item, last, as_matlab
        )
    return [start + index * step for index in range(count)]


def parse_ebno(given: Given, name: str = "ebno") -> list[float]:
    """Distinct values in dB, in the order given."""
    if not isinstance(given, str):
        given = ",".join(f"{value:.9f}" for value in ([given] if isinstance(given, Real) else given))  # type: ignore[union-attr]
    if is_half_open(given):
        raise InputError(f"{name}: cannot read {shorten(given)}; {_FORMS}")
    text = " ".join(plain(given).lower().replace("db", " ").strip("[] ").split())
    values: list[float] = []
    for item in re.split(r" ?, ?| ", re.sub(r" ?: ?", ":", text).removesuffix(",")):
        values += _expand(item, name)
        if len(values) > limits.EBNO_POINTS:
            raise InputError(f"{name}: the list is over the limit of {limits.EBNO_POINTS:,} points")
    for value in values:
        require_range(f"{name} (dB)", value, *limits.EBNO_DB)
    return list(dict.fromkeys(round(value, 6) + 0.0 for value in values))


def parse_range(given: Given, name: str = "ebno") -> tuple[float, float]:
    """LOW:HIGH in dB, or one value for both."""
    text = given if isinstance(given, str) else ",".join(map(str, np.ravel(np.array(given, object))))
    parts = re.split(r"[:,\s]|\.\.|to", plain(text).lower().replace("db", "").strip("[]() "))
    ends = [read_argument(name, part, whole=False) for part in parts if part != ""]
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise InputError(f"{name}: give a range LOW:HIGH in dB, such as -3:1, not {shorten(given)}")
    for end in ends:
        require_range(f"{name} (dB)", end, *limits.EBNO_DB)
    return ends[0], ends[-1]


def levels(
    axis: Axis,
    ebno: Given | None,
    snr: Given | None,
    parse: Callable[[Given, str], Sequence[float]] = parse_ebno,
) -> list[float] | None:
    """Whichever of the two was given, on a link's axis."""
    if ebno is not None and snr is not None:
        raise InputError("give either ebno or snr, not both")
    quantity, name, given = (EBNO, "ebno", ebno) if snr is None else (SNR, "snr", snr)
    return None if given is None else [axis.level(quantity, value) for value in parse(given, name)]
