"""Exchanges, which stand between detector and decoder."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from duidd.core.interfaces.step import Params, Step
from duidd.core.support.lazy import Tensor, tf

Llrs = TypeVar("Llrs")  # a tensor in a definition; in the graph, whatever the engine holds them as


class StageLLRs(NamedTuple, Generic[Llrs]):
    """What a finished stage leaves for later exchanges, each [frame, user, n]."""

    extrinsic: Llrs
    decoder_input: Llrs
    posterior: Llrs


class Exchange(Step):
    """What a detector is told, and what its decoder hears. `history` holds every earlier stage."""

    kind = "exchange"

    @abstractmethod
    def prior(self, history: Sequence[StageLLRs], params: Params) -> Tensor:
        """The detector's prior, [frame, user, n]."""

    @abstractmethod
    def decoder_input(
        self, history: Sequence[StageLLRs], prior: Tensor, extrinsic: Tensor, params: Params
    ) -> Tensor:
        """The decoder's input, [frame, user, n]."""

    def _rehearse(self, params: Params) -> None:
        llr = tf.zeros([1, self.link.users, self.link.n])
        history = (StageLLRs(llr, llr, llr),) * (self.place.stage - 1)
        self.decoder_input(history, self.prior(history, params), llr, params)
