"""Channel decoders."""

from abc import abstractmethod
from typing import NamedTuple

from duidd.core.interfaces.cost import Cost
from duidd.core.interfaces.step import Params, Step
from duidd.core.maths.fixed_point import FixedPoint
from duidd.core.support.lazy import Tensor, tf


class Decoded(NamedTuple):
    """A decoder's result."""

    posterior: Tensor  # [frame, user, n]
    info: Tensor  # [frame, user, k]
    state: Tensor | None = None  # [frame, …]


class Decoder(Step):
    """From LLRs of the transmitted bits to posteriors, on `place.code`."""

    kind = "decoder"

    @property
    def fixed_point(self) -> FixedPoint | None:
        """Its word lengths, if it has any. It then has a parameter `step`, the unit of its state."""
        return None

    @abstractmethod
    def decode(self, llr: Tensor, state: Tensor | None, params: Params) -> Decoded:
        """`llr` is [frame, user, n]. `state` is the previous decoder's if `place.has_state`, else None."""

    def cost(self) -> Cost:
        updates = self.place.iterations * self.link.users * self.place.code.graph.edge_count
        return Cost(decoder_iterations=self.place.iterations, decoder_edge_updates=updates)

    def _rehearse(self, params: Params) -> None:
        llr = tf.zeros([1, self.link.users, self.link.n])
        state = self.decode(llr, None, params)[2]
        if self.place.has_state:
            self.decode(llr, state, params)
