"""MIMO detectors."""

import inspect
from abc import abstractmethod
from typing import Any, ClassVar

from pydantic import Field, model_validator

from duidd.core.interfaces import reports
from duidd.core.interfaces.cost import Cost
from duidd.core.interfaces.elements import Elements, elements_for, refusal, seen_as
from duidd.core.interfaces.grid import blank_grid, blank_prior
from duidd.core.interfaces.observation import Observation, observe
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Params, Place, Step
from duidd.core.support.errors import DuiddError
from duidd.core.support.frameworks import ops
from duidd.core.support.lazy import Tensor
from duidd.core.support.options import Options


class DetectorWords(Options):
    """The options of every detector, whatever its plugin."""

    inner_bits: int | None = Field(
        None, ge=4, le=24, description="of every value, for a detector in integers"
    )
    input_bits: int | None = Field(
        None, ge=2, le=16, description="of each part of the samples and the estimate"
    )
    bits: int | None = Field(None, ge=2, le=16, description="of its LLRs")
    step: float = Field(0.5, gt=0, le=100, description="of its LLRs, with `bits`")

    @model_validator(mode="after")
    def _all_used(self) -> "DetectorWords":
        if self.bits is None and "step" in self.model_fields_set:
            raise ValueError("'step' needs 'bits'")
        for key in ("input_bits", "bits"):
            if self.inner_bits and (getattr(self, key) or 0) > self.inner_bits:
                raise ValueError(f"'{key}' cannot be more than 'inner_bits'")
        return self


class Detector(Step):
    """From an observation and prior LLRs to extrinsic LLRs. An LLR is log P(1)/P(0).

    Attributes:
        oracle: Its prior is the transmitted bits, so it is a bound and is never searched.
        uses_pilots: It reads `observation.grid`.
        adapts_work: It reads `observation.decoded` or calls `report_work`, and so runs in its framework.
        needs_symbols: It weighs the constellation's points on each resource element, so a link with a linear
            waveform refuses it at once. One that does not say so is refused when it first runs.
    """

    kind = "detector"
    oracle: ClassVar[bool] = False
    uses_pilots: ClassVar[bool] = False
    adapts_work: ClassVar[bool] = False
    needs_symbols: ClassVar[bool] = False

    def __init__(self, options: Any, link: LinkShape, place: Place) -> None:
        super().__init__(options, link, place)
        if self.needs_symbols and link.transmitter.linear:
            raise refusal(self, "it looks for one symbol on each resource element")

    @property
    def extrinsic(self) -> bool:
        """Whether a bit's output is independent of that bit's own prior."""
        return True

    @abstractmethod
    def detect(self, observation: Observation, prior: Tensor, params: Params) -> Tensor:
        """`prior` and the result are [frame, symbol, subcarrier, user, bit]. The first prior is zero.

        With a fourth argument `state` it returns `(llr, state)`, and is given the last state of the same
        plugin, or None. A state is a tensor [frame, …], or a tuple, list or dictionary of them.
        """

    @abstractmethod
    def cost(self) -> Cost:
        """Real multiplications for `link.coherence` resource elements."""

    def report_work(self, mults: Tensor) -> None:
        """From `detect`: what this call really took of `cost().detector_mults`. Several reports add up.

        `mults` is [frame], or each user's part of that, [frame, user]. It needs `adapts_work`.
        """
        if not self.adapts_work:
            raise DuiddError(
                f"the detector '{self.name}' calls `report_work`; set `adapts_work = True` on it"
            )
        reports.report(mults=mults)

    def _rehearse(self, params: Params) -> None:
        grid, state = blank_grid(self.link), None
        if self.adapts_work:
            grid = grid._replace(decoded=ops.zeros([1, self.link.users]) > 0)
        seen = observe(grid.y, grid.first_estimate.h, ops.ones([1, 1, 1]))._replace(received=grid)
        for _ in range(1 + (keeps_state(self) and self.place.has_prior)):
            _, state = detect_with_state(self, seen, blank_prior(self.link), params, state)


def keeps_state(detector: Any) -> bool:
    return "state" in inspect.signature(detector.detect).parameters


def detect_with_state(
    detector: Any,
    observation: Observation,
    prior: Tensor,
    params: Params,
    state: Any,
    elements: Elements | None = None,
) -> Any:
    """The tracer brings `elements` of its own."""
    named = {"state": state} if keeps_state(detector) else {}
    with seen_as(elements or elements_for(detector)) as through:
        result = detector.detect(observation, prior, params, **named)
    if through and not through.has_demapped:
        raise through.refuse("its LLRs do not come from `demap`")
    return result if named and isinstance(result, tuple | list) and len(result) == 2 else (result, None)
