"""Channel decoders."""

import contextlib
from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from duidd.core.interfaces import reports
from duidd.core.interfaces.code import Code
from duidd.core.interfaces.cost import Cost
from duidd.core.interfaces.step import Params, Step
from duidd.core.maths import parity
from duidd.core.maths.fixed_point import FixedPoint
from duidd.core.support.errors import InputError
from duidd.core.support.frameworks import ops
from duidd.core.support.lazy import Tensor


class Decoded(NamedTuple):
    """A decoder's result. LLRs are log P(1)/P(0).

    Attributes:
        posterior: Of the transmitted bits, float32 [frame, code block, n].
        info: Of the information bits, float32 [frame, code block, k].
        state: For the next decoder of the same plugin: tensors [frame, …], or None.
    """

    posterior: Tensor
    info: Tensor
    state: Tensor | None = None


class Goal(NamedTuple):
    """What the loop needs of a decoder's call, and so where early exit lets it stop.

    Code blocks come in *rows*: a frame's users, or one user's code blocks. With early exit, a row whose
    code blocks have each met their checks in some iteration has *succeeded*, and each of them stops there.
    In any other row all run every iteration, so that the next stage sees what it would without early exit.
    """

    early_exit: bool = False
    last: bool = False  # only information LLRs are needed, so each code block stops as soon as it can
    each_settles: bool = False  # a user of a failed row has succeeded if its checks hold in the end
    state: bool = True  # a later decoder needs it
    settled_posteriors: bool = True  # those of rows that have succeeded are needed too


class Effort(NamedTuple):
    """How a decoder's call went."""

    iterations: Tensor  # [row, code block]
    succeeded: Tensor | None = None  # bool [row, code block], by the rules of `Goal`; None if not known
    reported: reports.Shares | None = None  # each [row, code block]


class Decoder(Step):
    """From the LLRs of the transmitted bits to posteriors, for the code `self.place.code`.

    Its `self.link.users` is the number of code blocks in a frame, and `self.link.n` their length.
    """

    kind = "decoder"

    @property
    def fixed_point(self) -> FixedPoint | None:
        """Its word lengths, if it has any. It then has a parameter `step`, the unit of its state."""
        return None

    @property
    def _converts_state(self) -> bool:
        """Whether its state is messages that also pass between fixed and floating point."""
        return False

    @abstractmethod
    def decode(self, llr: Tensor, state: Tensor | None, params: Params) -> Decoded:
        """`llr` is [frame, code block, n]. `state` is the last decoder's if `place.has_state`, else None."""

    def succeeded(self, decoded: Decoded) -> Tensor | None:
        """bool [frame, code block]: which are known to be right, say by a CRC. Early exit goes by it.

        None means that it cannot tell. By default it goes by the checks of the code's graph, if there is one.
        """
        graph = self.place.code.graph
        return parity.is_codeword(graph, decoded.posterior, decoded.info) if graph else None

    def checks_hold(self, decoded: Decoded) -> Tensor:
        """bool [frame, code block]: whose signs meet all checks of the code's graph."""
        if (graph := self.place.code.graph) is None:
            raise missing_graph(type(self), self.place.code)
        if (holds := parity.is_codeword(graph, decoded[0], decoded[1])) is None:
            raise InputError(
                f"the decoder '{self.name}' asks whether the checks hold, but the code "
                f"'{self.place.code.name}' leaves out bits that no single check gives back"
            )
        return holds

    @property
    def has_crc(self) -> bool:
        """Whether its code blocks end in a CRC, as on the 5G uplink."""
        return self.place.crc is not None

    def crc_holds(self, decoded: Decoded) -> Tensor:
        """bool [frame, code block]: whose information bits meet their CRC. It needs `has_crc`."""
        if self.place.crc is None:
            raise InputError(
                f"the decoder '{self.name}' asks for a CRC, which only the 5G uplink has; "
                "unless `self.has_crc`, go by `self.checks_hold`"
            )
        return parity.crc_holds(self.place.crc, decoded[1])

    def report_work(self, iterations: Tensor | None = None, operations: Tensor | None = None) -> None:
        """From `decode`: what this call really took, at most what `cost()` declares. Several reports add up.

        Each is [frame, code block], or [frame] in the units of `cost()`. Operations follow the iterations in
        proportion unless they are given. Iterations that are not given are the declared ones.
        """
        reports.report(iterations=iterations, operations=operations)

    def cost(self) -> Cost:
        """Its iterations and, if the code has a Tanner graph, an update of every edge in each."""
        graph, iterations = self.place.code.graph, self.place.iterations
        updates = iterations * self.link.users * graph.edge_count if graph else 0
        return Cost(decoder_iterations=iterations, decoder_edge_updates=updates)

    def _decode_for(
        self, goal: Goal, apart: bool, llr: Tensor, state: Tensor | None, params: Params
    ) -> tuple[Decoded, Effort]:
        """`decode` and how it went. With `apart`, each code block is a row of its own."""
        iterations = ops.constant(np.full(tuple(llr.shape[:2]), self.place.iterations, np.int32))
        return Decoded(*self.decode(llr, state, params)), Effort(iterations)

    def _rehearse(self, params: Params) -> None:
        llr = ops.zeros([1, self.link.users, self.link.n])
        state = self.decode(llr, None, params)[2]
        if self.place.has_state:
            self.decode(llr, state, params)


def missing_graph(decoder: type[Step], code: Code) -> InputError:
    return InputError(
        f"the decoder '{decoder.name}' needs a Tanner graph, and the code '{code.name}' has none; "
        "choose a decoder that was written for this code"
    )


@contextlib.contextmanager
def explaining_missing_graph(decoder: type[Step], code: Code) -> Iterator[None]:
    """Turn a plugin's reach for a graph that is None into a plain message."""
    try:
        yield
    except AttributeError as error:
        if code.graph is None and error.obj is None and error.name:
            raise missing_graph(decoder, code) from None
        raise
