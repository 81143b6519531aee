"""Refiners, which estimate the channel again inside the loop."""

from abc import abstractmethod
from typing import Any, ClassVar

from duidd.core.interfaces.cost import Cost
from duidd.core.interfaces.grid import ChannelEstimate, Grid, blank_grid, blank_prior
from duidd.core.interfaces.pilots import PilotLayout
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.step import Params, Place, Step
from duidd.core.support.lazy import Tensor


class Refiner(Step):
    """A new channel estimate for all later steps. It is written before a detector."""

    kind = "refiner"
    uses_pilots: ClassVar[bool] = True  # False lets it run on captures that have none
    time_varying: bool = False  # its estimate changes from symbol to symbol even where the channel does not

    def __init__(self, options: Any, link: LinkShape, place: Place) -> None:
        super().__init__(options, link, place)
        self.pilots = PilotLayout.of(link)

    @abstractmethod
    def refine(self, grid: Grid, estimate: ChannelEstimate, prior: Tensor, params: Params) -> ChannelEstimate:
        """`estimate` is the latest. `prior` is [frame, symbol, subcarrier, user, bit], and zero at first."""

    @abstractmethod
    def cost(self) -> Cost:
        """`operations` a frame."""

    def _rehearse(self, params: Params) -> None:
        grid = blank_grid(self.link)
        self.refine(grid, grid.first_estimate, blank_prior(self.link), params)
