import contextlib
from typing import Any

import numpy as np
import pydantic

from duidd import core
from duidd.core import InputError, LinkShape
from duidd.plugins.codes.generators import branch_outputs, memory_of, read_generators, spell


class Convolutional(core.Code):
    """A terminated feed-forward convolutional code of rate 1/len(generators). `bcjr` decodes it.

    A *branch* of its trellis is the content of the shift register as a number, with the newest bit highest.
    It leaves the state `branch % states` and enters `branch // 2`.

    Attributes:
        states: 2 to the power of the register's memory.
        steps: Of the trellis: k, and then the tail of zeros that empties the register.
        outputs: The coded bits of each branch, [branch, generator].
        order: Transmitted bit i is bit `order[i]` of the encoder's output, which goes step by step.
    """

    name = "conv"

    class Options(core.Options):
        generators: tuple[str, ...] = pydantic.Field(
            ("133", "171"), min_length=2, max_length=6, description="in octal, the newest bit highest"
        )
        interleave: bool = pydantic.Field(True, description="send the coded bits in one fixed random order")

        @pydantic.field_validator("generators", mode="before")
        @classmethod
        def _octal(cls, value: Any) -> Any:
            return spell(read_generators(value))

        @classmethod
        def _migrated(cls, stored: dict[str, Any]) -> dict[str, Any]:
            """Stored generators are octal, also where their digits look binary."""
            with contextlib.suppress(KeyError, TypeError, ValueError):  # validation says what is wrong
                return stored | {"generators": spell([int(word, 8) for word in stored["generators"]])}
            return stored

    def __init__(self, options: Any, link: LinkShape) -> None:
        super().__init__(options, link)
        taps = [int(word, 8) for word in options.generators]
        self._memory = memory_of(taps)
        self.states, self.steps = 2**self._memory, link.n // len(taps)
        self.k = self.steps - self._memory
        if link.n % len(taps) or self.k < 1:
            raise InputError(
                f"'conv' needs subcarriers × data_symbols × bits_per_symbol to be a multiple of {len(taps)} "
                f"above {len(taps) * self._memory}, and it is {link.n}"
            )
        self.outputs = branch_outputs(taps)
        # Unlike NumPy's newer generators, this one is promised never to change.
        self.order = np.random.RandomState(0).permutation(link.n) if options.interleave else np.arange(link.n)

    def encode(self, info_bits: np.ndarray) -> np.ndarray:
        padded = np.pad(info_bits.astype(np.uint16), ((0, 0), (self._memory, self._memory)))
        branches = sum(padded[:, place : place + self.steps] << place for place in range(self._memory + 1))
        return self.outputs.take(branches, axis=0).reshape(len(info_bits), -1).take(self.order, axis=1)
