"""What the receiver's loop asks of an engine: to hold arrays, to call blocks and to differentiate."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple

import numpy as np

from duidd.core.air.block_map import BlockMap
from duidd.core.air.samples import Samples
from duidd.core.compiler.integer.inputs import Heard
from duidd.core.compiler.integer.mixing import Source
from duidd.core.graph.integers import Choice, IntegerStage
from duidd.core.graph.parameters import Bound, Values
from duidd.core.graph.stages import Stage
from duidd.core.graph.turns import Mask, Turn
from duidd.core.interfaces.block import Block
from duidd.core.interfaces.decoder import Decoder, Goal
from duidd.core.interfaces.detector import Detector
from duidd.core.interfaces.exchange import Exchange, Llrs, StageLLRs
from duidd.core.interfaces.grid import Beliefs, ChannelEstimate
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.refiner import Refiner
from duidd.core.interfaces.reports import Shares
from duidd.core.interfaces.scheduler import Scheduler
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Params
from duidd.core.link.link import Link
from duidd.core.support.errors import NumericalError
from duidd.core.support.lazy import Tensor

History = Sequence[StageLLRs[Llrs]]


def not_finite(block: Block) -> NumericalError:
    stage = f" in stage {block.place.stage}" if hasattr(block, "place") else ""
    return NumericalError(f"the {block.kind} '{block.name}'{stage} returned NaN or infinity")


def on_elements(values: Any, symbols: np.ndarray, subcarriers: np.ndarray, link: LinkShape) -> Any:
    """Of [frame, symbol*, subcarrier* or band, …], or None."""
    if values is None:
        return None
    return values[:, symbols % values.shape[1], subcarriers * values.shape[2] // link.subcarriers]


class Decodings(NamedTuple):
    """What a map's decoder has given in the turns so far, in the engine's layout. None is nothing yet."""

    info: Any = None
    state: Any = None


class DecoderCall(NamedTuple, Generic[Llrs]):
    """The result of decoding the chosen users of one map."""

    posterior: Llrs  # with those users' streams renewed
    decodings: Decodings  # likewise
    iterations: Tensor  # [frame, code block of the map]; zero for those that were left out
    succeeded: Mask | None  # [frame, user] over all users: found by the rules of `Goal` to be done
    reported: Shares | None = None  # shaped as `iterations`


class Batching(NamedTuple):
    """How an engine likes its frames."""

    threads: bool = True  # several batches at once; otherwise it keeps the cores busy by itself
    one_shape: bool = False  # each size of batch is compiled anew, so all are filled up to one size
    most_frames: int = 1000  # in a batch
    shard: int = 20  # frames of a training step in a batch; fixed, so that no sum depends on the threads
    keeps_all: bool = False  # every intermediate tensor of a step, and for a gradient of every iteration


class Plan:
    """What an engine decides once for a receiver, so that no batch has to. An engine may add to it."""

    def __init__(self, stages: Sequence[Stage], link: Link) -> None:
        self.owners, self.users = link.owners, len(link.payloads)  # each stream's user, and their number


class Engine(ABC, Generic[Llrs]):
    """One pass at a time, on one thread. `Llrs` are the streams' LLRs, in a layout that only it knows.

    It holds the samples, the latest channel estimate and the work derived from them. It decides nothing:
    steps act on the users of the turn that it was last told to `focus` on.

    Attributes:
        Plan: The class of its plans.
        batching: What it asks of those who cut a job into batches.
    """

    Plan: ClassVar[type[Plan]] = Plan
    batching: ClassVar[Batching] = Batching()

    def __init__(self, link: LinkShape) -> None:
        self.link = link

    @abstractmethod
    def begin(self, plan: Any, samples: Samples, eta: Tensor | None) -> None:
        """Start a pass by one of its plans, for the noise N0 + η·(estimation error)."""

    @abstractmethod
    def focus(self, turn: Turn) -> None:
        """Let the next steps act on these users."""

    @abstractmethod
    def drop_frames(self, kept: Mask) -> None:
        """No step will need any frame but those `kept`, [frame]."""

    # LLRs

    @abstractmethod
    def zeros(self) -> Llrs: ...

    @abstractmethod
    def load(self, llr: np.ndarray) -> Llrs:
        """From [frame, stream, n]."""

    @abstractmethod
    def read(self, llr: Llrs) -> np.ndarray:
        """To [frame, stream, n]; a tensor while a pass is traced."""

    @abstractmethod
    def merge(self, old: Llrs, new: Llrs) -> Llrs:
        """`new`, which a step has just given, for the chosen users, and `old` for the others."""

    @abstractmethod
    def masked(self, llr: Llrs, kept: np.ndarray) -> Llrs:
        """Zero wherever `kept` [stream, n] is false."""

    @abstractmethod
    def quantise(self, llr: Llrs, bits: int, step: Tensor) -> Llrs:
        """Rounded to whole steps, and saturated at so many bits."""

    @abstractmethod
    def info(self, maps: Sequence[BlockMap], decodings: Sequence[Decodings]) -> Tensor:
        """Every user's information LLRs, [frame, user, k]."""

    # Blocks

    @abstractmethod
    def refine(self, refiner: Bound[Refiner], prior: Llrs) -> None:
        """Let all later steps see the refiner's results."""

    @abstractmethod
    def beliefs(self) -> Beliefs:
        """The latest estimate and noise covariance, of the frames that were not dropped."""

    def beliefs_at(self, symbols: np.ndarray, subcarriers: np.ndarray) -> Beliefs:
        """`beliefs` on some resource elements, which then have one axis in place of two."""
        (h, err_var), covariance = self.beliefs()
        h, err_var, covariance = (
            on_elements(each, symbols, subcarriers, self.link) for each in (h, err_var, covariance)
        )
        return Beliefs(ChannelEstimate(h, err_var), covariance)

    @abstractmethod
    def priority(self, scheduler: Bound[Scheduler], prior: Llrs) -> Tensor:
        """[frame, stream]."""

    @abstractmethod
    def prior(self, exchange: Bound[Exchange], history: History[Llrs]) -> Llrs: ...

    @abstractmethod
    def detect(
        self,
        detector: Bound[Detector],
        prior: Llrs,
        state: Any = None,
        input_bits: int | None = None,
        decoded: Mask | None = None,
    ) -> tuple[Llrs, Any, Shares]:
        """Extrinsic LLRs, the new state, and the work [frame, stream] that the detector has reported.

        With `input_bits`, from a converter's samples and estimate. `decoded` is `Observation.decoded`.
        """

    @abstractmethod
    def decoder_input(
        self, exchange: Bound[Exchange], history: History[Llrs], prior: Llrs, extrinsic: Llrs
    ) -> Llrs: ...

    @abstractmethod
    def decode(
        self,
        decoder: Bound[Decoder],
        block_map: BlockMap,
        llr: Llrs,
        state: Any,
        goal: Goal,
        posterior: Llrs,
        decodings: Decodings,
    ) -> DecoderCall[Llrs]:
        """To code blocks, through the decoder and back. The results go into the last two arguments."""

    # Integers. Gradients pass straight through: each result has those of its `smooth` twin in floats.

    @property
    @abstractmethod
    def differentiates(self) -> bool:
        """Whether a gradient may be asked for. Otherwise there are no such twins."""

    @abstractmethod
    def heard(self) -> Heard:
        """Of the frames that were not dropped."""

    @abstractmethod
    def take_in(self, stage: IntegerStage, values: Params) -> tuple[Tensor, Tensor]:
        """Keep what the observation's program stores. Gives the ranks [frame, stream], and the overflows."""

    @abstractmethod
    def detect_in_integers(
        self, stage: IntegerStage, values: Params, prior: Llrs, smooth: Llrs | None
    ) -> tuple[Llrs, Tensor]:
        """Extrinsic LLRs, and the overflows [frame]."""

    @abstractmethod
    def mix(
        self,
        stage: IntegerStage,
        values: Params,
        choice: Choice,
        llrs: Mapping[Source, Llrs],
        smooth: Llrs | None,
    ) -> Llrs: ...

    @abstractmethod
    def convert_messages(self, giver: Any, taker: Any, step: Tensor, state: Any) -> Any:
        """Between two `MessagePassing` decoders, of which one is in fixed point with this `step`.

        Whole steps are rounded, and saturated as a posterior is. Gradients pass straight through that.
        """

    @abstractmethod
    def differentiate(
        self, info_llrs: Callable[[Params], Sequence[Tensor]], values: Values, loss: Loss, bits: np.ndarray
    ) -> tuple[float, Values]:
        """The mean losses of `info_llrs(values)` added up, and its gradient."""
