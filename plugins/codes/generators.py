"""The generator polynomials of a convolutional code, in the spellings of textbooks and other libraries.

A polynomial is held as a number whose bits are its taps, the newest bit highest.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from duidd.core.support.files.numbers import list_items
from duidd.core.support.files.text import WrittenInteger
from duidd.core.support.progress import log

_MOST_MEMORY = 8  # 256 states


def memory_of(taps: Sequence[int]) -> int:
    return max(taps).bit_length() - 1


def branch_outputs(taps: Sequence[int]) -> np.ndarray:
    """The coded bits for each content of the shift register, [branch, generator]."""
    return np.asarray(np.bitwise_count(np.arange(2 << memory_of(taps))[:, None] & np.array(taps)) % 2)


def free_distance(taps: Sequence[int]) -> int:
    """The weight of the lightest path that leaves the zero state and returns to it."""
    weights = branch_outputs(taps).sum(axis=1)
    states, branches = len(weights) // 2, np.arange(len(weights))
    lightest = np.full(states, np.inf)
    lightest[states // 2] = weights[states]
    for _ in range(states):
        np.minimum.at(lightest, branches // 2, lightest[branches % states] + weights)
    return int(lightest[0])


def _is_textbook_code(taps: Sequence[int]) -> bool:
    """The tabulated codes come within 1 of Heller's bound on the free distance."""
    if not 1 <= (memory := memory_of(taps)) <= _MOST_MEMORY:
        return False
    bound = min(2 ** (bits - 1) * (memory + bits) * len(taps) // (2**bits - 1) for bits in range(1, 16))
    return free_distance(taps) >= bound - 1


def _from_integers(words: list[str]) -> list[int]:
    """Python keeps no spelling: 43 may be meant as octal digits, or may have been typed as 0o53.

    The documented reading, as digits, counts if it alone is a textbook code. The other counts only where the
    digits are not octal. Anything else is in doubt.
    """
    if not all(map(str.isdecimal, words)):
        raise ValueError("give them all as strings in octal, such as '133' and '171'")
    numbers = list(map(int, words))
    digits = None if re.search("[89]", "".join(words)) else [int(word, 8) for word in words]
    if digits and (digits == numbers or (_is_textbook_code(digits) and not _is_textbook_code(numbers))):
        return digits
    if not digits and _is_textbook_code(numbers):
        return numbers
    readings = " or ".join(str(list(map(oct, taps))) for taps in (digits, numbers) if taps)
    raise ValueError(f"Python's integers do not show whether they were typed in octal; write {readings}")


def _from_word(word: str) -> int:
    if not re.fullmatch(r"(0o)?[0-7]+|0b[01]+|0x[0-9a-f]+", word):
        raise ValueError("give numbers in octal, such as 133 and 171, or with 0o, 0b or 0x in front")
    return int(word, 8 if word.isdigit() else 0)


def _looks_binary(words: Sequence[str]) -> bool:
    return all(re.fullmatch("[01]+", word) for word in words) and max(map(int, words), default=0) > 1


def read_generators(value: Any) -> list[int]:
    """Raises ValueError with the reason."""
    items = list_items(value)
    words = [re.sub("[\"'_ ]", "", str(getattr(item, "spelling", item))).lower() for item in items]
    if _looks_binary(words):
        is_quoted = re.search("[\"']", str(value))  # as Sionna's are
        if not is_quoted and max(map(int, words)) <= 111:  # with more digits, no octal number would fit
            binary, octal = (", ".join(prefix + word for word in words) for prefix in ("0b", "0o"))
            raise ValueError(f"these could be binary or octal; write [{binary}] or [{octal}]")
        taps = [int(word, 2) for word in words]
        log.info(
            "the generators %s are read as binary: %s in octal", ", ".join(words), ", ".join(spell(taps))
        )
    elif not all(isinstance(item, str | WrittenInteger) for item in items):
        taps = _from_integers(words)
    else:
        taps = list(map(_from_word, words))
    while any(taps) and not any(each % 2 for each in taps):  # Lin and Costello fill up 133, 171 to 554, 744
        taps = [each // 2 for each in taps]
    if not (taps and all(taps) and 1 <= memory_of(taps) <= _MOST_MEMORY):
        raise ValueError(f"none may be zero, and the constraint length must be from 2 to {_MOST_MEMORY + 1}")
    return taps


def spell(taps: Sequence[int]) -> list[str]:
    """In octal, such that `read_generators` reads the same code back."""
    words = [f"{each:o}" for each in taps]
    return [f"0o{word}" for word in words] if _looks_binary(words) else words
