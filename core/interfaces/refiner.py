"""Refiners, which estimate the channel, the noise or a distortion again inside the loop."""

from abc import abstractmethod
from typing import Any, ClassVar, Literal

from duidd.core.interfaces.cost import Cost
from duidd.core.interfaces.elements import elements_for, seen_as
from duidd.core.interfaces.grid import ChannelEstimate, Grid, Refinement, blank_grid, blank_prior
from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Params, Place, Step
from duidd.core.support.lazy import Tensor


class Refiner(Step):
    """New beliefs or samples for all later steps. Several may stand before a detector.

    Attributes:
        estimates: "impairment", "distortion", "noise" or "channel". A search offers it where the receiver
            does not know that, and puts refiners in that order. One that suits only some links raises an
            `InputError` in its constructor on the others, and is not offered there.
        uses_pilots: It reads `grid.y_pilots`. False lets it run on captures that have none.
        time_varying: Its result changes from symbol to symbol even where the channel does not.
        pilots: The link's pilot layout, with `pilot_symbols` and `data_symbols`.
    """

    kind = "refiner"
    estimates: ClassVar[Literal["impairment", "distortion", "noise", "channel"]] = "channel"
    uses_pilots: ClassVar[bool] = True
    time_varying: bool = False

    def __init__(self, options: Any, link: LinkShape, place: Place) -> None:
        super().__init__(options, link, place)
        self.pilots = PilotLayout.of(link)

    @abstractmethod
    def refine(
        self, grid: Grid, estimate: ChannelEstimate, prior: Tensor, params: Params
    ) -> ChannelEstimate | Refinement:
        """`estimate` is the latest. `prior` is [frame, symbol, subcarrier, stream, bit]; at first zero.

        `moments(prior)` are those of the resource elements, behind any linear waveform.
        """

    @abstractmethod
    def cost(self) -> Cost:
        """`operations` a frame."""

    def _rehearse(self, params: Params) -> None:
        grid = blank_grid(self.link)
        with seen_as(elements_for(self)):
            self.refine(grid, grid.first_estimate, blank_prior(self.link), params)
